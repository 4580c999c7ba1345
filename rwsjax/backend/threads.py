"""Work on all the cores, with the same bits for any number of them.

Rows are cut into chunks whose length does not depend on the machine, and the chunks' results are
combined in their order. BLAS is held to one thread, since its own split of a product does depend on
the machine, and its idle threads spin on the cores that the chunks need.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .arrays import on_host

T = TypeVar("T")

CORES = os.cpu_count() or 1


def in_parallel(fn: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Yields `fn` of each item in order, computed in NumPy on all the cores."""
    if len(items) == 1:
        yield fn(items[0])
        return

    # The threads last for one call, so that a process can be forked between two.
    with ThreadPoolExecutor(CORES) as threads:
        yield from threads.map(functools.partial(_on_host, fn), items)


def behind(fn: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yields `fn` of each item in order. It runs in another thread while the next item is made."""
    with ThreadPoolExecutor(1) as thread:
        waiting: list[Any] = []
        for item in items:
            yield from (job.result() for job in waiting)
            waiting = [thread.submit(_on_host, fn, item)]
        yield from (job.result() for job in waiting)


def _on_host(fn: Callable[[Any], T], item: Any) -> T:
    with on_host():
        return fn(item)


@functools.cache
def _blas_libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It comes with the formula extra, and a dict of columns needs no extra.
        return []
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _SerialBlas(contextlib.AbstractContextManager):
    """Holds BLAS to one thread. That setting is the whole process's, so it is put back only when
    the last thread leaves."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = [(blas, blas.get_num_threads()) for blas in _blas_libraries()]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for blas, threads in () if self._users else self._before:
                blas.set_num_threads(threads)

    @contextlib.contextmanager
    def lifted(self) -> Iterator[None]:
        """Leaves for a while."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


serial_blas = _SerialBlas()
