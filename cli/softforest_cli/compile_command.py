"""``softforest compile``."""

import click


@click.command("compile", short_help="Compile the library now, so that no later run waits.")
@click.option("--jobs", metavar="N", type=click.IntRange(1), help="Processes.  [default: all CPUs]")
def compile_code(jobs: int | None) -> None:
    """Compile whatever the installed wheel and the cache do not hold for this CPU.

    Run it when you build an image. The code serves any host with the same level of the instruction
    set, such as AVX2. Set NUMBA_CACHE_DIR to choose where it is stored.
    """
    from softforest import precompile

    n_compiled = precompile(jobs or -1)
    click.echo(f"Compiled {n_compiled} functions." if n_compiled else "Nothing needs compiling.")
