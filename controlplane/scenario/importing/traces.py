"""Demand over time, and the times at which nodes are down."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from controlplane.scenario.importing.numbers import Numbers, readings
from controlplane.scenario.importing.reading import Reading, count
from controlplane.scenario.importing.records import Record, Table
from controlplane.scenario.importing.sheets import read_sheet
from edgemarket.internal.schema import InputError, suggestion

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T](\d\d?)(:.*))?")
_FORMS = "seconds, a time of day such as 18:30, or a date such as 2027-01-31T18:30"
_LATEST_S = 1e11
"""In seconds since 1970 this is beyond the year 5000, so a larger time is in another unit."""


@dataclass(frozen=True)
class Trace:
    """Times are in seconds: since 1970 where the file has dates."""

    changes: dict[float, dict[str, dict[str, float]]]
    """In order of time, then by service and site. A demand lasts until a later row changes it."""
    dated: bool


class Outage(NamedTuple):
    node: str
    start: float
    end: float


def read_trace(
    path: Path, services: Sequence[str], sites: Collection[str], reading: Reading
) -> Trace:
    """`services` are those that have demand."""
    table = Table(read_sheet(path, reading), "trace", reading)
    table.require("time", "vcpus", *["service"] * (len(services) > 1), *["site"] * (len(sites) > 1))
    records = table.records()
    times, dated = _times(table, records, ["time"], reading)
    changes: dict[float, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for record in records:
        service = _known(table, record, "service", services)
        site, time = _known(table, record, "site", sites), times[record.values["time"]]
        if site in changes[time][service]:
            raise record.error(
                f"repeats an earlier row's time, service {service!r} and site {site!r}"
            )
        changes[time][service][site] = _filled(table, record, "vcpus")
    if len(changes) < 2:
        raise InputError.of("", f"has {count(len(changes), 'time')}; a trace needs two", str(path))
    return Trace(dict(sorted(changes.items())), dated)


def read_outages(path: Path, nodes: Collection[str], dated: bool, reading: Reading) -> list[Outage]:
    table = Table(read_sheet(path, reading), "outages", reading)
    table.require("node", "start", "end")
    records = table.records()
    times, has_dates = _times(table, records, ["start", "end"], reading)
    if has_dates != dated:
        message = f"should give its times as {'dates' if dated else 'seconds'}, as the trace does"
        raise InputError.of("", message, str(path))
    outages = []
    for record in records:
        start, end = (times[record.values[field]] for field in ("start", "end"))
        if end <= start:
            raise record.error("should end after it starts")
        outages.append(Outage(_known(table, record, "node", nodes), start, end))
    return outages


def _filled(table: Table, record: Record, field: str) -> Any:
    if field not in record.values:
        raise record.error(f"column {table.columns[field].title} is blank")
    return record.values[field]


def _known(table: Table, record: Record, field: str, ids: Collection[str]) -> str:
    """Where there is only one, the table needs no column for it."""
    name: str = _filled(table, record, field) if field in table.columns else next(iter(ids))
    if name not in ids:
        lacking = " with demand" * (field == "service")
        raise record.error(
            f"the scenario has no {field} {name!r}{lacking}; {suggestion(name, ids)}"
        )
    return name


def _times(
    table: Table, records: Sequence[Record], fields: Sequence[str], reading: Reading
) -> tuple[dict[str, float], bool]:
    """The seconds for each cell's text, and whether they are dates."""
    first = {_filled(table, r, field): r for r in reversed(records) for field in fields}
    numbers = Numbers.of(table.sheet, reading, ((text, False) for text in first))
    times, kinds = {}, {}
    for text, record in first.items():
        if clock := _CLOCK.fullmatch(text):
            times[text] = 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
        elif date := _date(text):
            times[text] = date.timestamp()
        elif readings(text):
            times[text] = numbers.read(record.place, text)
        else:
            raise record.error(f"a time should be {_FORMS}, got {text[:40]!r}")
        if not 0 <= times[text] < _LATEST_S:
            raise record.error(f"{text[:40]!r} is out of range for a time in seconds")
        kinds[bool(not clock and date)] = record
    if len(kinds) > 1:
        raise kinds[False].error("has no date, though other rows have")
    return times, True in kinds


def _date(text: str) -> datetime | None:
    """Only with the year first, since 01/02/2027 is in January or in February. UTC by default."""
    if not (found := _YEAR_FIRST.fullmatch(text.removesuffix(" UTC"))):
        return None
    year, month, day, hour, rest = found.groups()
    try:
        date = datetime.fromisoformat(
            f"{year}-{month:0>2}-{day:0>2}T{hour or 0:0>2}{rest or ':00'}"
        )
    except ValueError:
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)
