"""The physics that a command is about: a lattice and its temperatures, or sample files."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ncv_torch.errors import SampleFileError, SettingError
from ncv_torch.lattices.lattice import Lattice
from ncv_torch.lattices.names import make_lattice
from ncv_torch.samplers.sample_file import SampleFile, read_sample_file
from ncv_torch.workflows.run_folder import Run
from ncv_torch.workflows.settings import Settings


@dataclass(frozen=True)
class Problem:
    lattice: Lattice
    betas: tuple[float, ...]
    files: tuple[SampleFile, ...] = ()

    def files_at(self, beta: float) -> list[SampleFile]:
        return [file for file in self.files if file.beta == beta]


def state_problem(settings: Settings, run: Run | None) -> Problem:
    """What the settings leave open is taken from the `run`."""
    if settings.data:
        return read_files(settings.many("data"))
    if settings.lattice is not None:
        lattice = make_lattice(settings.lattice, settings.j2, not settings.open)
    elif run is not None:
        lattice = run.lattice
    else:
        raise SettingError(
            "Give a lattice, as in --lattice triangular:3x3, or sample files with --data."
        )
    if not (betas := settings.betas or (run.betas if run else ())):
        raise SettingError("Give a temperature, as in --beta 2 or --temperature 0.5.")
    return Problem(lattice, betas)


def read_files(paths: Iterable[str | Path]) -> Problem:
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
    return Problem(next(iter(files.values())).lattice, betas, tuple(files.values()))
