"""The command's entry point: its subcommands, and how warnings and errors are printed.

A command's module imports the numerical libraries only when it runs, so that ``--help`` is quick.
"""

import errno
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import click

from softforest_cli.adopt_command import adopt
from softforest_cli.check_command import check
from softforest_cli.compile_command import compile_code
from softforest_cli.errors import UserError
from softforest_cli.export_command import export
from softforest_cli.fit_command import fit
from softforest_cli.impute_command import impute
from softforest_cli.predict_command import predict
from softforest_cli.recalibrate_command import recalibrate
from softforest_cli.report_command import report
from softforest_cli.study_command import study

_INTERRUPTED = 130
_FIXES = {errno.ENOENT: " Check the name.", errno.EISDIR: " Give a file."}


def _say(kind: str, message: Any) -> None:
    line = " ".join(part.strip() for part in str(message).splitlines())
    click.echo(f"{kind}: {line}", err=True)


def _fail(message: Any, status: int = 1) -> NoReturn:
    _say("Error", message)
    sys.exit(status)


@contextmanager
def _warnings_in_one_line() -> Iterator[None]:
    said: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("Warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


class Program(click.Group):
    """A group whose every failure is one line and a non-zero status."""

    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Run a command. click itself keeps a broken pipe quiet."""
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        kwargs["standalone_mode"] = False
        try:
            with _warnings_in_one_line():
                return super().main(*args, **kwargs)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            sys.exit(error.exit_code)
        except click.ClickException as error:
            context = getattr(error, "ctx", None)
            hint = f" See '{context.command_path} --help'." if context else ""
            _fail(error.format_message() + hint, error.exit_code)
        except click.Abort:
            sys.exit(_INTERRUPTED)
        except OSError as error:
            cause = f"{error.strerror or error}.{_FIXES.get(error.errno or 0, '')}"
            _fail(f"{error.filename}: {cause}" if error.filename else cause)
        except MemoryError:
            _fail("Out of memory. Use fewer rows or columns, or a smaller model.")
        except UserError as error:
            for problem in error.args:
                _say("Error", problem)
            sys.exit(1)
        except (ValueError, TypeError, ImportError) as error:  # the library's input errors
            _fail(error)


@click.group(
    "softforest",
    cls=Program,
    commands=[fit, adopt, recalibrate, predict, impute, check, export, report, study, compile_code],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="softforest", prog_name="softforest")
def main() -> None:
    """Train and run soft trees on tables with missing values."""
