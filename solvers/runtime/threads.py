"""Threading whose results do not depend on the number of cores.

Work is cut into pieces by its size alone, and BLAS runs each piece on one thread. Idle helpers
sleep instead of spinning, so a lone job gets every core and concurrent jobs share them.
"""

import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from solvers.runtime.arrays import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Waking a helper takes about as long as this many multiply-adds from memory.
_WORK_PER_PIECE = 1 << 19
_BYTES_AT_ONCE = 1 << 23


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(core_count() - 1, 1), thread_name_prefix="solver")


os.register_at_fork(after_in_child=_helpers.cache_clear)


def pieces(length: int, work_per_item: float, most: int = 16) -> list[slice]:
    """Cut range(length) into a power-of-two number of slices, each worth a thread's while."""
    worth = max(int(length * work_per_item / _WORK_PER_PIECE), 1)
    if worth == 1:
        return [slice(0, length)]
    count = min(1 << worth.bit_length() - 1, most, length)
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def spread(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """`[work(item) for item in items]`, on every core. `work` must not call `spread` itself."""
    if len(items) == 1:
        return [work(items[0])]
    outcomes: list[Any] = [None] * len(items)
    tickets = itertools.count()

    def drain() -> None:
        while (index := next(tickets)) < len(items):
            outcomes[index] = work(items[index])

    helpers = [_helpers().submit(drain) for _ in range(min(core_count(), len(items)) - 1)]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return outcomes


def summed(work: Callable[[Item], Array], items: Sequence[Item], bytes_each: int) -> Array:
    """The sum of `work(item)`, in order. Large terms are made only a few at a time."""
    at_once = max(_BYTES_AT_ONCE // bytes_each, core_count())
    total = functools.reduce(operator.iadd, spread(work, items[:at_once]))
    for first in range(at_once, len(items), at_once):
        total = functools.reduce(operator.iadd, spread(work, items[first : first + at_once]), total)
    return total


def over_rows(loop: Callable[..., None], arrays: list[Array], *shared: Any) -> None:
    """Run `loop(*arrays, *shared)`, with the rows of `arrays` shared out among the cores."""
    count, length = arrays[0].shape
    if 4 * count * length < 2 * _WORK_PER_PIECE:
        loop(*arrays, *shared)
    else:
        parts = pieces(count, 4 * length, most=8)
        spread(lambda rows: loop(*(array[rows] for array in arrays), *shared), parts)


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


_limit_lock = threading.Lock()
_limit = ExitStack()
_limit_holders = 0


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread for as long as any solve in this process runs."""
    global _limit_holders
    with _limit_lock:
        if not _limit_holders:
            _limit.enter_context(_blas().limit(limits=1, user_api="blas"))
        _limit_holders += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_holders -= 1
            if not _limit_holders:
                _limit.close()
