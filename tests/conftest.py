import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from sklfo.datasets import load_lake_huron

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The test workers already fill the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def huron():
    return load_lake_huron(return_X_y=True)
