"""Hold BLAS to one thread, which is several times faster on small matrices."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread(enabled: bool = True) -> Iterator[None]:
    """Limit BLAS for the calling thread, and leave it as it was found.

    A limit belongs to the thread in some BLAS builds, and to the process in others. One rule is
    right for both: only a thread that finds several BLAS threads sets a limit, and that same
    thread lifts it. So nobody can record another's limit as the state to go back to.
    """
    limiter = None
    if enabled:
        with _lock:
            busy = [lib.filepath for lib in _blas().lib_controllers if lib.num_threads != 1]
            if busy:
                limiter = _blas().select(filepath=busy).limit(limits=1)
                limiter.__enter__()
    try:
        yield
    finally:
        if limiter is not None:
            with _lock:
                limiter.__exit__(None, None, None)
