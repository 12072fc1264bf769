"""The command line, run in this process, which saves a start-up for each call."""

import contextlib
import io
from unittest import mock

import pytest

from controlplane.cli.main import main


def cli(*arguments, status=0):
    """Standard output if it succeeds; otherwise standard error."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["edgemarket", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    assert ended.value.code == status, err.getvalue()
    return (err if status else out).getvalue()
