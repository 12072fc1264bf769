"""The `edgemarket` command: its subcommands, and how failures become exit statuses."""

import sys
from typing import NoReturn

import typer

from controlplane.cli import offline
from controlplane.mechanisms.planning import PlanRejectedError
from controlplane.mechanisms.registry import MECHANISMS
from edgemarket.internal.schema import InputError

app = typer.Typer(
    help="Price and allocate edge computing capacity.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
app.command()(offline.plan)
app.command()(offline.verify)

generate = typer.Typer(help="Print a seeded scenario.", no_args_is_help=True)
for name, mechanism in MECHANISMS.items():
    generate.command(name)(offline.generate_command(mechanism))
app.add_typer(generate, name="generate")


def main() -> None:
    try:
        app()
    except InputError as error:
        _fail(str(error), status=2)
    except PlanRejectedError as error:
        _fail(f"the plan is not valid:\n{error}", status=1)


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
