"""A measured curve, in the units of our molar observables."""

from dataclasses import dataclass, replace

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
    label: str = ""  # such as ZFC, or cooling
    source: str = ""  # the columns, the masses and the mole that it was read with
    number: int = 1  # among the curves of its command
    direction: list[float] | None = None  # of its field, if it has its own. A powder's is empty

    @property
    def observable(self) -> str:
        return QUANTITIES[self.quantity][0]

    @property
    def title(self) -> str:
        """Return what tells it from the other curves of its file."""
        if self.quantity == "M":
            text = "M(B)" + (f" at {self.held:.4g} K" if self.held else "")
        else:
            text = f"{self.quantity}(T)" + (
                f" in {self.held:.3g} T" if (self.held or 0) > 1e-4 else ""
            )
        if self.direction is not None:
            along = ", ".join(f"{x:.3g}" for x in self.direction)
            text += f" along ({along})" if along else " of a powder"
        return f"{text}, {self.label}" if self.label else text

    def within(self, coldest: float, hottest: float) -> "Curve | None":
        """Return its points in this range of temperature, if there are any."""
        if self.quantity == "M":
            return self if coldest <= (self.held or coldest) <= hottest else None
        kept = [k for k, x in enumerate(self.x) if coldest <= x <= hottest]
        x, y, errors = (z and [z[k] for k in kept] for z in (self.x, self.y, self.errors))
        return replace(self, x=x, y=y, errors=errors) if x and y else None
