"""Opening and migrating a database."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from controlplane.store import schema
from controlplane.store.database import migrate, open_engine, opened, transact
from controlplane.store.errors import StoreError
from edgemarket.internal.schema import InputError
from tests.support.brokers import free_port
from tests.support.waiting import until


def test_the_migrations_make_the_tables_of_the_schema(run):
    def check(connection):
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        for name, table in schema.metadata.tables.items():  # Alembic compares no primary keys.
            key = sa.inspect(connection).get_pk_constraint(name)["constrained_columns"]
            assert key == table.primary_key.columns.keys()

    run(migrate)
    run(check)


def test_a_database_of_a_newer_release_is_refused(run):
    run(lambda c: c.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InputError, match="9999, from a newer release"):
        run(migrate)


def test_a_migration_waits_for_one_that_another_controller_has_begun(postgres):
    engine = open_engine(postgres.new_database())
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    with ThreadPoolExecutor() as threads, postgres.connect() as observer:
        with engine.begin() as first:
            migrate(first)
            second = threads.submit(transact, engine, migrate)
            until(lambda: observer.execute(waiting).fetchone()[0])
        second.result()
    assert transact(engine, lambda c: c.execute(schema.leader.select()).all()) == [(0, "", 0)]
    engine.dispose()


def test_a_database_that_cannot_hold_every_id_is_refused(postgres):
    url = postgres.new_database("ENCODING LATIN1 TEMPLATE template0")
    with pytest.raises(InputError, match="encoding LATIN1"), opened(url):
        pass


def test_options_in_the_url_are_kept(postgres):
    url = postgres.new_database()
    with postgres.connect(url) as connection:
        connection.execute("CREATE SCHEMA mine")
        with opened(f"{url}?options=-c%20search_path%3Dmine"):
            assert connection.execute("SELECT term FROM mine.leader").fetchall() == [(0,)]


def test_a_failure_shows_no_password():
    url = f"postgresql://me:hunter2@127.0.0.1:{free_port()}/none"
    with pytest.raises(StoreError, match="the database failed") as caught, opened(url):
        pass
    assert "hunter2" not in str(caught.value)
    with pytest.raises(InputError, match="postgresql://USER") as refused:
        open_engine(url.replace("postgresql", "mysql"))
    assert "hunter2" not in str(refused.value)
