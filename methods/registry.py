"""The methods by name."""

from .continuation import Continuation
from .interface import Method
from .qmc.method import MonteCarlo
from .series.method import Series
from .spectra.lanczos.method import Lanczos
from .spectra.method import Diagonalization

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (MonteCarlo, Diagonalization, Lanczos, Series, Continuation)
}
