"""The settings that every command has."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

from ... import limits
from ...errors import SettingError
from ...magnets.lattice import Lattice
from ...readers.text import NUMBER
from ..flags import checked_value, dashed, flag

SYSTEMS = ("linux", "darwin")
PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What both commands share."""

    EXAMPLES: ClassVar[Mapping[str, str]] = {}  # The flags that open --help, by their purpose.

    lattice: PathLike | Lattice | None = flag(
        "magnet", str,
        "name:LXxLY (triangular, square, kagome, honeycomb, chain, cubic, pyrochlore), "
        "or the path of a bond file, a magnet file or TB2J's exchange.out",
        name="L",
    )  # fmt: skip
    j2: float = flag("magnet", float, "second-neighbour coupling, with J1 = 1", 0.0, least=-1)
    delta: float = flag(
        "magnet", float, "J_z over J_xy of a named lattice", 1.0, least=-1, most=1e6, name="D"
    )
    direction: str | Sequence[float] | None = flag(
        "conditions", str,
        "the direction of the field: x, y, z, powder or U,V,W "
        "(default: z, and powder with --measured)",
        name="N",
    )  # fmt: skip
    open: bool = flag("magnet", bool, "open boundaries in place of periodic ones", False)
    size: str | Sequence[int] | None = flag(
        "magnet", str, "how many unit cells, or bulk for the infinite crystal", name="LXxLYxLZ"
    )
    sites: int | None = flag("magnet", int, "the most compact torus of this many sites", name="N")
    set: str | Sequence[str] | Mapping[str, float] = flag(
        "magnet", str, "other values for a magnet file's named couplings", (), many=True,
        name="NAME=J",
    )  # fmt: skip
    spin: float | str | None = flag(
        "magnet", str, "the spin of all sites: 1/2 (default) to 8", name="S"
    )
    isotropic: bool = flag("magnet", bool, "keep only J_iso of TB2J's exchange.out", False)
    field: float | Sequence[float] = flag(
        "conditions", float, "fields h, or B in tesla for a magnet with a unit", (), many=True,
        least=-1, most=1e12, name="H",
    )  # fmt: skip
    beta: float | Sequence[float] = flag("conditions", float, "inverse temperatures", (), many=True)
    temperature: float | Sequence[float] = flag(
        "conditions", float, "temperatures, in place of --beta", (), many=True, name="T"
    )
    data: PathLike | Sequence[PathLike] = flag(
        "chains", str,
        "use the samples in these files of the authors' sampler, which also give "
        "the lattice and beta",
        (), many=True, name="FILE.bin",
    )  # fmt: skip
    chains: int | None = flag(
        "chains", int, "Markov chains of each process (default: by device and length of the run)",
        most=limits.CHAINS,
    )  # fmt: skip
    device: str = flag("computer", str, "where to compute", "auto", choices=("auto", "cpu", "cuda"))
    seed: int | None = flag(
        "computer", int, "seed of all random streams (default: a new one, which is recorded)",
        least=0, most=2**63 - 1,
    )  # fmt: skip
    resume: bool = flag("long runs", bool, "go on from the last checkpoint", False)
    pick_up: bool = flag(
        "long runs", bool, "start, or resume, or do nothing if the work is finished", False
    )
    stopped_status: int = flag(
        "long runs", int, "exit status when a signal leaves work undone", 0, least=0, most=255,
        name="N",
    )  # fmt: skip
    checkpoint_minutes: float = flag("long runs", float, "time between checkpoints", 1.0, name="M")
    quiet: bool = flag("output", bool, "show no progress", False)

    def __post_init__(self) -> None:
        if sys.platform not in SYSTEMS:
            raise SettingError(
                f"ncv-torch runs on Linux and macOS, and this system is {sys.platform}. "
                "On Windows, run it under WSL."
            )
        for setting in fields(self):
            value = getattr(self, setting.name)
            rule = setting.metadata
            name = dashed(setting.name)
            if rule["many"]:
                if isinstance(value, Mapping):
                    value = [f"{key}={item}" for key, item in value.items()]
                values = [value] if isinstance(value, str | os.PathLike | Real) else value
                values = () if values is None else values
                checked = [checked_value(name, item, rule) for item in values]
                # A file named twice is an error that its reader reports, and each has its mass.
                repeats = rule["name"].startswith(("FILE", "MG", "TITLE"))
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

    def spelt(self, name: str) -> str:
        """Name a setting as the user gave it."""
        return dashed(name)

    def given(self) -> list[str]:
        """Return the names of the settings that differ from their defaults."""
        return [x.name for x in fields(self) if getattr(self, x.name) != x.default]

    def exclusive(self, *names: str) -> None:
        given = [self.spelt(name) for name in names if getattr(self, name)]
        if len(given) > 1:
            raise SettingError(f"{given[0]} and {given[1]} exclude each other. Give one of them.")

    def many(self, name: str) -> tuple[Any, ...]:
        """Return a setting that takes one value or several as the tuple that it is stored as."""
        return tuple(getattr(self, name))

    @property
    def couplings(self) -> dict[str, float]:
        """Return the couplings that --set names, with their values."""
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
        """Return the direction, or its default."""
        default = "powder" if getattr(self, "measured", None) else "z"
        return default if self.direction is None else self.direction

    @property
    def is_bulk(self) -> bool:
        return isinstance(self.size, str) and self.size.strip().lower() == "bulk"

    @property
    def betas(self) -> tuple[float, ...]:
        return self.many("beta") or tuple(1 / value for value in self.many("temperature"))


@dataclass(frozen=True, kw_only=True)
class SampleSettings(Settings):
    """Draw operator strings."""

    samples: int = flag("budget", int, "how many strings", 100_000, most=limits.SAMPLES)
    thin: int = flag("chains", int, "sweeps between samples", 1, most=10**6)
