"""Opens and migrates the database, and runs transactions on it without blocking the event loop."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy.dialects import postgresql, sqlite

from controlplane.store import schema
from controlplane.store.errors import DeposedError, StoreError
from edgemarket.internal.schema import InputError

P = ParamSpec("P")
T = TypeVar("T")

_BUSY_TIMEOUT_S = 3
_MIGRATION_LOCK = 0x65646765
# A controller paused in mid-transaction holds locks that keep its successor waiting.
_POSTGRES = {
    "connect_timeout": 5,
    "tcp_user_timeout": 10_000,
    "options": "-c idle_in_transaction_session_timeout=3s -c lock_timeout=10s",
}


def open_engine(url: str, field: str = "database") -> sa.Engine:
    """An engine for a PostgreSQL URL, or for the path of a SQLite file."""
    if "://" not in url:
        engine = sa.create_engine(
            sa.URL.create("sqlite", database=url),
            connect_args={"timeout": _BUSY_TIMEOUT_S},
            hide_parameters=True,
        )
        sa.event.listen(engine, "connect", _prepare_sqlite)
        sa.event.listen(engine, "begin", _begin_sqlite)
        return engine
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgres", "postgresql"):
        raise InputError.of(field, "should be a URL such as postgresql://USER@HOST/DATABASE")
    try:
        return sa.create_engine(
            parsed.set(drivername="postgresql+psycopg"),
            connect_args=_POSTGRES,
            hide_parameters=True,
            pool_pre_ping=True,
        )
    except ImportError:
        raise InputError.of(field, "PostgreSQL needs the `postgres` extra") from None


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `_begin_sqlite` starts transactions, DDL included.
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")


def _begin_sqlite(connection: sa.Connection) -> None:
    writing = connection.get_execution_options().get("writing")
    connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")


def transact(engine: sa.Engine, work: Callable[[sa.Connection], T], writing: bool = True) -> T:
    """Run `work` in one transaction. One that only reads sees a single moment."""
    options: dict[str, Any] = {"writing": writing}
    if not writing and engine.dialect.name == "postgresql":
        options["isolation_level"] = "REPEATABLE READ"
    try:
        with engine.connect().execution_options(**options) as connection, connection.begin():
            return work(connection)
    except sa.exc.SQLAlchemyError as error:
        cause = str(getattr(error, "orig", None) or type(error).__name__)
        failure = StoreError(f"the database failed: {cause.splitlines()[0]}")
        if writing and getattr(error, "connection_invalidated", False):
            # The commit may have happened all the same.
            raise DeposedError(*failure.args) from None
        raise failure from None


def migrate(connection: sa.Connection) -> None:
    """Bring the database to this release's schema."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '60s'")
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    config = Config(attributes={"connection": connection})
    folder = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", folder.replace("%", "%%"))
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in known:
        message = f"has schema version {found}, from a newer release; this one reads {max(known)}"
        raise InputError.of("database", message)
    command.upgrade(config, "head")


@contextlib.contextmanager
def opened(url: str, field: str = "database") -> Iterator[sa.Engine]:
    """A migrated database, made if it is absent, for a command that works on it directly."""
    if "://" not in url:
        Path(url).parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    engine = open_engine(url, field)
    try:
        transact(engine, migrate)
        yield engine
    finally:
        engine.dispose()


def upsert(
    connection: sa.Connection,
    table: sa.Table,
    rows: Sequence[Mapping[str, Any]],
    update: Callable[[Any], dict[str, Any]],
) -> None:
    """Insert rows. For a key that exists, set what `update` makes of the row that was offered."""
    if rows:
        statement: Any = (
            postgresql.insert(table)
            if connection.dialect.name == "postgresql"
            else sqlite.insert(table)
        )
        on_conflict = statement.on_conflict_do_update(
            index_elements=table.primary_key, set_=update(statement.excluded)
        )
        connection.execute(on_conflict, rows)


class Database:
    """Writes run one at a time, in order, and only during this controller's term as leader."""

    def __init__(self, url: str) -> None:
        self.engine = open_engine(url)
        self.term: int | None = None
        self.writable = True
        """Whether the latest write succeeded."""
        self.deposed = asyncio.Event()
        self._writer = ThreadPoolExecutor(1, "store-write")
        self._readers = ThreadPoolExecutor(2, "store-read")

    @property
    def is_shared(self) -> bool:
        """Whether other controllers may use it too."""
        return self.engine.dialect.name == "postgresql"

    async def migrate(self) -> None:
        await asyncio.wrap_future(self._writer.submit(transact, self.engine, migrate))

    async def read(
        self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        def work(connection: sa.Connection) -> T:
            return query(connection, *args, **kwargs)

        return await asyncio.wrap_future(self._readers.submit(transact, self.engine, work, False))

    async def write(
        self, change: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        term = self.term

        def work(connection: sa.Connection) -> T:
            # The lock lets the lease be renewed, and makes a takeover wait for this transaction.
            current = sa.select(schema.leader.c.term).with_for_update(read=True, key_share=True)
            if connection.scalar(current) != term:
                raise DeposedError("another controller has taken over")
            return change(connection, *args, **kwargs)

        try:
            result = await asyncio.wrap_future(self._writer.submit(transact, self.engine, work))
        except StoreError as error:
            self.writable = False
            if isinstance(error, DeposedError) and term == self.term:
                self.deposed.set()
            raise
        self.writable = True
        return result

    def close(self) -> None:
        self._writer.shutdown()
        self._readers.shutdown()
        self.engine.dispose()
