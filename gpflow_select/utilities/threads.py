"""Threads that each take whole chunks, which beats sharing every small matrix product."""

import functools
import itertools
import math
import operator
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_WORTH_A_THREAD = 4e5
"""Fewer elementwise operations than this take about as long as starting a thread."""

_LARGEST_SCRATCH = 2**19
"""A thread keeps no array of more entries than this, which take 4 MB."""
_local = threading.local()

_LOCKS: weakref.WeakKeyDictionary[object, AbstractContextManager[bool]] = (
    weakref.WeakKeyDictionary()
)


def lock_of(owner: object) -> AbstractContextManager[bool]:
    """Returns an object's own re-entrant lock, which is kept apart so that it can be pickled."""
    return _LOCKS.setdefault(owner, threading.RLock())


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SingleThreadedBlas:
    """
    A limit of one thread for BLAS, within a `with` block.

    The limit is the whole process's, so the first thread to enter sets it and the last lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._threads_before = 1

    def num_cores(self) -> int:
        """Returns how many threads BLAS may use when this limit is not in force."""
        with self._lock:
            return self._threads_before if self._users else self._threads_now()

    @staticmethod
    def _threads_now() -> int:
        return int(min(max((each["num_threads"] for each in _blas().info()), default=1), 8))

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._threads_before = self._threads_now()
                self._limit = _blas().limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


def scratch(name: Hashable, shape: tuple[int, ...]) -> np.ndarray:
    """
    Returns an array to work in, which is valid until this thread next asks for `name`.

    Once tf.data has run, each large temporary gets fresh pages, which doubles the time of a pass.
    """
    size = math.prod(shape)
    if size > _LARGEST_SCRATCH:
        return np.empty(shape)
    buffers = vars(_local).setdefault("buffers", {})
    if name not in buffers or buffers[name].size < size:
        buffers[name] = np.empty(size)
    return np.asarray(buffers[name][:size].reshape(shape))


def ordered_map(function: Callable[..., T], arguments: Iterable[Sequence[object]]) -> Iterator[T]:
    """
    Yields `function(*each)` in order, from as many threads as BLAS may use.

    It reads only a few items ahead, so that memory stays bounded.
    """
    workers = single_threaded_blas.num_cores()
    if workers == 1 or getattr(_local, "is_worker", False):
        yield from (function(*each) for each in arguments)
        return
    pending: deque[Future[T]] = deque()
    with single_threaded_blas(), ThreadPoolExecutor(workers, initializer=_mark_worker) as pool:
        for each in arguments:
            pending.append(pool.submit(function, *each))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _mark_worker() -> None:
    _local.is_worker = True


def shared_sum(function: Callable[[slice], T], num_rows: int, work_per_row: float) -> T:
    """
    Returns the sum of `function` over slices of the rows, on several cores if that pays.

    The slices do not depend on the number of cores, so neither does the round-off.
    """
    count = 2 if num_rows < 2**14 else 8
    if num_rows * work_per_row < _WORTH_A_THREAD:
        count = 1
    edges = np.linspace(0, num_rows, count + 1).astype(int)
    slices = [(slice(*pair),) for pair in itertools.pairwise(edges)]
    parts = [function(*slices[0])] if count == 1 else ordered_map(function, slices)
    return functools.reduce(operator.add, parts)


def on_fresh_thread(function: Callable[..., T], *arguments: object) -> T:
    """Calls a function where its own tapes record, which they do not within `tf.init_scope`."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()
