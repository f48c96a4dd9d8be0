"""Limits on memory and on BLAS threads."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from .exceptions import TooLargeError

_LIMIT_VARIABLE = "GRADSPLINE_MAX_GIB"
_DEFAULT_GIB = 16.0


def _limit() -> float:
    """Return the memory limit in GiB."""
    if _LIMIT_VARIABLE in os.environ:
        return float(os.environ[_LIMIT_VARIABLE])
    try:
        return min(_DEFAULT_GIB, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30)
    except (AttributeError, ValueError):  # not POSIX
        return _DEFAULT_GIB


def require_memory(n_floats: float, task: str, remedy: str) -> None:
    """Refuse a task that would hold more than the limit in 8-byte numbers."""
    limit = _limit()
    needed = 8 * n_floats / 2**30
    if needed > limit:
        raise TooLargeError(
            f"{task} needs about {needed:.3g} GiB of memory, over the limit of {limit:.3g} GiB. "
            f"{remedy}, or raise the limit with the environment variable {_LIMIT_VARIABLE}."
        )


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_lock = threading.Lock()
_holders: list[Any] = []


@contextmanager
def one_blas_thread(enabled: bool = True) -> Iterator[None]:
    """Hold BLAS to one thread, which is several times faster on small matrices.

    The setting belongs to the process, so only the last thread to leave restores it.
    """
    if not enabled:
        yield
        return
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
