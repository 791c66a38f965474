"""The ``stochfem`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn, TextIO

from stochfem._errors import InputError, SolverError
from stochfem._version import __version__
from stochfem.cli import demo, generate, info
from stochfem.cli.options import as_options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stochfem: error: {message}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error or a warning is one line on standard error."""
    parser = _Parser(
        prog="stochfem", description="Run a demonstration, inspect meshes and generate random fields."
    )
    parser.add_argument("--version", action="version", version=f"stochfem {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="{demo,info,generate}", required=True)
    for name, module in (("demo", demo), ("info", info), ("generate", generate)):
        command = commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            for line in arguments.run(arguments):
                _print(line, sys.stdout)
    except (InputError, SolverError, OSError, MemoryError) as error:
        message = " ".join(str(error).splitlines()) or "out of memory."
        _print(f"stochfem: error: {as_options(message)}", sys.stderr)
        return 1
    except KeyboardInterrupt:
        _print("stochfem: interrupted.", sys.stderr)
        return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _print(f"stochfem: warning: {as_options(str(message))}", sys.stderr)


def _print(line: str, stream: TextIO) -> None:
    """A name that the terminal's encoding lacks is escaped, rather than fatal."""
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
