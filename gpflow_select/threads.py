"""Spends the cores on whole chunks, which beats sharing each small matrix product among them."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def single_threaded_blas() -> Any:
    return _blas().limit(limits=1)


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
