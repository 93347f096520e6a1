"""The settings of an estimate."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields
from typing import ClassVar

from ... import limits
from ...errors import SettingError
from ...magnets.lattice import Lattice
from ...magnets.observables import ALWAYS, MOLAR_TWINS, OBSERVABLES, OF_PAIRS
from ..flags import checked_value, dashed, flag
from .shared import PathLike, Settings

CURVE_STEP = 1.15  # between the temperatures of --temperature-range
OPTIONAL = tuple(name for name in OBSERVABLES if name not in ALWAYS)
TWINS = {twin: name for name, twin in MOLAR_TWINS.items()}
POSITIVE = {"kind": float, "choices": (), "least": 1, "most": math.inf}
OF_CHAINS = ("run", "data", "estimator", "sampler", "chains", "warm_up", "cutoff")


@dataclass(frozen=True)
class MeasureSettings(Settings):
    """Compute the thermodynamics of a magnet, or fit its couplings to measured curves."""

    EXAMPLES: ClassVar[Mapping[str, str]] = {
        "The paper's method, with a network that the training command has made:": (
            "runs/triangle --samples 1e5"
        ),
        "The susceptibility of an infinite crystal, with T in units of J:": (
            "--lattice kagome --size bulk --temperature 2 1 --observables susceptibility"
        ),
        "Two couplings from a CIF and a magnetometer's file:": (
            "--lattice examples/made_up.toml --size bulk --measured examples/made_up.dat \\\n"
            "      --refine J1 J2 --bounds J2=:12"
        ),
    }

    run: PathLike | None = flag(
        "positional", str, "a trained network: its run folder, model.torchscript.pt or model.pt2"
    )
    _: KW_ONLY
    observables: str | Sequence[str] = flag(
        "conditions", str, f"what to add to the energy: {', '.join(OPTIONAL)}", (), many=True,
        choices=(*OBSERVABLES, *TWINS), name="NAME",
    )  # fmt: skip
    samples: int | None = flag(
        "budget", int, "test samples at each beta (default: 1e5)", most=limits.SAMPLES,
        name="N",
    )  # fmt: skip
    minutes: float | None = flag("budget", float, "time for the whole command", name="M")
    target_error: float | None = flag(
        "budget", float,
        "stop at this error of --target, or when --samples or --minutes run out", name="ERROR",
    )  # fmt: skip
    target: str = flag(
        "budget", str, "the observable of --target-error", "energy",
        choices=[x for x in OBSERVABLES if x not in OF_PAIRS], name="NAME",
    )  # fmt: skip
    method: str | None = flag(
        "method", str,
        "qmc, exact, lanczos, series, continuation, mps or auto (default: auto with --size bulk "
        "or --refine, else qmc)",
        name="NAME",
    )  # fmt: skip
    vectors: int | None = flag(
        "method", int, "lanczos: random vectors (default: by the budget)", most=10**7, name="R"
    )
    lanczos_steps: int | None = flag(
        "method", int, "lanczos: steps (default: until converged)", least=4, most=1000, name="M"
    )
    order: int | None = flag(
        "method", int, "series: the order of chi (default: 10)", least=4, most=10, name="N"
    )
    chains_above: float | None = flag(
        "method", float, "with --size bulk: run no chains below this temperature", name="T"
    )
    rounds: int | None = flag(
        "method", int,
        "with --size bulk or --refine: do so many rounds of work, whatever the clock says "
 "(default: until "
        "--minutes, or a fixed amount of work)",
        name="N",
    )  # fmt: skip
    bond_dimension: int | None = flag(
        "method", int, "mps: the bond dimension (default: raised in rounds)", least=4, most=4096,
        name="D",
    )  # fmt: skip
    sampler: str | None = flag(
        "chains", str, "rsse or loop (default: loop where it applies and wins)", name="NAME"
    )
    warm_up: int | None = flag(
        "chains", int, "sweeps before the first sample (default: from the measured relaxation)",
        least=0, most=10**6, name="SWEEPS",
    )  # fmt: skip
    thin: int = flag("chains", int, "sweeps between samples", 1, most=10**6, name="SWEEPS")
    cutoff: int | None = flag(
        "chains", int, "least number of slots of a string (default: grown in the warm-up)",
        most=2 * limits.ORDER, name="M",
    )  # fmt: skip
    estimator: str | None = flag(
        "method", str,
        "how the chains treat the sign: plain, model, loopwise, or auto for the best (default: "
        "auto with --measured or wherever the method is auto; else model with a RUN; else plain)",
        name="NAME",
    )  # fmt: skip
    tilt: str | Sequence[float] | None = flag(
        "estimator", str,
        "loopwise: the weight of a loop and the factor of beta, as in 2.2,0.94, and optionally the "
        "weights of triangles with two and three bonds taken (default: tuned)",
        name="Y,Z[,U,V]",
    )  # fmt: skip
    cell: float | None = flag(
        "estimator", float, "loopwise: the weight of a cell (default: tuned)", most=1, name="W"
    )
    effort: float | None = flag(
        "estimator", float, "loopwise: steps of a walk for each chord (default: tuned)", most=100,
        name="X",
    )  # fmt: skip
    rotations: int = flag(
        "estimator", int, "evaluate the model on this many cyclic shifts of each string", 1,
        most=1024, name="R",
    )  # fmt: skip
    window: int | None = flag(
        "estimator", int, "loop network: another window than it was trained with",
        most=limits.WINDOW, name="K",
    )  # fmt: skip
    fit: str = flag(
        "estimator", str,
        "joint: all controls for all observables; paper: one each, and the "
        "iterated 2x2 fit for the energy",
        "joint", choices=("joint", "paper"),
    )  # fmt: skip
    measured: PathLike | Sequence[PathLike] | None = flag(
        "fit", str,
        "compare with the curves of chi, M or C in these tables or Quantum Design files, or in "
        "those that an experiment file (.toml) lists",
        (), many=True, name="FILE",
    )  # fmt: skip
    sample_mass: float | Sequence[float] = flag(
        "fit", float, "the sample's mass in mg, for all files or for each", (), many=True, name="MG"
    )
    molar_mass: float | None = flag(
        "fit", float, "the molar mass of a formula unit", name="G_PER_MOL"
    )
    curves: int | str | Sequence[int | str] = flag(
        "fit", str, "use only these curves, by their numbers or by words such as ZFC", (),
        many=True, name="CURVE",
    )  # fmt: skip
    temperature_range: Sequence[float] = flag(
        "conditions", float,
        "a curve between these two temperatures, or with --measured only the points there", (),
        many=True, least=-1, name="T",
    )  # fmt: skip
    refine: str | Sequence[str] = flag(
        "fit", str, "fit these named couplings of the magnet file", (), many=True,
        name="NAME",
    )  # fmt: skip
    bounds: str | Sequence[str] | Mapping[str, str] = flag(
        "fit", str, "keep a refined coupling within these limits", (), many=True,
        name="NAME=LOW:HIGH",
    )  # fmt: skip
    known: str | Sequence[str] | Mapping[str, str] = flag(
        "fit", str, "what is known of a refined name or of g, as in g=2.15+-0.03", (), many=True,
        name="NAME=VALUE+-ERROR",
    )  # fmt: skip
    columns: str | Sequence[str] = flag(
        "fit", str,
        'the header of a table that has none, as in "T (K)" "chiT (cm3 K/mol)"', (),
        many=True, name="TITLE",
    )  # fmt: skip
    errors: str | float | None = flag(
        "fit", str, "the points' errors: auto (default), file, a share as in 1%%, or a number",
        name="HOW",
    )  # fmt: skip
    background: str | float | None = flag(
        "fit", str,
        "a constant susceptibility: fit, none, or one in cm^3/mol (default: fit, but C gets a "
        "constant only if you write fit)",
        name="HOW",
    )  # fmt: skip
    fix_g: bool = flag("fit", bool, "hold g at the magnet file's", False)
    free_spins: bool = flag("fit", bool, "also fit a share of uncoupled ions", False)
    phonons: int | None = flag(
        "fit", int, "also fit so many terms T^3, T^5, ... to C", most=5, name="N"
    )
    processes: int | None = flag(
        "computer", int,
        "CPU processes (default: the command's cores for a long run, and 1 in Python)", most=1024,
        name="N",
    )  # fmt: skip
    list_bonds: float | None = flag(
        "magnet", float,
        "only list a CIF's bonds up to this length, with the tensors that its symmetry allows",
        name="ANGSTROMS",
    )  # fmt: skip
    levels: int | None = flag(
        "conditions",
        int,
        "list so many of the lowest levels of a molecule, and of each ion by itself",
        most=limits.EXACT_STATES,
        name="N",
    )
    verbose: bool = flag("output", bool, "also print the diagnostics and every detail", False)
    no_exact: bool = flag("output", bool, "skip exact diagonalization", False)
    json: PathLike | None = flag(
        "output", str, "write the result here, and keep a checkpoint beside it", name="FILE"
    )
    csv: PathLike | None = flag("output", str, "write a tidy table", name="FILE")
    plot: PathLike | None = flag("output", str, "draw the result (.png, .pdf, .svg)", name="FILE")
    merge: PathLike | Sequence[PathLike] = flag(
        "long runs", str, "pool the bins of these results, and sample nothing", (), many=True,
        name="FILE.json",
    )  # fmt: skip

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
            given = setting.metadata["group"] == "fit" and getattr(self, setting.name)
            if given and not self.measured:
                raise SettingError(f"{dashed(setting.name)} is for --measured FILE. Add that.")
        self.exclusive("data", "tilt")
        self.exclusive("data", "sampler")
        for name in OF_CHAINS:
            if self.method not in (None, "qmc", "auto") and getattr(self, name):
                given = self.spelt(name)
                raise SettingError(f"{given} is for --method qmc, not {self.method}. Leave it out.")
        if self.method == "lanczos" and self.samples:
            raise SettingError("Lanczos counts --vectors, in place of --samples.")
        if (self.vectors or self.lanczos_steps) and self.method_name not in ("lanczos", "auto"):
            raise SettingError("--vectors and --lanczos-steps are for --method lanczos. Add that.")
        if self.order and self.method_name not in ("series", "auto"):
            raise SettingError("--order is for --method series. Add that.")
        if len(self.temperature_range) not in (0, 2):
            raise SettingError("--temperature-range takes the lowest and the highest temperature.")
        if self.temperature_range and not self.measured:
            for name in ("beta", "temperature", "data", "merge"):
                self.exclusive("temperature_range", name)
            checked_value("--temperature-range", min(self.temperature_range), POSITIVE)
        self.exclusive("run", "refine")
        self.exclusive("merge", "levels")
        if self.refine and isinstance(self.lattice, Lattice):
            raise SettingError("--refine reads the magnet file again, so give its path.")
        for name in ("bounds", "known"):
            if getattr(self, name) and not self.refine:
                raise SettingError(f"{dashed(name)} is for --refine NAME. Add that.")
        for name in ("chains_above", "rounds", "bond_dimension"):
            if getattr(self, name) and not (self.is_bulk or (name == "rounds" and self.refine)):
                raise SettingError(f"{dashed(name)} is for --size bulk. Add that.")
        if self.method == "mps" and not self.is_bulk:
            raise SettingError("--method mps solves infinite chains. Add --size bulk.")
        self.exclusive("rounds", "minutes")
        if self.target == "entropy" and self.method_name in ("qmc", "continuation"):
            raise SettingError("Chains give no entropy. Choose another --target, or --method.")

    def spelt(self, name: str) -> str:
        if name != "run":
            return super().spelt(name)
        return f"'{os.fspath(self.run or '')}', which was taken for a run folder,"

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
        if any(self.many("field")):
            names.append("magnetization")
        return tuple(name for name in OPTIONAL if name in names)
