"""A measured curve, in the units of our molar observables."""

from dataclasses import dataclass

QUANTITIES = {  # the observable of each, and its unit
    "chi": ("susceptibility", "cm^3/mol"),
    "chi T": ("susceptibility", "cm^3 K/mol"),
    "C": ("specific_heat", "J/(mol K)"),
    "M": ("magnetization", "mu_B"),
}


@dataclass(frozen=True)
class Curve:
    """`quantity` against T in kelvin, or M against B in tesla."""

    name: str
    quantity: str
    x: list[float]
    y: list[float]
    errors: list[float] | None
    held: float | None  # the temperature of M(B), or else the field, if the file gives it

    @property
    def observable(self) -> str:
        return QUANTITIES[self.quantity][0]
