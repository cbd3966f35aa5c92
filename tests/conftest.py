"""Settings that keep the suite repeatable, and quick when run in parallel."""

import pytest
import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the limit below reaches it.
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "repeatable",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


def pytest_collection_modifyitems(items):
    """Start with the site's build, or one worker would be left with it at the end."""
    items.sort(key=lambda item: not item.name.startswith("test_site_builds"))
