"""The public names of this checkout, one a line."""

import inspect
import re

import typer

import edgemarket
from controlplane.cli.main import app
from edgemarket.internal import topics
from tests.support.processes import ROOT


def names():
    return {
        *_commands(typer.main.get_command(app), "edgemarket"),
        *_client(),
        *_metrics(),
        *_topics(),
    }


def _commands(command, path):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("-"))
    for name, child in getattr(command, "commands", {}).items():
        yield from _commands(child, f"{path} {name}")


def _client():
    for name in edgemarket.__all__:
        yield f"python {name}"
        kind = getattr(edgemarket, name)
        for method, function in vars(kind).items():
            if inspect.isfunction(function) and (method == "__init__" or method[0] != "_"):
                for index, parameter in enumerate(inspect.signature(function).parameters.values()):
                    place = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{index}:"
                    yield f"python {name}.{method} {place}{parameter.name}"


def _metrics():
    """Another test holds that page to what a controller exports."""
    page = (ROOT / "docs" / "monitoring.md").read_text()
    return (f"metric {name}" for name in re.findall(r"^\| `(edgemarket_\w+)", page, re.MULTILINE))


def _topics():
    for kind in (topics.REPORT, topics.FAREWELL, topics.DESIRED):
        yield f"topic {topics.Topic('POOL', 'NODE', kind)}"
