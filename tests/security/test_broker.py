"""Real Mosquitto, with the config, passwords and ACL that `init` and `add-node` write."""

import contextlib
import queue
import signal
import threading

import paho.mqtt.client as mqtt
import pytest

from controlplane.cli.provision import deployment
from edgeagent.config import AgentConfig
from edgemarket.internal.settings import Address, read_config
from edgemarket.internal.topics import Topic
from tests.deploy.site import SIMULATED, Site, context
from tests.support.waiting import PATIENCE_S, until

NODES = [
    ("edge", "n1"),
    ("edge", "n10"),
    ("other", "n1"),
    ("edge", "n1 "),
    ("edge", " a  b:c "),
    ("edge", "%u"),
    ("%c", "%25u"),
    ("a@b", "c"),
    ("a", "b@c"),
    ("..", ".."),
    ("edge", "controller"),
    ("edge", "$SYS\u2028user controller"),
    ("é" * 128, "😀" * 128),
]
KINDS = ("report", "farewell", "desired")
EVERY_TOPIC = [str(Topic(pool, node, kind)) for pool, node in NODES for kind in KINDS]


class Peer:
    """A connection that listens to all that it is let to. `verdict` is the broker's answer."""

    def __init__(self, site, user, password, will=None):
        self.heard, self.dropped = [], threading.Event()
        self._answers = answers = queue.SimpleQueue()
        self.client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False
        )
        client.tls_set_context(context(site.tls["ca"]))
        client.username_pw_set(user, password)
        if will:
            client.will_set(will, b"will", qos=1)
        client.on_connect = lambda _c, _u, _f, reason, _p: answers.put(str(reason))
        client.on_subscribe = lambda *_: answers.put(None)
        client.on_disconnect = lambda *_: self.dropped.set()
        client.on_message = lambda _c, _u, m: self.heard.append((m.topic, m.payload.decode()))
        client.connect(*Address.parse(site.mqtt))
        client.loop_start()
        self.verdict = answers.get(timeout=PATIENCE_S)
        if self.verdict == "Success":
            self.listen("#", "$SYS/#")

    def listen(self, *filters):
        """The answer comes after all that the broker had for this peer at the time."""
        self.client.subscribe([(name, 0) for name in filters])
        self._answers.get(timeout=PATIENCE_S)

    def say(self, topics, text):
        for sent in [self.client.publish(topic, text, qos=1) for topic in topics]:
            sent.wait_for_publish(PATIENCE_S)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def connect(site):
    with contextlib.ExitStack() as stack:
        yield lambda *a, **k: stack.enter_context(contextlib.closing(Peer(site, *a, **k)))


def add(site, pool, node):
    """The user name and password in the node's own config."""
    folder = deployment.add_node(site.root, pool, node, SIMULATED)
    config = read_config(AgentConfig, folder / "agent.yaml")
    assert (config.pool, config.id) == (pool, node)
    assert folder.resolve().parents[1] == site.root / "nodes"
    return config.mqtt.username, config.mqtt.password_file.read_text().strip()


def controller_credential(site):
    return "controller", (site.root / "controller" / "broker.password").read_text().strip()


def test_a_node_reads_and_writes_only_its_own_topics(site, connect):
    credentials = {key: add(site, *key) for key in NODES}
    with site.broker():
        controller = connect(*controller_credential(site))
        nodes = {key: connect(*credential) for key, credential in credentials.items()}
        for key, peer in {"controller": controller, **nodes}.items():
            assert peer.verdict == "Success", key
            peer.say([*EVERY_TOPIC, "elsewhere"], repr(key))
        for peer in (controller, *nodes.values()):
            peer.listen(*EVERY_TOPIC)
    for key, peer in nodes.items():
        assert peer.heard == [(str(Topic(*key, "desired")), "'controller'")]
    own = [(str(Topic(*key, kind)), repr(key)) for key in NODES for kind in KINDS[:2]]
    assert controller.heard == own


def test_a_last_will_cannot_speak_for_another_node(site, connect):
    credential = add(site, "edge", "n1")
    wills = [str(Topic("edge", node, "farewell")) for node in ("n2", "n1")]
    with site.broker() as broker:
        controller = connect(*controller_credential(site))
        for count, will in enumerate(wills, 1):
            client = connect(*credential, will=will).client
            client.socket().shutdown(2)
            until(lambda n=count: broker.log.count("Client auto-") >= n)
        until(lambda: (wills[1], "will") in controller.heard)
    assert controller.heard == [(wills[1], "will")]


def test_only_a_nodes_own_password_lets_it_in(site, connect):
    (user, _), (_, other_password) = add(site, "edge", "n1"), add(site, "other", "n1")
    with site.broker():
        for credential in [(None, None), (user, None), (user, other_password), ("x", "y")]:
            assert connect(*credential).verdict == "Not authorized"


def test_sighup_lets_a_new_node_in_and_drops_a_revoked_one(site, connect):
    old, kept = add(site, "edge", "n1"), add(site, "other", "n1")
    with site.broker() as broker:
        leaving, staying = connect(*old), connect(*kept)
        new = add(site, "edge", "n2")
        deployment.revoke_node(site.root, "edge", "n1")
        broker.popen.send_signal(signal.SIGHUP)
        assert leaving.dropped.wait(PATIENCE_S)
        assert connect(*old).verdict == "Not authorized"
        assert connect(*new).verdict == "Success"
        assert not staying.dropped.is_set()
