"""Shows how a long fit is getting on."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .._common import parallel
from .._estimator.iteration.iterate import Iterate
from .._estimator.iteration.solve import Progress


@contextmanager
def shown_progress(disp: bool) -> Iterator[Progress]:
    """Print every step if `disp`; otherwise show a passing line once a fit has taken a while."""
    began, bar = time.monotonic(), None

    def hear(n_iter: int, point: Iterate, size: float) -> None:
        nonlocal bar
        state = f"sigma = {point.sigma:<10.6g} step = {size:.1e}"
        if disp:
            print(f"Iteration {n_iter:3d}: {state}", flush=True)
        elif time.monotonic() - began > parallel.BAR_DELAY and parallel.is_watched():
            from tqdm import tqdm

            if bar is None:
                bar = stack.enter_context(tqdm(bar_format="{desc}", leave=False))
            bar.set_description_str(f"{point.method.name}, iteration {n_iter}: {state}")

    with ExitStack() as stack:
        yield hear
