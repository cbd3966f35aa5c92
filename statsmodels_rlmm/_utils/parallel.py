"""Runs many fits through joblib, with results that do not depend on where they run.

The batches are fixed in advance, every replicate has its own seed, and BLAS has one thread.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .options import check_flag, check_rng
from .threads import one_thread

T = TypeVar("T")
BAR_DELAY = 2.0  # seconds before a bar appears


def replicate(
    task: Callable[[list[np.random.Generator]], Iterable[T]],
    count: int,
    *,
    rng: Any,
    n_jobs: int | None = 1,
    batch: int = 1,
    progress: bool = True,
) -> list[T]:
    """Return `count` replicates. `task` makes one from each of up to `batch` generators."""
    seeded = partial(_seeded, task, draw_entropy(rng))
    return run_batches(seeded, count, n_jobs=n_jobs, batch=batch, progress=progress)


def draw_entropy(rng: Any) -> list[int]:
    """Turn the user's seed or generator into the root of all the replicates' seeds."""
    return check_rng(rng).integers(2**63, size=2).tolist()


def generators(entropy: Sequence[int], numbers: range) -> list[np.random.Generator]:
    """Return the generators of the replicates with these numbers."""
    return [np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(k,))) for k in numbers]


def run_batches(
    task: Callable[[range], Iterable[T]],
    count: int,
    *,
    n_jobs: int | None = 1,
    batch: int = 1,
    progress: bool = True,
) -> list[T]:
    """Call `task` on consecutive ranges that cover ``range(count)``, and join what it returns."""
    import joblib
    from tqdm import tqdm

    is_integer = isinstance(n_jobs, int | np.integer) and not isinstance(n_jobs, bool)
    if n_jobs is not None and (not is_integer or n_jobs == 0):
        raise ValueError(f"n_jobs must be a positive integer, or -1 for all cores, not {n_jobs!r}.")
    shown = check_flag("progress", progress) and is_watched()
    streams = joblib.parallel.get_active_backend()[0].supports_return_generator
    pool = joblib.Parallel(n_jobs, return_as="generator" if streams else "list")
    batches = (range(k, min(k + batch, count)) for k in range(0, count, batch))
    results: list[T] = []
    bar = tqdm(total=count, unit="fit", delay=BAR_DELAY, leave=False, disable=not shown)
    with bar, one_thread():
        for done in pool(joblib.delayed(_run)(task, numbers) for numbers in batches):
            results += done
            bar.update(len(done))
    return results


def _seeded(
    task: Callable[[list[np.random.Generator]], Iterable[T]], entropy: list[int], numbers: range
) -> Iterable[T]:
    return task(generators(entropy, numbers))


def _run(task: Callable[[range], Iterable[T]], numbers: range) -> list[T]:
    with one_thread():
        return list(task(numbers))


def is_watched() -> bool:
    """Say whether the error stream goes to a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()
