"""The threads of BLAS, which gain nothing on long, thin matrices or in one of many fits."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_limiting = threading.Lock()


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
