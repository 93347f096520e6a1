"""What a command is about, as its flags describe it."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import SampleFileError, SettingError
from ..magnets.lattice import Lattice
from ..magnets.observables import OF_PAIRS
from ..magnets.problem import Problem
from ..magnets.unit_cell import UnitCell
from ..methods.bulk.reduction import stand_in
from ..readers.names import Request
from ..samplers.sample_file import SampleFile, read_sample_file
from ..storage.run_folder import Run
from .settings.estimate import MeasureSettings
from .settings.shared import PathLike, Settings


@dataclass(frozen=True)
class Subject:
    """A magnet with its temperatures, and the sample files that gave them, if any did."""

    lattice: Lattice
    betas: tuple[float, ...]
    files: tuple[SampleFile, ...] = ()
    fields: tuple[float, ...] = (0.0,)

    @property
    def problems(self) -> list[Problem]:
        nodes = itertools.product(self.betas, self.fields)
        return [Problem(self.lattice, *node) for node in nodes]

    def files_at(self, beta: float) -> list[SampleFile]:
        return [file for file in self.files if file.beta == beta]


def _request(
    settings: Settings, spec: PathLike | Lattice, changes: Mapping[str, float] | None
) -> Request:
    """Describe the magnet to read. `changes` apply to the named couplings, after those of --set."""
    along = settings.along
    if isinstance(spec, Lattice) and spec.anisotropy and along == "z" and not settings.direction:
        along = spec.anisotropy.direction or "powder"
    return Request(
        spec,
        settings.j2,
        not settings.open,
        settings.couplings | dict(changes or {}),
        settings.spin,
        settings.delta,
        along,
        settings.isotropic,
    )


def state_crystal(settings: Settings, changes: Mapping[str, float] | None = None) -> UnitCell:
    """Return the unit cell of --size bulk."""
    assert settings.lattice is not None
    return _request(settings, settings.lattice, changes).crystal()


def state_lattice(
    settings: Settings, run: Run | None, changes: Mapping[str, float] | None = None
) -> Lattice:
    """Read the magnet.

    A torus stands for an infinite crystal, with every bond on a pair of its own.
    """
    if settings.is_bulk:
        if not isinstance(settings, MeasureSettings):
            raise SettingError("--size bulk is for an estimate. Give a size, or --sites N.")
        crystal = state_crystal(settings, changes)
        torus = stand_in(crystal, any(x in settings.wanted for x in OF_PAIRS))
        return replace(torus, name=f"{crystal.name} --size bulk")
    if (spec := settings.lattice if settings.lattice is not None else run and run.lattice) is None:
        raise SettingError(
            "Give a lattice, as in --lattice triangular:3x3, or sample files with --data."
        )
    return _request(settings, spec, changes).lattice(settings.size, settings.sites)


def state_subject(settings: Settings, run: Run | None) -> Subject:
    """State what is to be computed. What the settings leave open is taken from the `run`."""
    if settings.data:
        return read_files(settings.many("data"))
    lattice = state_lattice(settings, run)
    if not (betas := settings.betas or (run.betas if run else ())):
        raise SettingError("Give a temperature, as in --beta 2 or --temperature 0.5.")
    return Subject(lattice, betas, fields=settings.many("field") or (0.0,))


def read_files(paths: Iterable[str | Path]) -> Subject:
    files: dict[str, SampleFile] = {}
    for file in (read_sample_file(Path(path)) for path in paths):
        first = next(iter(files.values()), file)
        if not file.lattice.same_model(first.lattice):
            raise SampleFileError(
                f"{file.name} is of {file.lattice.name}, but {first.name} of {first.lattice.name}. "
                "Give the files of one lattice at a time."
            )
        if file.identity in files:
            raise SampleFileError(
                f"{file.name} and {files[file.identity].name} hold the same chain. Give it once."
            )
        files[file.identity] = file
    betas = tuple(sorted({file.beta for file in files.values()}))
    return Subject(next(iter(files.values())).lattice, betas, tuple(files.values()))
