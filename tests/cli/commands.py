"""The command line in this process, which saves starting Python for each case."""

import contextlib
import functools
import io
import json
import os
from dataclasses import dataclass
from unittest import mock

import typer.main

from controlplane.cli.main import main

_get_command = functools.cache(typer.main.get_command)


@dataclass
class Done:
    status: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout)


def edgemarket(*arguments, status=0):
    """With `status=None`, any status will do."""
    out, err = io.StringIO(), io.StringIO()
    code = 0
    with (
        mock.patch("sys.argv", ["edgemarket", *map(str, arguments)]),
        mock.patch("sys.excepthook"),
        mock.patch("typer.main.get_command", _get_command),
        mock.patch.dict(os.environ, {"COLUMNS": "200"}),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    assert status in (None, code), f"{code}\n{out.getvalue()}\n{err.getvalue()}"
    return Done(code, out.getvalue(), err.getvalue())


def refusal(*arguments):
    """The message for bad input, which comes with status 2 and no result."""
    done = edgemarket(*arguments, status=2)
    assert done.stdout == ""
    return done.stderr
