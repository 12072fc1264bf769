"""Every command in the README and the tutorial runs, in order, as a reader would run it."""

import contextlib
import os
import re
import signal
import subprocess

import pytest
import yaml

from tests.support.brokers import free_port
from tests.support.processes import BIN, ROOT, Process, Serving
from tests.support.waiting import until

LINKED = ("Makefile", "pyproject.toml", "constraints.txt", ".ci", ".venv", "examples", "tests")
LONG_RUNNING = {"make dev": "acknowledged by 6 of 6", "python examples/service.py": "Epoch "}


class Reader:
    """Works in a folder that links to the checkout, on ports of its own."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder / "checkout", stack
        self._folder.mkdir()
        for name in LINKED:
            (self._folder / name).symlink_to(ROOT / name)
        grpc, http, mqtt = (f"127.0.0.1:{free_port()}" for _ in range(3))
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "PYTEST"))}
        self._env = inherited | {"EDGEMARKET_SERVER": grpc, "PYTHONUNBUFFERED": "1"}
        self._make_arguments = {
            "make dev": f"--grpc {grpc} --http {http} --mqtt {mqtt}",
            "make test": "--numprocesses 0 -p no:cacheprovider tests/runtime/solving/test_queue.py",
        }
        self._activated = ""

    def run(self, block):
        """Returns what the block printed."""
        command = block.partition("#")[0].strip()
        env = self._env | {"ARGS": self._make_arguments.get(command, "")}
        script = ["bash", "-e", "-c", self._activated + block]
        if ". .venv/bin/activate" in block:
            self._activated = ". .venv/bin/activate\n"
        if command in LONG_RUNNING:
            return self._leave_running(script, env, LONG_RUNNING[command])
        done = subprocess.run(script, cwd=self._folder, env=env, capture_output=True, text=True)
        assert done.returncode == 0, f"{block}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def _leave_running(self, script, env, awaited):
        output = self._folder / f"output-{len(awaited)}"
        with output.open("w") as file:
            process = subprocess.Popen(
                script, cwd=self._folder, env=env, stdout=file, stderr=file, start_new_session=True
            )
        self._stack.callback(process.wait)
        self._stack.callback(os.killpg, process.pid, signal.SIGTERM)
        until(lambda: awaited in output.read_text() or process.poll() is not None, timeout_s=240)
        assert process.poll() is None, output.read_text()
        return output.read_text()


@pytest.fixture
def reader(tmp_path):
    if not (ROOT / ".venv" / "tools").exists():
        pytest.skip("these commands need the environment of `make test`")
    with contextlib.ExitStack() as stack:
        yield Reader(tmp_path, stack)


def blocks(page):
    return re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme(reader):
    printed = "".join(reader.run(block) for block in blocks("README.md"))
    assert re.search(r"europe epoch \d+: profit [1-9]", printed)
    assert "pricing plan, optimal" in printed
    assert "2 passed" in printed


def test_the_tutorial(reader):
    printed = []
    for block in blocks("docs/tutorial.md"):
        printed.append(reader.run(block))
        if "get bill" in block:
            until(lambda block=block: re.search(r"chat +0\.\d{6}", reader.run(block)))
    story = (
        r"chat is refused: [^\n]*budget.*Quote: chat is admitted.*: chat is admitted.*Profit would"
    )
    assert re.search(story, "".join(printed), re.DOTALL)


def test_the_example_configs_make_a_running_pool(tmp_path):
    controller = Serving(tmp_path)
    for name in ("edgemarket", "edgeagent"):
        config = yaml.safe_load((ROOT / "examples" / f"{name}.yaml").read_text())
        config["mqtt"]["broker"] = controller.mqtt
        if name == "edgemarket":
            config |= {"grpc": {"listen": controller.grpc}, "http": {"listen": controller.http}}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(config))
    controller.command = [BIN / "edgemarket", "serve", "--config", "edgemarket.yaml"]
    agent = Process(tmp_path / "agent", [BIN / "edgeagent", "--config", "../edgeagent.yaml"])
    with controller, agent:
        controller.wait_until_settled(planned_nodes=1)
        assert controller.states() == {"north-1": "ready", "south-1": "unseen"}
        assert 0 < controller.nodes()["north-1"].report.vcpus <= os.cpu_count()


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"
