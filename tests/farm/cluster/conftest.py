import pytest
from support.slurm import private_cluster


@pytest.fixture(scope="module")
def shared_cluster():
    with private_cluster() as cluster:
        yield cluster


@pytest.fixture
def slurm(shared_cluster):
    yield shared_cluster
    shared_cluster.clear()
