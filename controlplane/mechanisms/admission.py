"""What the mechanisms that admit or refuse buyers have in common."""

from typing import ClassVar, Literal

from controlplane.mechanisms.contents import Buyer
from edgemarket.internal.schema import Integer, Model


class AdmissionPolicy(Model):
    admission: Literal["most", "profitable"] | None = None
    """`most` admits as many as it can, and is the default of version 1. `profitable` earns most."""

    def admits_for_profit(self, version: int) -> bool:
        return version > 1 if self.admission is None else self.admission == "profitable"


class Applicant(Buyer):
    """A buyer that a pool may refuse.

    Under `profitable` admission, a plan admits as many as it can of each priority above 0, the
    highest first. It then keeps as many incumbents as it can. It admits others only to earn more.
    """

    priority: Integer = 0
    incumbent: bool | None = None
    """It has a place, and keeps it even at a loss. A running pool sets this, and no client can."""

    operator_fields: ClassVar[tuple[str, ...]] = ("priority",)

    @property
    def seeks_a_place(self) -> bool:
        """Whether admission promises it anything. A bid alone is promised nothing."""
        return True
