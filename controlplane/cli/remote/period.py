"""The flags that give an invoice its period."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

import typer

from edgemarket.internal.schema import InputError
from edgemarket.v1.ledger_pb2 import InvoiceQuery

FromOption = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="The start: 2026-03-01 or 2026-03-01T14:00, UTC."),
]
ToOption = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="The end, which is not included.")
]
MonthOption = Annotated[
    str | None, typer.Option(metavar="YYYY-MM", help="A calendar month, in UTC.")
]


def period(since: str | None, until: str | None, month: str | None) -> InvoiceQuery:
    if month is not None:
        if since is not None or until is not None:
            raise InputError.of("--month", "cannot be combined with --from or --to")
        start, end = month_around(_time("--month", f"{month}-01", "a month such as 2026-03"))
        return _query(start, end)
    wanted = "a date or a whole hour, such as 2026-03-01 or 2026-03-01T14:00"
    first = None if since is None else _time("--from", since, wanted)
    last = None if until is None else _time("--to", until, wanted)
    if first and last and last <= first:
        raise InputError.of("--to", "should be after --from, as it is not part of the period")
    return _query(first, last)


def _query(start: datetime | None, end: datetime | None) -> InvoiceQuery:
    query = InvoiceQuery()
    if start:
        query.start_time.FromDatetime(start)
    if end:
        query.end_time.FromDatetime(end)
    return query


def month_around(time: datetime) -> tuple[datetime, datetime]:
    start = time.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return start, (start + timedelta(days=31)).replace(day=1)


def _time(flag: str, text: str, wanted: str) -> datetime:
    try:
        given = datetime.fromisoformat(text)
        time = given.astimezone(UTC) if given.tzinfo else given.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError.of(flag, f"should be {wanted}") from None
    if time.minute or time.second or time.microsecond:
        raise InputError.of(flag, f"should be {wanted}")
    if not 1970 <= time.year < 9999:
        raise InputError.of(flag, "should be in the years 1970 to 9998")
    return time
