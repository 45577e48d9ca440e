"""Spends the cores on whole chunks, which beats sharing each small matrix product among them."""

import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .backend import NumpyArray

T = TypeVar("T")

_LARGEST_SCRATCH = 2**18
_local = threading.local()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas() -> Any:
    return _blas().limit(limits=1)


def scratch(name: Hashable, shape: tuple[int, ...], dtype: type = float) -> NumpyArray:
    """
    An array that is valid until this thread next asks for `name`.

    Once tf.data has run, each large temporary gets fresh pages, which doubled the time of a pass.
    """
    size, buffers = math.prod(shape), _local.__dict__.setdefault("buffers", {})
    if size > _LARGEST_SCRATCH:
        return np.empty(shape, dtype)
    if name not in buffers or buffers[name].size < size:
        buffers[name] = np.empty(size, dtype)
    return np.asarray(buffers[name][:size].reshape(shape))


def ordered_map(function: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
    """`function(*each)` on as many threads as BLAS may use, reading only a few items ahead."""
    workers = min(max((library["num_threads"] for library in _blas().info()), default=1), 8)
    pending: deque[Future[T]] = deque()
    with single_threaded_blas(), ThreadPoolExecutor(workers) as pool:
        for each in arguments:
            pending.append(pool.submit(function, *each))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
