"""The command line, and how failures reach the user."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from .fit import run_fit
from .predict import run_predict

_BAD_INPUT, _INTERRUPTED = 2, 130
_EXAMPLES = """examples:
  gradspline fit slopes.csv --out result
  gradspline fit forces.csv --x phi,psi --grad dphi,dpsi --err ephi,epsi --period 360 --out result
  gradspline fit run.czar.grad --kT 0.596 --out result
  gradspline fit metadata.dat --kT 2.494 --period 360 --out result
  gradspline fit lattice.csv --sweep --jobs 4 --out result
  gradspline predict result/model.joblib points.csv > values.csv
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"gradspline: error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    style = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    about = "A smooth surface with error bars, from measured gradients."
    parser = _Parser("gradspline", description=about, **style)  # type: ignore[arg-type]
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{fit,predict}")

    fit = commands.add_parser("fit", help="fit files, and write a report", **style)  # type: ignore[arg-type]
    fit.set_defaults(run=run_fit)
    fit.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="tables, Colvars files, or WHAM metadata"
    )
    fit.add_argument("--out", required=True, metavar="DIR", help="the folder to make")
    fit.add_argument(
        "--x", metavar="A,B", help="a table's coordinates, by name or by number from 0"
    )
    fit.add_argument("--grad", metavar="DA,DB", help="its gradients, in the same order")
    fit.add_argument("--err", metavar="EA,EB", help="their standard errors")
    fit.add_argument(
        "--kT", type=float, help="the thermal energy: WHAM needs it, and it adds profiles"
    )
    fit.add_argument(
        "--period", metavar="P[,P]", help="of every axis, or of each, with 0 for an open one"
    )
    fit.add_argument(
        "--frame", type=int, default=-1, help="of a Colvars history (default: the last)"
    )
    fit.add_argument(
        "--noise", choices=("auto", "stated"), default="auto", help="test the errors, or trust them"
    )
    fit.add_argument(
        "--sweep", action="store_true", help="run the paper's sweep, which adds a systematic error"
    )
    fit.add_argument("--jobs", type=int, default=1, help="workers for the sweep (-1: all cores)")

    predict = commands.add_parser("predict", help="evaluate a saved model", **style)  # type: ignore[arg-type]
    predict.set_defaults(run=run_predict)
    predict.add_argument(
        "model", metavar="MODEL", help="a model.joblib that you trust: loading can run code"
    )
    predict.add_argument("points", metavar="POINTS", help="a table of coordinates")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):  # a console may have no χ
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:  # as a program, clean up after a scheduler's signal as after Ctrl-C
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        options.run(options)
    except BrokenPipeError:  # as into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename}: {error.strerror}." if named else str(error)  # type: ignore[union-attr]
        print(f"gradspline: error: {message or 'Out of memory.'}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("gradspline: stopped.", file=sys.stderr)
        return _INTERRUPTED
    return 0
