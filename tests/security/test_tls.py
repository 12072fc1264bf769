"""Wrong and expired certificates, at either end of gRPC, HTTP and MQTT."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from controlplane.api import tls
from controlplane.cli.provision import deployment, private_files
from controlplane.cli.provision.authority import Authority
from controlplane.runtime.config import ServerTls
from edgemarket import CallError, Client
from edgemarket.internal.schema import InputError
from edgemarket.v1 import operator_pb2 as pb
from tests.deploy.commands import cli
from tests.deploy.site import DEPLOY, SIMULATED, Site, files_in
from tests.support.pools import market_pool
from tests.support.processes import Controller, run_cli
from tests.support.waiting import until

HERE = ["127.0.0.1"]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """It requires client certificates."""
    made = Site(tmp_path_factory.mktemp("tls"), client_certs=True)
    made.config_file.write_text(
        made.config_file.read_text().partition("pools:")[0]
        + "pools: [{name: edge, scenario: {mechanism: market}}]"
    )
    with made.broker(), made:
        yield made.wait_until_ready()


def holder(folder, trusted, issuer, **terms):
    private_files.write(folder, trusted.trust() | issuer.issue("holder", **terms))
    return files_in(folder)


def refusal(address, **files):
    with Client(address, retry_s=0, **files) as client, pytest.raises(CallError) as raised:
        client.get_prices()
    return raised.value.message


def test_every_listener_takes_the_issued_certificates(site):
    deployment.add_client(site.root, "shop")
    with site.client(**files_in(site.root / "clients" / "shop")) as client:
        assert client.call(pb.ListPoolsRequest(), pb.ListPoolsResponse).pools[0].name == "edge"
    with site.agent(deployment.add_node(site.root, "edge", "n1", SIMULATED)) as agent:
        until(lambda: agent.events("no connection to the broker"))
        assert "Not authorized" in agent.log
    environment = os.environ | {"EDGEMARKET_CONFIG": str(site.config_file)}
    check = [sys.executable, DEPLOY / "containers" / "controller_health.py"]
    assert subprocess.run(check, env=environment).returncode == 0


def test_a_client_without_a_good_certificate_is_told_so(site, tmp_path):
    ours, theirs = Authority.load(site.root / "ca"), Authority.create()
    cases = {
        "give `cert` and `key`": {"ca": site.tls["ca"], "cert": None, "key": None},
        "client certificate expired on": holder(tmp_path / "old", ours, ours, days=-1),
        "signed by an authority that it trusts": holder(tmp_path / "foreign", ours, theirs),
    }
    for words, files in cases.items():
        assert words in refusal(site.grpc, token=site.token, **files)
        with pytest.raises(OSError, match=r"SSL|closed|reset|pipe"):
            site.get("/healthz", **files)
    assert "if it uses TLS, give `ca`" in refusal(site.grpc)


def test_a_client_refuses_a_controller_of_another_authority(site, tmp_path):
    files = site.tls | {"ca": holder(tmp_path, *[Authority.create()] * 2)["ca"]}
    flags = [word for name, path in files.items() for word in (f"--{name}", path)]
    error = cli("get", "pools", "--server", site.grpc, *flags, status=1)
    assert "its certificate is not signed by the authority in `ca`" in error
    with pytest.raises(OSError, match="certificate verify failed"):
        site.get("/healthz", **files)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"hosts": HERE, "days": -1}, "its certificate has expired"),
        ({"hosts": ["other.example"]}, "its certificate is not for that host name"),
        ({}, "cannot trust the controller"),
        (None, "it does not use TLS"),
    ],
)
def test_a_client_says_what_is_wrong_with_a_servers_certificate(tmp_path, terms, words):
    authority = Authority.create()
    files = holder(tmp_path, authority, authority, **terms or {})
    server = grpc.server(ThreadPoolExecutor(1))
    if terms is None:
        port = server.add_insecure_port("127.0.0.1:0")
    else:
        pair = (files["key"].read_bytes(), files["cert"].read_bytes())
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    server.start()
    try:
        assert words in refusal(f"127.0.0.1:{port}", ca=files["ca"])
    finally:
        server.stop(0)


def test_unusable_files_are_refused_by_name(tmp_path):
    authority = Authority.create()
    good, other = (holder(tmp_path / name, authority, authority, hosts=HERE) for name in "ab")
    pair = {"cert": good["cert"], "key": good["key"]}
    for field, path in [("cert", good["key"]), ("key", other["key"]), ("client_ca", good["key"])]:
        with pytest.raises(InputError, match=rf"^http\.tls\.{field}: "):
            tls.http_context(ServerTls(**pair | {field: path}), "http.tls")
    with pytest.raises(ValueError, match="ca: holds no PEM certificate"):
        Client(ca=good["key"])
    with pytest.raises(ValueError, match="cert and key: should be a certificate and its own key"):
        Client(**good | {"key": other["key"]})


def test_a_controller_does_not_start_with_an_expired_certificate(tmp_path):
    site = Site(tmp_path)
    authority = Authority.load(site.root / "ca")
    holder(site.root / "controller", authority, authority, hosts=HERE, days=-1)
    error = run_cli("serve", "--config", site.config_file, status=2).stderr
    assert "grpc.tls.cert: expired on" in error


@pytest.mark.parametrize(
    ("side", "foreign", "terms", "words"),
    [
        ("mosquitto", False, {"hosts": HERE, "days": -1}, "certificate has expired"),
        ("mosquitto", False, {"hosts": ["other.example"]}, "IP address mismatch"),
        ("mosquitto", True, {"hosts": HERE}, "unable to get local issuer certificate"),
        ("nodes/edge/n1", False, {"days": -1}, "alert certificate expired"),
        ("nodes/edge/n1", True, {}, "alert unknown ca"),
    ],
)
def test_an_agent_says_why_it_has_no_broker(tmp_path, side, foreign, terms, words):
    site = Site(tmp_path, client_certs=True)
    folder, ours = (
        deployment.add_node(site.root, "edge", "n1", SIMULATED),
        Authority.load(site.root / "ca"),
    )
    holder(site.root / side, ours, Authority.create() if foreign else ours, **terms)
    with site.broker() as broker, site.agent(folder) as agent:
        until(lambda: words in agent.log)
        assert not agent.events("connected to the broker")
        if side == "mosquitto" and not foreign:
            deployment.renew(site.root, hosts=())
            broker.popen.send_signal(signal.SIGHUP)
            until(lambda: agent.events("connected to the broker"))


@pytest.mark.parametrize("listener", ["grpc", "http", "mqtt"])
def test_it_refuses_to_listen_beyond_loopback_without_authentication(tmp_path, listener):
    controller = Controller(tmp_path, [market_pool()])
    field = "broker" if listener == "mqtt" else "listen"
    controller.config[listener][field] = "0.0.0.0:1"
    controller.config["auth"] = "tokens" if listener == "mqtt" else "none"
    controller.save_config()
    error = cli("serve", "--config", controller.config_file, status=2)
    assert f"{listener}.{field}: 0.0.0.0:1 is beyond loopback" in error
    assert "--insecure-no-auth" in error
    assert "--insecure-no-auth" in cli("dev", f"--{listener}", "0.0.0.0:1", status=2)
