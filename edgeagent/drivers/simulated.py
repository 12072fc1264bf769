"""A driver that runs nothing, for demonstrations and tests."""

from edgeagent.drivers.interface import Driver, Key, Observation, Spec


class SimulatedDriver(Driver):
    name = "simulated"

    def __init__(self, node: str, busy: float = 0.0) -> None:
        self._node = node
        self._busy = busy
        self._specs: dict[Key, Spec] = {}

    async def observe(self) -> dict[Key, Observation]:
        return {
            key: Observation(
                spec,
                alive=True,
                ready=True,
                # The .invalid domain never resolves, so no request can reach a stranger.
                address=f"{self._node}.simulated.invalid:{spec.port}" if spec.port else "",
                load_vcpus=self._busy * spec.vcpus,
                message="simulated",
            )
            for key, spec in self._specs.items()
        }

    async def start(self, spec: Spec) -> None:
        self._specs[spec.key] = spec

    async def resize(self, spec: Spec) -> None:
        self._specs[spec.key] = spec

    async def stop(self, key: Key) -> None:
        self._specs.pop(key, None)
