"""Runs the commands of release 0.1.0, from this repository's history."""

import io
import os
import subprocess
import tarfile

import pytest

from tests.support.processes import ROOT

COMMIT = "e77aa8f"


def unpack(folder):
    """Returns the environment in which a `Process` runs that code."""
    command = ["git", "archive", COMMIT, "controlplane", "edgeagent", "edgemarket"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        reason = f"this clone lacks the commit {COMMIT}: {done.stderr.decode()}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder)
    return {"PYTHONPATH": str(folder)}
