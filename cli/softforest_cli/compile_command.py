"""``softforest compile``."""

import click

from softforest_cli.options import jobs_option


@click.command("compile", short_help="Compile the library now, so that no later run waits.")
@jobs_option
def compile_code(n_jobs: int) -> None:
    """Compile whatever the installed wheel and the cache do not hold for this CPU.

    Run it when you build an image. The code serves any host with the same level of the instruction
    set, such as AVX2. Set NUMBA_CACHE_DIR to choose where it is stored.
    """
    from softforest import precompile

    n_compiled = precompile(n_jobs)
    click.echo(f"Compiled {n_compiled} functions." if n_compiled else "Nothing needs compiling.")
