import pytest

from tests.spec.support import panel


@pytest.fixture
def data():
    return panel()
