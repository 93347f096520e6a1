"""The physical problem of one estimate."""

from dataclasses import dataclass

from .lattice import Lattice


@dataclass(frozen=True)
class Problem:
    lattice: Lattice
    beta: float

    def __str__(self) -> str:
        return f"beta {self.beta:g}"
