"""The physical problem of one estimate."""

from dataclasses import dataclass

from .lattice import Lattice

Node = tuple[float, float]  # beta and the field


@dataclass(frozen=True)
class Problem:
    """H = sum J S_i.S_j - h sum S^z_i, or its anisotropic kin, at the inverse temperature beta."""

    lattice: Lattice
    beta: float
    field: float = 0.0  # h, or B in tesla for a magnet with a unit

    @property
    def zeeman(self) -> float:
        """Return h, in the unit of the couplings, with the g of its direction if all sites
        share one.
        """
        units = self.lattice.laboratory
        return self.field * (units.kelvin_a_tesla if units else 1.0) * self.lattice.moment_ratio

    @property
    def may_have_moment(self) -> bool:
        """Tell whether a field or a static one breaks time reversal, which else makes M vanish."""
        return bool(self.field) or self.lattice.has_static_field

    @property
    def one_component(self) -> bool:
        """Tell whether its correlations are those along the direction, and not of S_i.S_j."""
        return bool(self.field or self.lattice.anisotropy)

    def __str__(self) -> str:
        if self.lattice.laboratory:
            return f"T {1 / self.beta:.5g} K" + (f", B {self.field:g} T" if self.field else "")
        return f"beta {self.beta:g}" + (f", field {self.field:g}" if self.field else "")
