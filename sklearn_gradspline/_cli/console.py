"""What the command shows while it works, and the tables that it writes."""

import csv
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

import numpy as np

from .._typing import Array
from ..exceptions import GradSplineWarning

_PATIENCE = 3.0  # seconds between signs of life
_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts with one


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line. Control characters from a user's file must not reach the terminal."""
    print("".join(c if c.isprintable() else " " for c in text), file=stream, flush=True)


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


@contextmanager
def collecting(findings: list[Warning]) -> Iterator[None]:
    """Add this package's warnings to a list, each once, in place of showing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for record in caught:
        new = str(record.message) not in map(str, findings)
        if isinstance(record.message, GradSplineWarning) and new:
            findings.append(record.message)


def write_csv(file: TextIO, names: Sequence[str], X: Array, results: dict[str, Array]) -> None:
    """Write points and results. The user's names stay text, and distinct from those of results."""
    header = [f"{name}_coordinate" if name in results else name for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(
        [f"'{name}" if name.startswith(_FORMULA) else name for name in [*header, *results]]
    )
    writer.writerows(np.column_stack([X, *results.values()]).tolist())
