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
_DEFAULT_GIB = 8.0


def require_memory(n_floats: float, task: str, remedy: str) -> None:
    """Refuse a task that would hold more than the limit in 8-byte numbers."""
    limit = float(os.environ.get(_LIMIT_VARIABLE, _DEFAULT_GIB))
    needed = 8 * n_floats / 2**30
    if needed > limit:
        raise TooLargeError(
            f"{task} needs about {needed:.3g} GiB of memory, over the limit of {limit:g} GiB. "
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
