"""A folder of `edgemarket init` on free loopback ports, and the real services run from it."""

import ssl
from pathlib import Path

from controlplane.cli.provision import deployment
from controlplane.cli.provision.layout import Layout
from tests.support.brokers import require
from tests.support.processes import BIN, ROOT, Process, Serving, http_get
from tests.support.waiting import until

DEPLOY = ROOT / "deploy"
SIMULATED = {"site": "main", "driver": "simulated", "simulated": {"vcpus": 8, "storage_gb": 9}}


class Site(Serving):
    """As a process, it is the controller. Its calls are the first operator's."""

    def __init__(self, scratch, demo=False, client_certs=False):
        super().__init__(Path(scratch) / "logs" / "controller")
        self.root = Path(scratch) / "site"
        listeners = {"grpc": self.grpc, "http": self.http, "mqtt": self.mqtt}
        layout = Layout(version=1, pool="edge", hosts=(), client_certs=client_certs, **listeners)
        deployment.create(self.root, layout, demo)
        self.config_file = self.root / "controller" / "edgemarket.yaml"
        self.command = [str(BIN / "edgemarket"), "serve", "--config", str(self.config_file)]
        self.token = (self.root / "operator" / "token").read_text().strip()
        self.tls = files_in(self.root / "operator")

    def client(self, **options):
        return super().client(**self.tls | options)

    def get(self, path, **tls):
        headers = {"Authorization": f"Bearer {self.token}"}
        return http_get(f"https://{self.http}{path}", headers, context(**self.tls | tls))

    def process(self, name, *command, env=None):
        return Process(self.folder.parent / name, command, env)

    def broker(self):
        """Started as the docs say, and listening on return."""
        line = 'cd "$1" && exec "$2" -c mosquitto.conf'
        folder = self.root / "mosquitto"
        broker = self.process("mosquitto", "sh", "-c", line, "-", folder, require("mosquitto"))
        broker.start()
        until(lambda: " running\n" in broker.log or broker.popen.poll() is not None)
        assert broker.popen.poll() is None, broker.log
        return broker

    def agent(self, folder):
        return self.process(folder.name, BIN / "edgeagent", "--config", folder / "agent.yaml")


def files_in(folder):
    """The client's `ca`, and its `cert` and `key` if the folder has them."""
    names = {"ca": "ca.crt", "cert": "tls.crt", "key": "tls.key"}
    return {option: folder / name for option, name in names.items() if (folder / name).exists()}


def context(ca, cert=None, key=None):
    made = ssl.create_default_context(cafile=ca)
    made.verify_flags |= ssl.VERIFY_X509_STRICT
    if cert:
        made.load_cert_chain(cert, key)
    return made


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
