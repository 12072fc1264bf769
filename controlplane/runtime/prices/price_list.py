"""A pool's posted prices, and the change that has been announced. Times are seconds since 1970."""

from collections.abc import Container, Mapping
from typing import Self

from edgemarket.internal.schema import Model

PRICE_LIST = "price_list"


class PriceList(Model):
    posted: dict[str, float] = {}
    since: dict[str, float] = {}
    """When each node's price was first posted."""
    term_ends_at: float | None = None
    announced: dict[str, float] | None = None
    """The prices that change when the term ends. None until the term's review."""

    def at(self, now: float, term_s: float) -> Self:
        """The list in force at that time. A term goes on until it has been reviewed."""
        if self.announced is None or self.term_ends_at is None or now < self.term_ends_at:
            return self
        return type(self)(
            posted=self.posted | self.announced,
            since=self.since | dict.fromkeys(self.announced, now),
            term_ends_at=now + term_s,
        )

    def for_nodes(
        self, known: Container[str], first: Mapping[str, float], now: float, term_s: float
    ) -> Self:
        """Without the nodes that are gone, and with a `first` price for each that has none."""
        posted = {node: price for node, price in {**first, **self.posted}.items() if node in known}
        if posted == self.posted:
            return self
        announced = self.announced and {n: p for n, p in self.announced.items() if n in posted}
        return type(self)(
            posted=posted,
            since={node: self.since.get(node, now) for node in posted},
            term_ends_at=now + term_s if self.term_ends_at is None else self.term_ends_at,
            announced=announced,
        )
