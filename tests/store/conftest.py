import pytest

from controlplane.store.database import opened, transact
from tests.support.postgres import Postgres


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    """Of an empty database."""
    if request.param == "sqlite":
        return str(tmp_path / "edgemarket.db")
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def run(url):
    """Calls a function of the store in a transaction of its own."""
    with opened(url) as engine:
        yield lambda function, *arguments: transact(engine, lambda c: function(c, *arguments))
