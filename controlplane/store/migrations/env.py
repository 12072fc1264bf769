"""Alembic's entry point. `database.migrate` passes in an open connection."""

from alembic import context

from controlplane.store.schema import metadata

context.configure(
    connection=context.config.attributes["connection"],
    target_metadata=metadata,
    render_as_batch=True,
    transactional_ddl=True,
)
with context.begin_transaction():
    context.run_migrations()
