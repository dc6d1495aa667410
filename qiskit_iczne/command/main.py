"""The arguments of the ``iczne`` command, and its errors and warnings, which are one line each."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from qiskit.exceptions import QiskitError

from .._version import __version__
from . import actions
from .report import in_command_terms

#: The exit statuses for an error, for wrong arguments and for Ctrl-C.
_ERROR, _USAGE, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_USAGE, f"iczne: error: {message}. See {self.prog} --help.\n")


def _number(kind: type, least: float, description: str) -> Callable[[str], Any]:
    """Return a converter for an argument that is a finite number from `least` up."""

    def convert(text: str) -> Any:
        try:
            if least <= (number := kind(text)) < math.inf:
                return number
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {description}")

    return convert


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="iczne", description="Mitigate expectation values by inverted-circuit ZNE."
    )
    parser.add_argument("--version", action="version", version=f"iczne {__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,show,resume}")
    run = commands.add_parser("run", help="mitigate the observables of an OpenQASM file")
    show = commands.add_parser("show", help="print a saved run's state, values, flags and cost")
    resume = commands.add_parser("resume", help="finish a saved run")
    run.add_argument("file", type=Path, help="an OpenQASM 2 or 3 file")
    run.add_argument(
        "--observable",
        required=True,
        nargs="+",
        action="extend",
        metavar="LABEL",
        help="one or more, such as ZZI, with qubit 0 on the right: I, X, Y, Z, or the projectors "
        "0, 1, +, -, r and l. Write one that starts with a minus as --observable=-+I",
    )
    run.add_argument(
        "--device",
        metavar="NAME",
        help="a simulated device such as fake_torino, or a real one such as ibm_fez; by default, "
        "a simulated one that fits",
    )
    run.add_argument(
        "--shots",
        type=_number(int, 1, "a whole number from 1 up"),
        metavar="N",
        help="the shots of all observables together, without the calibrations",
    )
    seed = _number(int, 0, "a whole number from 0 up")
    run.add_argument("--seed", type=seed, default=1, metavar="N", help="1 by default")
    run.add_argument("--save", type=Path, metavar="FILE", help="keep the run in this file")
    run.add_argument("--plot", type=Path, metavar="FILE", help="draw the fits into this picture")
    run.add_argument("--yes", action="store_true", help="run on a real device without asking")
    for each in (show, resume):
        each.add_argument("file", type=Path, help="a saved run")
    for each, text in (
        (run, "the most QPU time to spend"),
        (resume, "a new cap for the whole run"),
    ):
        seconds = _number(float, sys.float_info.min, "a positive number")
        each.add_argument("--max-qpu-seconds", type=seconds, metavar="S", help=text)
    for each, action in ((run, actions.run), (show, actions.show), (resume, actions.resume)):
        each.add_argument("--json", action="store_true", help="print one JSON object")
        each.set_defaults(action=action)
    return parser


def _say(kind: str, text: str) -> None:
    """Print a message as one line."""
    print(f"iczne: {kind}: {' '.join(in_command_terms(text).split())}", file=sys.stderr)


def _message(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        text = "Interrupted. Any jobs that were sent to a real device go on."
    elif isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}."
    elif isinstance(error, QiskitError):
        text = error.message
    else:
        text = str(error) or type(error).__name__
    return " ".join([text, *getattr(error, "__notes__", ())])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
        try:
            args.action(args)
        except (Exception, KeyboardInterrupt) as error:
            _say("error", _message(error))
            return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _ERROR
    return 0
