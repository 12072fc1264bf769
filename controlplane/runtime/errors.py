"""Why a call cannot be served, apart from bad input. The API maps each to a status code."""


class NotFoundError(Exception):
    """There is no such pool, node, service or epoch."""


class NotNowError(Exception):
    """The call makes sense, but not in the present state."""


class DeniedError(Exception):
    """The caller may not do this."""


class OverLimitError(Exception):
    """A stated limit would be exceeded."""


class PlanningError(Exception):
    """No plan came of a solve. `outcome` labels it in metrics."""

    def __init__(self, outcome: str, message: str) -> None:
        super().__init__(outcome, message)
        self.outcome = outcome
        self.message = message

    def __str__(self) -> str:
        return self.message


class StandbyError(Exception):
    """This controller is not the leader. `leader` is its address, if one is known."""

    def __init__(self, leader: str = "") -> None:
        super().__init__(f"the leader is {leader}" if leader else "no controller is leading yet")
        self.leader = leader
