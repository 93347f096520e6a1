"""The methods by name."""

from .exact import Diagonalization
from .interface import Method
from .lanczos import Lanczos
from .qmc import MonteCarlo

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (MonteCarlo, Diagonalization, Lanczos)
}
