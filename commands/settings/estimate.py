"""Every setting of both commands.

The flags and the API's keywords are both made from these classes. Nothing here imports torch, so
that --help and a mistyped flag answer at once.
"""

import math
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields
from numbers import Real
from typing import Any

from .. import limits
from ..errors import SettingError
from ..magnets.lattice import Lattice
from ..magnets.observables import ALWAYS, MOLAR_TWINS, OBSERVABLES, OF_PAIRS
from ..readers.text import NUMBER
from .flags import checked_value, dashed, flag

CURVE_STEP = 1.15  # between the temperatures of --temperature-range
SYSTEMS = ("linux", "darwin")
OPTIONAL = tuple(name for name in OBSERVABLES if name not in ALWAYS)
TWINS = {twin: name for name, twin in MOLAR_TWINS.items()}
POSITIVE = {"kind": float, "choices": (), "least": 1, "most": math.inf}
OF_CHAINS = ("run", "data", "estimator", "sampler", "chains", "warm_up", "cutoff")
ABLATIONS = (
    "residual_head",
    "parity_embedding",
    "augmentation",
    "variance_loss",
    "parity_mask",
    "priors",
)
PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both commands share."""

    lattice: PathLike | Lattice | None = flag(
        "physics",
        str,
        "name:LXxLY (triangular, square, kagome, honeycomb, chain, cubic, pyrochlore), "
        "or the path of a bond file, a magnet file or TB2J's exchange.out",
        name="L",
    )
    j2: float = flag("physics", float, "second-neighbour coupling, with J1 = 1", 0.0, least=-1)
    delta: float = flag(
        "physics", float, "J_z over J_xy of a named lattice", 1.0, least=-1, most=1e6, name="D"
    )
    direction: str | Sequence[float] | None = flag(
        "physics",
        str,
        "of the field: x, y, z, powder or U,V,W (default: z, and powder with --measured)",
        name="N",
    )
    open: bool = flag("physics", bool, "open boundaries in place of periodic ones", False)
    size: str | Sequence[int] | None = flag(
        "physics", str, "how many unit cells, or bulk for the infinite crystal", name="LXxLYxLZ"
    )
    sites: int | None = flag("physics", int, "the most compact torus of this many sites", name="N")
    set: str | Sequence[str] | Mapping[str, float] = flag(
        "physics",
        str,
        "other values for a magnet file's named couplings",
        (),
        many=True,
        name="NAME=J",
    )
    spin: float | str | None = flag("physics", str, "of every site: 1/2 (default) to 7/2", name="S")
    isotropic: bool = flag("physics", bool, "of TB2J's exchange.out, keep J_iso alone", False)
    field: float | Sequence[float] = flag(
        "physics",
        float,
        "fields h, or B in tesla for a magnet with a unit",
        (),
        many=True,
        least=-1,
        most=1e12,
        name="H",
    )
    beta: float | Sequence[float] = flag("physics", float, "inverse temperatures", (), many=True)
    temperature: float | Sequence[float] = flag(
        "physics", float, "temperatures, in place of --beta", (), many=True, name="T"
    )
    data: PathLike | Sequence[PathLike] = flag(
        "physics",
        str,
        "use the samples in these files of the authors' sampler, which also give "
        "the lattice and beta",
        (),
        many=True,
        name="FILE.bin",
    )
    chains: int | None = flag(
        "sampler",
        int,
        "Markov chains of each process (default: by device and length of the run)",
        most=limits.CHAINS,
    )
    device: str = flag("system", str, "where to compute", "auto", choices=("auto", "cpu", "cuda"))
    seed: int | None = flag(
        "system",
        int,
        "seed of all random streams (default: a new one, which is recorded)",
        least=0,
        most=2**63 - 1,
    )
    resume: bool = flag("system", bool, "go on from the last checkpoint", False)
    pick_up: bool = flag(
        "system", bool, "start, or resume, or do nothing if the work is finished", False
    )
    stopped_status: int = flag(
        "system",
        int,
        "exit status when a signal leaves work undone",
        0,
        least=0,
        most=255,
        name="N",
    )
    checkpoint_minutes: float = flag("system", float, "time between checkpoints", 1.0, name="M")
    quiet: bool = flag("system", bool, "show no progress", False)

    def __post_init__(self) -> None:
        if sys.platform not in SYSTEMS:
            raise SettingError(
                f"ncv-torch runs on Linux and macOS, and this system is {sys.platform}. "
                "On Windows, run it under WSL."
            )
        for setting in fields(self):
            value, rule, name = getattr(self, setting.name), setting.metadata, dashed(setting.name)
            if rule["many"]:
                if isinstance(value, Mapping):
                    value = [f"{key}={item}" for key, item in value.items()]
                values = [value] if isinstance(value, str | os.PathLike | Real) else value
                values = () if values is None else values
                checked = [checked_value(name, item, rule) for item in values]
                # A file named twice is an error that its reader reports, and each has its mass.
                repeats = rule["name"].startswith(("FILE", "MG"))
                value = tuple(checked if repeats else dict.fromkeys(checked))
            elif value is not None:
                value = checked_value(name, value, rule)
            object.__setattr__(self, setting.name, value)
        if isinstance(self.direction, Iterable) and not isinstance(self.direction, str):
            object.__setattr__(self, "direction", tuple(self.direction))
        self.exclusive("beta", "temperature")
        self.exclusive("size", "sites")
        for name in ("lattice", "beta", "temperature", "chains", "spin", "field"):
            self.exclusive("data", name)
        described = (self.j2, self.delta != 1, self.open, self.size, self.sites, self.set)
        if (any(described) or self.isotropic) and self.lattice is None:
            raise SettingError(
                "--j2, --delta, --open, --size, --sites, --set and --isotropic describe a lattice. "
                "Give --lattice too."
            )

    def exclusive(self, *names: str) -> None:
        given = [dashed(name) for name in names if getattr(self, name)]
        if len(given) > 1:
            raise SettingError(f"{given[0]} and {given[1]} exclude each other. Give one of them.")

    def many(self, name: str) -> tuple[Any, ...]:
        """A setting that takes one value or several, as the tuple that it is stored as."""
        return tuple(getattr(self, name))

    @property
    def couplings(self) -> dict[str, float]:
        """What --set says."""
        found = {}
        for item in self.many("set"):
            name, _, value = (part.strip() for part in item.partition("="))
            if (
                not NUMBER.fullmatch(value)
                or not abs(float(value.lower().replace("d", "e"))) < 1e12
            ):
                raise SettingError(f"--set {item} is not a name and a number, as in J1=12.5.")
            found[name] = float(value.lower().replace("d", "e"))
        return found

    @property
    def along(self) -> str | Sequence[float]:
        """The direction, or its default."""
        default = "powder" if getattr(self, "measured", None) else "z"
        return default if self.direction is None else self.direction

    @property
    def is_bulk(self) -> bool:
        return isinstance(self.size, str) and self.size.strip().lower() == "bulk"

    @property
    def betas(self) -> tuple[float, ...]:
        return self.many("beta") or tuple(1 / value for value in self.many("temperature"))


@dataclass(frozen=True, kw_only=True)
class TrainSettings(Settings):
    """Train a control variate, and write it to a run folder."""

    out: PathLike | None = flag("output", str, "the run folder to write", name="RUN")
    overwrite: bool = flag("output", bool, "replace the run that is in that folder", False)
    model: str | None = flag(
        "network",
        str,
        "the paper's transformer (default), or the far stronger loop network",
        choices=("transformer", "loop"),
    )
    preset: str = flag(
        "network",
        str,
        "paper: the transformer with every setting as printed, which trains for hours",
        "default",
        choices=("default", "paper"),
    )
    init: PathLike | None = flag("network", str, "start from the weights of this run", name="RUN")
    width: int | None = flag(
        "network", int, "hidden width (default: by lattice and budget)", least=2, most=limits.WIDTH
    )
    layers: int | None = flag("network", int, "number of layers (default: likewise)", most=32)
    window: int | None = flag(
        "network",
        int,
        "loop network: operators integrated out (default: likewise)",
        most=limits.WINDOW,
        name="K",
    )
    look_ahead: int | None = flag(
        "network",
        int,
        "loop network: 1 or 2 exact steps; the second costs sites^3 (default: 2 up to 14 sites)",
        most=2,
        name="{1,2}",
    )
    minutes: float | None = flag(
        "training",
        float,
        "time for the whole command (default: 2, or until the paper preset stops)",
        name="M",
    )
    steps: int | None = flag(
        "training",
        int,
        "optimizer steps, in place of --minutes; reproducible from the seed",
        name="S",
    )
    batch: int | None = flag("training", int, "strings a step", least=2, most=1 << 16)
    learning_rate: float | None = flag("training", float, "peak learning rate", name="RATE")
    train_samples: int | None = flag(
        "training",
        int,
        "train on a fixed set of this many samples (default: always fresh ones)",
        least=16,
        most=10**7,
        name="N",
    )
    no_residual_head: bool = flag("transformer ablations", bool, "base logits alone", False)
    no_parity_embedding: bool = flag("transformer ablations", bool, "no prefix parity input", False)
    no_augmentation: bool = flag("transformer ablations", bool, "no shifts or symmetries", False)
    no_variance_loss: bool = flag("transformer ablations", bool, "the likelihood loss alone", False)
    no_parity_mask: bool = flag(
        "transformer ablations", bool, "let every string end under both parities' models", False
    )
    no_priors: bool = flag(
        "transformer ablations", bool, "no look-ahead, and no start at the physics", False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exclusive("minutes", "steps")
        self.exclusive("resume", "overwrite", "pick_up")
        self.exclusive("data", "train_samples")
        if self.out is None:
            raise SettingError("Name the run folder to write, as in --out runs/triangle.")

    @property
    def ablated(self) -> list[str]:
        return [name for name in ABLATIONS if getattr(self, "no_" + name)]


@dataclass(frozen=True, kw_only=True)
class SampleSettings(Settings):
    """Draw operator strings."""

    samples: int = flag("length of the run", int, "how many strings", 100_000, most=limits.SAMPLES)
    thin: int = flag("sampler", int, "sweeps between samples", 1, most=10**6)


@dataclass(frozen=True)
class MeasureSettings(Settings):
    """Estimate observables, with the model of a run folder or with none."""

    run: PathLike | None = flag(
        "positional", str, "a run folder, or its model.torchscript.pt or model.pt2; or none"
    )
    _: KW_ONLY
    observables: str | Sequence[str] = flag(
        "physics",
        str,
        f"beside the sign and the energy: {', '.join(OPTIONAL)}",
        (),
        many=True,
        choices=(*OBSERVABLES, *TWINS),
        name="NAME",
    )
    samples: int | None = flag(
        "length of the run",
        int,
        "test samples at each beta (default: 1e5)",
        most=limits.SAMPLES,
        name="N",
    )
    minutes: float | None = flag("length of the run", float, "time for the whole command", name="M")
    target_error: float | None = flag(
        "length of the run",
        float,
        "stop at this error of --target, or when --samples or --minutes run out",
        name="ERROR",
    )
    target: str = flag(
        "length of the run",
        str,
        "the observable of --target-error",
        "energy",
        choices=[x for x in OBSERVABLES if x not in OF_PAIRS],
        name="NAME",
    )
    method: str | None = flag(
        "method",
        str,
        "qmc (default), lanczos, exact, or auto for the best at each temperature",
        name="NAME",
    )
    vectors: int | None = flag(
        "method", int, "lanczos: random vectors (default: by the budget)", most=10**7, name="R"
    )
    lanczos_steps: int | None = flag(
        "method", int, "lanczos: steps (default: until converged)", least=4, most=1000, name="M"
    )
    chains_above: float | None = flag(
        "method", float, "with --size bulk: run no chains below this temperature", name="T"
    )
    sampler: str | None = flag(
        "sampler", str, "rsse or loop (default: loop where it applies and wins)", name="NAME"
    )
    warm_up: int | None = flag(
        "sampler",
        int,
        "sweeps before the first sample (default: from the measured relaxation)",
        least=0,
        most=10**6,
        name="SWEEPS",
    )
    thin: int = flag("sampler", int, "sweeps between samples", 1, most=10**6, name="SWEEPS")
    cutoff: int | None = flag(
        "sampler",
        int,
        "least number of slots of a string (default: grown in the warm-up)",
        most=2 * limits.ORDER,
        name="M",
    )
    estimator: str | None = flag(
        "estimator",
        str,
        "plain, model, loopwise, or auto for the best at each beta "
        "(default: model with a RUN, else plain)",
        name="NAME",
    )
    tilt: str | Sequence[float] | None = flag(
        "estimator",
        str,
        "loopwise: the weight of a loop and the factor of beta, as in 2.2,0.94, and optionally the "
        "weights of triangles with two and three bonds taken (default: tuned)",
        name="Y,Z[,U,V]",
    )
    cell: float | None = flag(
        "estimator", float, "loopwise: the weight of a cell (default: tuned)", most=1, name="W"
    )
    effort: float | None = flag(
        "estimator",
        float,
        "loopwise: steps of a walk for each chord (default: tuned)",
        most=100,
        name="X",
    )
    rotations: int = flag(
        "estimator",
        int,
        "evaluate the model on this many cyclic shifts of each string",
        1,
        most=1024,
        name="R",
    )
    window: int | None = flag(
        "estimator",
        int,
        "loop network: another window than it was trained with",
        most=limits.WINDOW,
        name="K",
    )
    fit: str = flag(
        "estimator",
        str,
        "joint: all controls for all observables; paper: one each, and the "
        "iterated 2x2 fit for the energy",
        "joint",
        choices=("joint", "paper"),
    )
    measured: PathLike | Sequence[PathLike] | None = flag(
        "measured data",
        str,
        "compare with the curves of chi, M or C in these tables or Quantum Design files",
        (),
        many=True,
        name="FILE",
    )
    sample_mass: float | Sequence[float] = flag(
        "measured data", float, "in mg: one for all files, or one each", (), many=True, name="MG"
    )
    molar_mass: float | None = flag("measured data", float, "of a formula unit", name="G_PER_MOL")
    curves: int | str | Sequence[int | str] = flag(
        "measured data",
        str,
        "only these, by their numbers or by words such as ZFC",
        (),
        many=True,
        name="CURVE",
    )
    temperature_range: Sequence[float] = flag(
        "physics",
        float,
        "a curve between these two temperatures, or with --measured only the points there",
        (),
        many=True,
        least=-1,
        name="T",
    )
    refine: str | Sequence[str] = flag(
        "measured data",
        str,
        "fit these named couplings of the magnet file",
        (),
        many=True,
        name="NAME",
    )
    bounds: str | Sequence[str] | Mapping[str, str] = flag(
        "measured data",
        str,
        "keep a refined coupling within these",
        (),
        many=True,
        name="NAME=LOW:HIGH",
    )
    fix_g: bool = flag("measured data", bool, "hold g at the magnet file's", False)
    free_spins: bool = flag("measured data", bool, "also fit a share of uncoupled ions", False)
    phonons: int | None = flag(
        "measured data", int, "also fit so many terms T^3, T^5, ... to C", most=5, name="N"
    )
    processes: int | None = flag(
        "system",
        int,
        "CPU processes (default: the command's cores for a long run, and 1 in Python)",
        most=1024,
        name="N",
    )
    list_bonds: float | None = flag(
        "output",
        float,
        "only list a CIF's bonds up to this length, with the tensors that its symmetry allows",
        name="ANGSTROMS",
    )
    no_exact: bool = flag("output", bool, "skip exact diagonalization", False)
    json: PathLike | None = flag(
        "output", str, "write the result here, and keep a checkpoint beside it", name="FILE"
    )
    csv: PathLike | None = flag("output", str, "write a tidy table", name="FILE")
    plot: PathLike | None = flag("output", str, "draw the result (.png, .pdf, .svg)", name="FILE")
    merge: PathLike | Sequence[PathLike] = flag(
        "output",
        str,
        "pool the bins of these results, and sample nothing",
        (),
        many=True,
        name="FILE.json",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exclusive("samples", "minutes")
        for name in (
            "samples",
            "minutes",
            "target_error",
            "warm_up",
            "cutoff",
            "resume",
            "pick_up",
        ):
            self.exclusive("data", name)
            self.exclusive("merge", name)
        for name in (
            "run",
            "lattice",
            "beta",
            "temperature",
            "data",
            "observables",
            "field",
            "spin",
            "estimator",
            "method",
            "direction",
            "sampler",
            "measured",
        ):
            self.exclusive("merge", name)
        self.exclusive("resume", "pick_up")
        if (self.resume or self.pick_up) and self.json is None:
            raise SettingError(
                "--resume and --pick-up need the --json FILE beside which the checkpoint lies."
            )
        if not (self.run or self.lattice or self.data or self.merge):
            raise SettingError("Give a run folder, or --lattice and --beta, or --data, or --merge.")
        if self.run is None and (self.window or self.rotations > 1 or self.fit != "joint"):
            raise SettingError("--window, --rotations and --fit need a model. Give a run folder.")
        if self.run is None and self.estimator == "model":
            raise SettingError("--estimator model needs a run folder. Give one, or use loopwise.")
        if (self.tilt or self.cell or self.effort) and self.estimator not in ("loopwise", "auto"):
            raise SettingError("--tilt, --cell and --effort are for --estimator loopwise.")
        if self.cell and self.cell < 1e-3:
            raise SettingError(f"--cell must be at least 0.001, not {self.cell:g}.")
        self.exclusive("data", "measured")
        for setting in fields(self):
            given = setting.metadata["group"] == "measured data" and getattr(self, setting.name)
            if given and not self.measured:
                raise SettingError(f"{dashed(setting.name)} is for --measured FILE. Add that.")
        self.exclusive("data", "tilt")
        self.exclusive("data", "sampler")
        for name in OF_CHAINS:
            if self.method not in (None, "qmc", "auto") and getattr(self, name):
                given = "A run folder" if name == "run" else dashed(name)
                raise SettingError(f"{given} is for --method qmc, not {self.method}. Leave it out.")
        if self.method == "lanczos" and self.samples:
            raise SettingError("Lanczos counts --vectors, in place of --samples.")
        if (self.vectors or self.lanczos_steps) and self.method_name in ("qmc", "exact"):
            raise SettingError("--vectors and --lanczos-steps are for --method lanczos. Add that.")
        if len(self.temperature_range) not in (0, 2):
            raise SettingError("--temperature-range takes the lowest and the highest temperature.")
        if self.temperature_range and not self.measured:
            for name in ("beta", "temperature", "data", "merge"):
                self.exclusive("temperature_range", name)
            checked_value("--temperature-range", min(self.temperature_range), POSITIVE)
        self.exclusive("run", "refine")
        if self.refine and isinstance(self.lattice, Lattice):
            raise SettingError("--refine reads the magnet file again, so give its path.")
        if self.bounds and not self.refine:
            raise SettingError("--bounds is for --refine NAME. Add that.")
        if self.chains_above and not self.is_bulk:
            raise SettingError("--chains-above is for --size bulk. Add that.")
        if self.target == "entropy" and self.method_name == "qmc":
            raise SettingError("Chains give no entropy. Choose another --target, or --method.")

    @property
    def betas(self) -> tuple[float, ...]:
        if self.measured or not self.temperature_range:
            return super().betas
        cold, hot = sorted(self.temperature_range)
        steps = min(math.ceil(math.log(hot / cold) / math.log(CURVE_STEP)), 100)
        return tuple((hot / cold) ** (k / steps) / hot for k in range(steps + 1))

    @property
    def method_name(self) -> str:
        return self.method or ("auto" if self.is_bulk or self.refine else "qmc")

    @property
    def tilt_values(self) -> tuple[float, ...] | None:
        if self.tilt is None:
            return None
        with suppress(ValueError, TypeError):
            words = self.tilt.split(",") if isinstance(self.tilt, str) else self.tilt
            y, z, *rest = map(float, words)
            triangles = len(rest) in (0, 2) and all(0.3 <= x <= 1.5 for x in rest)
            if 1 <= y <= 4 and 0.5 <= z <= 1.5 and triangles:
                return y, z, *rest
        raise SettingError(
            f"--tilt {self.tilt} is not Y,Z or Y,Z,U,V with Y from 1 to 4, Z from 0.5 to 1.5, "
            "and U and V from 0.3 to 1.5."
        )

    @property
    def wanted(self) -> tuple[str, ...]:
        names = [TWINS.get(name, name) for name in (*self.many("observables"), self.target)]
        names += ["magnetization"] * any(self.many("field"))
        return tuple(name for name in OPTIONAL if name in names)
