"""The names under which this state folder's agent has made containers, and on which engines.

After a change of id, pool, socket or driver, this is how the agent finds what it left behind
without touching the containers of other agents on the same engine.
"""

import secrets
from pathlib import Path

from edgeagent.config import AgentConfig
from edgeagent.drivers import replicas
from edgeagent.stored import read_stored, write_stored
from edgemarket.internal.schema import Model

FILE_VERSION = 1


class Claim(Model):
    socket: Path
    pool: str
    node: str
    mark: str
    """Random, and on each container, in case another agent takes over the pool and the id."""
    first_setup: str
    """The settings at the time of the claim. Containers of release 0.1.0 are taken to have them."""


def setup_of(config: AgentConfig) -> str:
    """Differs between configs that would make a container differently."""
    settings = config.container
    return replicas.digest(config.address, settings and (settings.network, settings.cgroup))


class Claims:
    def __init__(self, config: AgentConfig, former_name: tuple[str, str] | None) -> None:
        """`former_name` comes from the stored desired state, since release 0.1.0 kept no claims."""
        self._path = config.state_dir / "engines.json"
        stored = read_stored(
            self._path,
            {"version": FILE_VERSION},
            lambda document: [Claim.model_validate(each) for each in document["claims"]],
        )
        self.former = list(stored or ())
        self.current: Claim | None = None
        if config.container:
            socket, name = config.container.socket.resolve(), (config.pool, config.id)

            def new(pool: str, node: str) -> Claim:
                mark, setup = secrets.token_hex(8), setup_of(config)
                return Claim(socket=socket, pool=pool, node=node, mark=mark, first_setup=setup)

            if stored is None and former_name:
                self.former.append(new(*former_name))
            same = (c for c in self.former if (c.socket, c.pool, c.node) == (socket, *name))
            self.current = next(same, None) or new(*name)
            self.former = [claim for claim in self.former if claim != self.current]
            self._save()

    def drop(self, claim: Claim) -> None:
        self.former.remove(claim)
        self._save()

    def _save(self) -> None:
        claims = [claim.document() for claim in (*self.former, self.current) if claim]
        write_stored(self._path, {"version": FILE_VERSION, "claims": claims})
