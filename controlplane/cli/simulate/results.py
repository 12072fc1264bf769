"""The results of simulations: as JSON, as tables, and as a page that needs no script or network."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

from controlplane.cli.terminal import charts
from controlplane.cli.terminal.output import cell_text
from controlplane.mechanisms.interface import Table
from controlplane.simulate.tally import HOUR_S, Point, Tally

_PLOTS: Mapping[str, Callable[[Point], float | None]] = {
    "Profit per hour": lambda point: point.profit,
    "Utilization of the nodes that are on": lambda point: point.utilization,
    "Mean posted price": lambda point: point.mean_price,
    "Moves at each step": lambda point: point.moves,
    "Services refused": lambda point: point.refused,
}
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px system-ui, sans-serif; color: #1f2933; max-width: 70em; margin: 2em auto }
table { border-collapse: collapse } svg { max-width: 100%; height: auto; margin-top: 1.5em }
th, td { padding: 0.3em 0.9em; border-bottom: 1px solid #e1e5ea; text-align: right }
.text { text-align: left }"""


class Run(NamedTuple):
    settings: Mapping[str, Any]
    tallies: Sequence[Tally]
    """The pool's own, and then the baselines'."""

    def title(self, text: str) -> str:
        settings = (
            f"{k}={v if isinstance(v, str) else json.dumps(v)}" for k, v in self.settings.items()
        )
        return ", ".join((text, *settings))


def document(runs: Sequence[Run]) -> dict[str, Any]:
    """The first run's figures stand at the top too, since most simulations have only one."""
    listed = [
        {
            "settings": dict(run.settings),
            "hours": own.hours,
            "epochs": len(own.points),
            **own.figures(),
            "services": {name: _service(own, name) for name in own.bills},
            "baselines": [{"name": tally.name, **tally.figures()} for tally in others],
        }
        for run in runs
        for own, *others in [run.tallies]
    ]
    return {**listed[0], "runs": listed}


def _service(tally: Tally, name: str) -> dict[str, float | None]:
    return {
        "bill": tally.bills[name],
        "mean_delay_ms": tally.mean_delay(name),
        "refused_hours": tally.refused_hours[name],
    }


def tables(runs: Sequence[Run]) -> Iterator[Table]:
    own = runs[0].tallies[0]
    rows = [(run.title(t.name), *t.figures().values()) for run in runs for t in run.tallies]
    title = f"{own.hours:.4g} hours in {len(own.points):,} epochs"
    yield Table(title, ["policy", *(name.replace("_", " ") for name in own.figures())], rows)
    for run in runs:
        own = run.tallies[0]
        rows = [(name, *_service(own, name).values()) for name in own.bills]
        yield Table(
            run.title("Services"), ("service", "bill", "mean delay ms", "hours refused"), rows
        )


def page(name: str, runs: Sequence[Run]) -> str:
    start = runs[0].tallies[0].points[0].time
    plots = (
        charts.lines(
            title,
            "hours",
            {
                run.title(tally.name): {(p.time - start) / HOUR_S: of(p) for p in tally.points}
                for run in runs
                for tally in run.tallies
            },
        )
        for title, of in _PLOTS.items()
    )
    summary, *services = map(_html, tables(runs))
    title = escape(f"Simulation of {name}")
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title><style>{_STYLE}</style>\n<h1>{title}</h1>\n"
        f"{summary}{''.join(plots)}{''.join(services)}</html>\n"
    )


def _html(table: Table) -> str:
    def row(cells: Sequence[str | float | None], tag: str) -> str:
        first, *rest = (escape(cell_text(cell)) for cell in cells)
        others = "".join(f"<{tag}>{text}</{tag}>" for text in rest)
        return f'<tr><{tag} class="text">{first}</{tag}>{others}</tr>\n'

    rows = "".join(row(cells, "td") for cells in table.rows)
    return f"<h2>{escape(table.title)}</h2>\n<table>{row(table.columns, 'th')}{rows}</table>\n"
