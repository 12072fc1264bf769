"""Reads a matrix of delays, with or without the sites' names along its edges."""

import itertools
import statistics
from collections.abc import Iterator, Sequence

from controlplane.scenario.importing.fields import DELAY
from controlplane.scenario.importing.numbers import Numbers, readings
from controlplane.scenario.importing.reading import Reading, count, rounded
from controlplane.scenario.importing.sheets import Row, Sheet
from edgemarket.internal.schema import MAX_AMOUNT

_MISSING = ("", "-", "\u2013", "-1", "na", "n/a", "#n/a", "nan", "null")
_NO_WAY = ("inf", "infinity", "∞")

Delays = dict[str, dict[str, float]]


def read_matrix(sheet: Sheet, reading: Reading, sites: Sequence[str]) -> Delays:
    """Every site that it names is a key. A matrix that names none follows the order of `sites`."""
    rows, origins, targets, first = _frame(sheet, reading, sites)
    cells = list(_cells(sheet, rows, origins, targets, first))
    numbers = Numbers.of(sheet, reading, ((cell, False) for *_, cell in cells))
    unit = reading.delay_unit or "ms"
    delays: Delays = {site: {} for site in (*origins, *targets)}
    cut = set()
    for row, origin, target, cell in cells:
        if cell.lower() in _NO_WAY:
            cut.add((origin, target))
        elif cell.lower() not in _MISSING:
            place = f"{row.place}, from {origin} to {target}"
            delays[origin][target] = rounded(numbers.read(place, cell) * DELAY[unit])
            if not 0 <= delays[origin][target] <= MAX_AMOUNT:
                raise sheet.error(place, f"should be from 0 to {MAX_AMOUNT:g}, got {cell[:40]}")
    given = [delay for row in delays.values() for delay in row.values()]
    if not given:
        raise sheet.error("", "holds no delay")
    median = statistics.median([delay for delay in given if delay] or given)
    doubt = "; if they are seconds, pass --delay-unit s" if median < 1 else ""
    reading.note(
        f"{sheet.source}: delays in {unit} from each row's site to each column's, with a median of"
        f" {median:g} ms{'' if reading.delay_unit else doubt}"
    )
    _mirror(delays, cut, sheet, reading)
    return delays


def _is_name(cell: str) -> bool:
    return not readings(cell) and cell.lower() not in _MISSING + _NO_WAY


def _frame(
    sheet: Sheet, reading: Reading, sites: Sequence[str]
) -> tuple[Sequence[Row], Sequence[str], Sequence[str], int]:
    """The rows of numbers, the sites of the rows and of the columns, and the first such column."""
    rows = _below_title(sheet)
    top, below = rows[0], rows[1:]
    size = max(row.width for row in rows)
    named_top = all(map(_is_name, filter(None, top.cells)))
    corner = not readings(top.cell(0)) and all(top.cells[1:size]) and bool(below)
    if corner and not named_top:  # the names are numbers, unless this is a row like the others
        corner = {row.cell(0) for row in below} <= set(top.cells[1:])
    if not (named_top or corner):
        if all(_is_name(row.cell(0)) for row in rows):
            names = _ids(sheet, [(row.place, row.cell(0)) for row in rows])
            return rows, names, names, 1
        names = list(_unnamed(sheet, reading, sites, rows))
        return rows, names, names, 0
    if not below:
        raise sheet.error(top.place, "no rows follow the header")
    short_top = top.width < size
    if not (short_top or not top.cell(0) or _is_name(below[0].cell(0)) or size > len(below)):
        names = _ids(sheet, [(top.place, cell) for cell in top.cells[: top.width]])
        if len(below) > size:
            raise sheet.error(below[size].place, f"the header names only {count(size, 'site')}")
        return below, names, names, 0
    titles = top.cells[0 if short_top and top.cell(0) else 1 : top.width]
    targets = _ids(sheet, [(top.place, cell) for cell in titles])
    return below, _ids(sheet, [(row.place, row.cell(0)) for row in below]), targets, 1


def _below_title(sheet: Sheet) -> Sequence[Row]:
    """A title starts with a word, and is too narrow for a header or a row of the matrix."""
    size = max(row.width for row in sheet.rows)

    def is_title(row: Row) -> bool:
        tip_of_triangle = row.width == 2 and readings(row.cell(1)).get("point") == 0
        return _is_name(row.cell(0)) and row.width < max(2, size - 1) and not tip_of_triangle

    return list(itertools.dropwhile(is_title, sheet.rows)) or sheet.rows


def _ids(sheet: Sheet, cells: Sequence[tuple[str, str]]) -> list[str]:
    seen: dict[str, None] = {}
    for place, cell in cells:
        if sheet.id_in(place, cell) in seen:
            raise sheet.error(place, f"duplicate site {cell!r}")
        seen[cell] = None
    return list(seen)


def _unnamed(
    sheet: Sheet, reading: Reading, sites: Sequence[str], rows: Sequence[Row]
) -> Sequence[str]:
    if sites and len(sites) != len(rows):
        message = f"names no sites and has {count(len(rows), 'row')}, but there are {len(sites)}"
        raise sheet.error("", f"{message} sites; put the sites' ids above and before the delays")
    order = "in the order of the sites" if sites else f"called 0 to {len(rows) - 1}"
    reading.note(f"{sheet.source}: names no sites, so its rows and columns are {order}")
    return sites or [str(number) for number in range(len(rows))]


def _cells(
    sheet: Sheet, rows: Sequence[Row], origins: Sequence[str], targets: Sequence[str], first: int
) -> Iterator[tuple[Row, str, str, str]]:
    """A row may stop at the diagonal. Any other short row has lost a cell, nobody knows which."""
    if len(rows) != len(origins):
        raise sheet.error("", f"has {count(len(rows), 'row')} for {count(len(origins), 'site')}")
    for number, (row, origin) in enumerate(zip(rows, origins, strict=True)):
        cells = row.cells[first:]
        short = len(cells) < len(targets) and len(cells) != number + 1
        if short or row.width - first > len(targets):
            size = f"{count(row.width - first, 'delay')} for {count(len(targets), 'site')}"
            raise sheet.error(row.place, f"has {size}; a matrix needs one for each")
        for target, cell in zip(targets, cells, strict=False):
            yield row, origin, target, cell


def _mirror(delays: Delays, cut: set[tuple[str, str]], sheet: Sheet, reading: Reading) -> None:
    """Probes that fail are often written as 0, so 0 counts as missing if the way back is not."""
    mirrored = [
        (target, origin, delay)
        for origin, row in delays.items()
        for target, delay in row.items()
        if delays[target].get(origin) in (None, 0)
        and delays[target].get(origin) != delay
        and (target, origin) not in cut
    ]
    for origin, target, delay in mirrored:
        delays[origin][target] = delay
    if zeros := sum(not d and a != b for a, row in delays.items() for b, d in row.items()):
        reading.note(f"{sheet.source}: kept {count(zeros, 'delay')} of 0 between different sites")
    if mirrored:
        missing = count(len(mirrored), "delay")
        reading.note(
            f"{sheet.source}: took the way back for {missing} that the matrix has as 0 or lacks"
        )
