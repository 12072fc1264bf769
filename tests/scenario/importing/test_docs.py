"""The examples of docs/files.md."""

import re
import shlex
import shutil

from controlplane.cli.files.plan import read_scenario
from tests.cli.commands import edgemarket, refusal
from tests.scenario.importing.files import DATA
from tests.support.processes import ROOT

PAGE = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")


def test_the_scenario_plans_and_its_error_is_as_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario, error = re.findall(r"```(?:yaml|text)\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "city.yaml").write_text(scenario)
    assert edgemarket("plan", "city.yaml", "-o", "json").json["profit"] > 0
    (tmp_path / "city.yaml").write_text(scenario.replace("vcpus", "vcpu"))
    assert error.strip().removeprefix("error: ") in refusal("plan", "city.yaml")


def test_each_import_writes_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "data"))
    commands = re.findall(r"^edgemarket (import .*)", PAGE.replace("\\\n", ""), re.MULTILINE)
    assert commands
    for words in map(shlex.split, commands):
        edgemarket(*words)
        assert read_scenario(tmp_path / "data" / words[-1]).nodes
