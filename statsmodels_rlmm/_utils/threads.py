"""Threads within one fit. The pieces of work are fixed, so no result depends on their number.

A fit takes as many threads as BLAS may. That is one in a joblib worker, and users can limit it as
they limit BLAS.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Result = TypeVar("Result")

_MOST_THREADS = 4  # the work between NumPy's calls holds Python's lock, so more would only wait
_limiting = threading.Lock()
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def share(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """Return `function` of each piece. Within `own_threads`, idle threads take some of them."""
    if (helpers := _helpers.get()) is None:
        return list(map(function, pieces))
    queue, results = iter(list(enumerate(pieces))), {}

    def work() -> None:
        for number, piece in queue:
            results[number] = function(piece)

    futures = [helpers[0].submit(work) for _ in range(helpers[1])]
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[number] for number in range(len(results))]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    """Return the results of independent tasks."""
    return share(lambda task: task(), tasks)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take over the threads of BLAS, which gains little on long, thin matrices."""
    allowed = [each.num_threads for each in _thread_pools().select(user_api="blas").lib_controllers]
    count = min(*allowed, _MOST_THREADS) - 1 if allowed else 0
    with one_thread(), ExitStack() as stack:
        if count and threading.current_thread() is threading.main_thread():
            pool = stack.enter_context(ThreadPoolExecutor(count))
            stack.callback(_helpers.reset, _helpers.set((pool, count)))
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless another caller already does.

    The limit is the process's, and threadpoolctl lets only the thread that set it lift it. So the
    first caller holds it for as long as it runs itself, and those that overlap leave it alone.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            stack.enter_context(_thread_pools().limit(limits=1))
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
