"""How the store fails. Apart from the rest, so that catching these loads no database library."""


class StoreError(Exception):
    """The database failed. The message holds no SQL, data or password."""


class DeposedError(StoreError):
    """This controller's view of the database can no longer be trusted, so it must stop leading."""
