"""A driver that runs nothing, for demonstrations and tests."""

from dataclasses import replace

from edgeagent.drivers.interface import Driver, Limits, Observation, Spec


class SimulatedDriver(Driver):
    name = "simulated"

    def __init__(self, node: str, busy: float = 0.0) -> None:
        self._node = node
        self._busy = busy
        self._specs: dict[str, Spec] = {}

    async def observe(self) -> dict[str, Observation]:
        return {run_id: self._look(spec) for run_id, spec in self._specs.items()}

    async def start(self, run_id: str, spec: Spec) -> None:
        self._specs[run_id] = spec

    async def resize(self, run_id: str, limits: Limits) -> None:
        self._specs[run_id] = replace(self._specs[run_id], limits=limits)

    async def stop(self, run_id: str) -> None:
        self._specs.pop(run_id, None)

    def _look(self, spec: Spec) -> Observation:
        port = spec.workload.port
        return Observation(
            spec.key,
            spec.workload,
            alive=True,
            limits=spec.limits,
            # The .invalid domain never resolves, so no request can reach a stranger.
            address=f"{self._node}.simulated.invalid:{port}" if port else "",
            load_vcpus=self._busy * spec.limits.vcpus,
            gpus=spec.gpus,
            message="simulated",
        )
