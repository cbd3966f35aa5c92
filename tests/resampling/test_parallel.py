import io
import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from statsmodels_rlmm import rlmm
from statsmodels_rlmm._utils import parallel, threads
from statsmodels_rlmm._utils.messages import silenced
from statsmodels_rlmm._utils.parallel import replicate

from .support import panel, robust


def uniforms(generators):
    return [generator.random() for generator in generators]


def blas_threads(_):
    return [max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")]


def test_a_replicate_depends_on_the_seed_and_its_number_alone():
    values = replicate(uniforms, 7, rng=1)
    assert len(set(values)) == 7
    assert replicate(uniforms, 9, rng=1, batch=4)[:7] == values
    assert replicate(uniforms, 7, rng=np.random.default_rng(1)) == values
    assert not set(replicate(uniforms, 7, rng=2)) & set(values)


def test_a_generator_moves_on():
    rng = np.random.default_rng(1)
    assert replicate(uniforms, 2, rng=rng) != replicate(uniforms, 2, rng=rng)


def test_threads_give_the_same_robust_replicates():
    results = rlmm("y ~ x + (1 | g)", panel()).fit(tol=1e-3)
    options = {"nsim": 12, "refit": "robust", "rng": 3}
    with joblib.parallel_config("threading"):
        threaded = results.bootstrap(n_jobs=2, **options).replicates
    expected = results.bootstrap(**options).replicates
    pd.testing.assert_frame_equal(threaded, expected, check_exact=True)


def test_processes_give_the_same_replicates():
    results = robust("y ~ x + (1 | g)")
    spread = results.bootstrap(600, rng=3, n_jobs=2).replicates
    expected = results.bootstrap(600, rng=3).replicates
    pd.testing.assert_frame_equal(spread, expected, check_exact=True)


def test_a_dask_cluster_gives_the_same_replicates():
    distributed = pytest.importorskip("distributed")
    results = robust("y ~ x + (1 | g)")
    expected = results.bootstrap(600, rng=3).replicates
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask"),
    ):
        actual = results.bootstrap(600, rng=3).replicates
        workers = replicate(lambda _: [os.getpid()], 2, rng=0)
    pd.testing.assert_frame_equal(actual, expected, check_exact=True)
    assert os.getpid() not in workers


def test_blas_has_one_thread_during_a_run_only():
    with threadpool_limits(2):
        before = blas_threads(None)
        assert replicate(blas_threads, 2, rng=0) == [1, 1]
        with pytest.raises(ZeroDivisionError):
            replicate(lambda _: 1 / 0, 2, rng=0)
        assert blas_threads(None) == before


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (Terminal, False, False),
        (io.StringIO, True, False),
    ],
)
def test_the_bar_is_for_people_who_want_it(monkeypatch, stream, progress, shown):
    monkeypatch.setattr(parallel, "BAR_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    replicate(uniforms, 3, rng=0, progress=progress)
    assert ("0/3" in sys.stderr.getvalue()) == shown


@pytest.mark.parametrize(
    "option", [{"n_jobs": 0}, {"n_jobs": 1.5}, {"rng": "a"}, {"progress": "no"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        replicate(uniforms, 3, **{"rng": 0, **option})


def overlap(context):
    """Enter a context in two threads of a pool, and leave it in the same order."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def stay(arrived, proceed):
        with context():
            arrived.set()
            assert proceed.wait(10)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(stay, first_in, second_in)
        assert first_in.wait(10)
        second = pool.submit(stay, second_in, first_out)
        first.result()
        yield "one inside"
        first_out.set()
        second.result()
        yield "both out"


def test_the_thread_that_limits_blas_lifts_the_limit(monkeypatch):
    """threadpoolctl 3.8 ignores any other thread, so BLAS would stay at one."""
    callers = []

    @contextmanager
    def limit(limits):
        callers.append(threading.get_ident())
        yield
        callers.append(threading.get_ident())

    monkeypatch.setattr(threads, "_thread_pools", lambda: SimpleNamespace(limit=limit))
    list(overlap(threads.one_thread))
    assert len(callers) == 2 and len(set(callers)) == 1


def test_a_silent_thread_leaves_the_warnings_of_the_others():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        for stage in overlap(silenced):
            warnings.warn(stage, stacklevel=1)
        with silenced():
            warnings.warn("hidden", stacklevel=1)
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["one inside", "both out"]


def test_the_package_swaps_no_warning_filters():
    files = Path(parallel.__file__).parents[1].rglob("*.py")
    assert [f.name for f in files if "catch_warnings" in f.read_text("utf-8")] == ["messages.py"]
