"""What all the readers share: how to read, and the list of what was assumed on the way."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

MAX_FILE_BYTES = 64 * 2**20

Decimal = Literal["point", "comma"]
DelayUnit = Literal["ms", "s", "us"]
BandwidthUnit = Literal["gbps", "mbps", "kbps", "bps"]

_NAMED = 5


@dataclass(frozen=True)
class Reading:
    encoding: str | None = None
    decimal: Decimal | None = None
    delay_unit: DelayUnit | None = None
    bandwidth_unit: BandwidthUnit | None = None
    """Like `delay_unit`, for columns whose header names no unit."""
    columns: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """By table and field: the header or the number of the column to take. Empty for none."""
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def some(names: Iterable[str], most: int = _NAMED) -> str:
    """The first few of `names`, for a message."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(name[:40] for name in listed[:most]) + more


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rounded(value: float) -> float:
    """Without the noise that a change of unit leaves in the last digits."""
    return float(f"{value:.12g}")
