"""What the command shows while it works, and the tables that it writes."""

import csv
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

import numpy as np

from .._typing import Array

_PATIENCE = 3.0  # seconds between signs of life
_FLAGS = {
    "set noise='stated' and kinks=None": "pass --noise stated --no-kinks",
    "set absolute_sigma=False": "pass --weights",
    "with shared=False, or set shared=True": "with --shared no, or pass --shared yes",
    ", or set unsampled='allow'": "",
    "Set solver='auto'": "Leave out --solver",
    "solver=": "--solver ",
    "Set stencil=": "Pass --stencil ",
    "stencil=": "--stencil ",
    "set zeros='data'": "pass a --mask that holds them",
    "Pass sample_cov with absolute_sigma=True, use fewer nodes": "Give errors",
    "sample_cov takes variances of the means": "--err takes standard errors of the means",
    ": not standard errors, nor variances of": ", not the spread of",
    "pass replicas or a full sample_cov": "pass replicas to the Python estimator",
    "sample_cov": "the error column",
    "Widen bounds or nodes": "Widen --bounds",
    "widen the bounds": "widen --bounds",
    "reference_point": "--reference",
    "pass a mask to integrate_grid": "pass --mask",
    "Set n_nodes or nodes yourself": "Set the nodes in Python",
    "use more nodes and boundary='free'": "set more nodes in Python",
    " To choose for yourself, pass an estimator.": "",
    "(outliers_; rows": "(rows",
    " (kinks_)": "",
    " (noise_correlation_)": "",
    "feature_importances_": "the report",
    ": see suggest_points": "",
}
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts with one


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line. Control characters from a user's file must not reach the terminal."""
    try:
        print("".join(c if c.isprintable() else " " for c in text), file=stream, flush=True)
    except BrokenPipeError:  # as into `head`: the work goes on
        os.dup2(os.open(os.devnull, os.O_WRONLY), (stream or sys.stdout).fileno())


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Show on standard error that long work is still going on."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        wait = _PATIENCE
        while not done.wait(wait):
            say(f"{label} ... {time.monotonic() - start:.0f} s", sys.stderr)
            wait *= 1.5

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def with_flags(message: str) -> str:
    """Put advice in the command's terms."""
    for parameter, flag in _FLAGS.items():
        message = message.replace(parameter, flag)
    return message


def write_csv(file: TextIO, names: Sequence[str], X: Array, results: dict[str, Array]) -> None:
    """Write points and results. The user's names stay text, and distinct from those of results."""
    header = [f"{name}_coordinate" if name in results else name for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(
        [f"'{name}" if name.startswith(_FORMULA) else name for name in [*header, *results]]
    )
    writer.writerows(np.column_stack([X, *results.values()]).tolist())
