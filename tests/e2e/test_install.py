"""Installed outside the checkout, the product has everything that it needs."""

import subprocess
import sys

import pytest

from tests.support.processes import ROOT, Dev
from tests.support.waiting import until


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, text=True, **options)


def wheel(folder):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_dev_runs_from_an_installed_copy(tmp_path, source):
    """Dependencies come from this environment; the product comes from `site` alone."""
    site = tmp_path / "site"
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--quiet")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, source(tmp_path))
    scenario = tmp_path / "small.yaml"
    scenario.write_text(
        "{version: 1, mechanism: market, nodes: [{id: n1, vcpus: 4}],"
        " services: [{id: a, bid: {budget: 1, values: {n1: 1}}}]}"
    )
    dev = Dev(tmp_path / "run", scenario, program=site / "bin" / "edgemarket")
    dev.env = {"PYTHONPATH": str(site)}
    where = "import controlplane, edgeagent, edgemarket as e; print(controlplane, edgeagent, e)"
    found = run(sys.executable, "-c", where, env=dev.env, cwd=tmp_path, capture_output=True).stdout
    assert found.count(str(site)) == 3

    with dev:
        dev.wait_until_ready()
        until(lambda: "profit 1.00/h" in dev.output and "acknowledged by 1 of 1" in dev.output)
        assert dev.get("/")[0] == 200
    assert (site / "edgemarket" / "py.typed").exists()
