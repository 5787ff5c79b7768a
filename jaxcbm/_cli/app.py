"""The list of commands, and the one place where errors become messages and exit statuses."""

import errno
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxcbm._cli import interrupt
from jaxcbm._cli.advise import advise
from jaxcbm._cli.evaluate import evaluate
from jaxcbm._cli.example import example
from jaxcbm._cli.fit import fit
from jaxcbm._cli.fleet import fleet
from jaxcbm._cli.optimize import optimize
from jaxcbm._cli.options import prepare_environment
from jaxcbm._cli.simulate import simulate
from jaxcbm._cli.sweep import sweep
from jaxcbm._cli.terminal import note
from jaxcbm._errors import InputError
from jaxcbm._io.text import cause_of
from jaxcbm._version import __version__

_LONGEST_MESSAGE = 1600
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# Plain help, because Rich's takes as long again to import as everything else here.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(example)
app.command()(fit)
app.command()(optimize)
app.command()(advise)
app.command()(evaluate)
app.command()(simulate)
app.command()(sweep)
app.command()(fleet)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxcbm {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How often to inspect a degrading asset, in which way, and at what reading to replace it.

    \b
    To start:
      jaxcbm example blade > blade.toml
      jaxcbm optimize blade.toml
    """
    # JAX would raise as it loads.
    if (device := os.environ.get("JAX_DEFAULT_DEVICE", "cpu")) not in ("cpu", "gpu", "tpu"):
        raise InputError(f"JAX_DEFAULT_DEVICE must be cpu, gpu or tpu, not {device!r}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input.

    With no `arguments` it is the program itself, which reads `sys.argv` and ends its process on a signal.
    """
    if arguments is not None:
        return _run(arguments)
    prepare_environment()
    with interrupt.watched():
        if (status := _run(sys.argv[1:])) == interrupt.STATUS:
            interrupt.leave()
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it ends, and print a traceback
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _run(arguments: Sequence[str]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a narrow code page must not cost the answer
    try:
        status = app(list(arguments) or ["--help"], prog_name="jaxcbm", standalone_mode=False) or 0
        sys.stdout.flush()
    except InputError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse("there is not enough memory for this; ask for less at once")
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        return 1
    except OSError as error:
        # A fault in any file with a name has become an InputError by now.
        if error.errno not in _NO_ROOM or error.filename is not None:
            raise
        return _refuse(f"cannot write standard output: {cause_of(error)}")
    except (typer.Abort, KeyboardInterrupt):
        return interrupt.STATUS
    except typer.TyperException as error:
        return _refuse(error.format_message(), error.exit_code)
    return status


def _refuse(message: str, status: int = 2) -> int:
    """A message that quotes a huge value loses its middle."""
    if len(message) > _LONGEST_MESSAGE:
        message = f"{message[: _LONGEST_MESSAGE // 4]} … {message[-_LONGEST_MESSAGE // 4 :]}"
    note(f"Error: {message}")
    return status
