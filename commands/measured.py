"""The curves that --measured names, as the other flags choose and complete them."""

import itertools
import logging
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import LatticeError, SettingError
from ..fitting.sample import FitOptions
from ..magnets.lattice import Lattice
from ..magnets.units import Laboratory
from ..readers.curve import Curve
from ..readers.experiment_file import Entry, read_experiment
from ..readers.measured_file import parse_curves
from ..readers.names import direction_of
from ..readers.points import Amount
from ..readers.text import NUMBER, read_file
from .settings.estimate import MeasureSettings

log = logging.getLogger("ncv_torch")


class Measured(NamedTuple):
    curves: list[Curve]
    options: FitOptions


def entries_of(settings: MeasureSettings) -> list[Entry]:
    """Return each data file that --measured names, by itself or within an experiment file."""
    paths = list(map(Path, settings.many("measured")))
    masses = settings.many("sample_mass")
    if len(masses) not in (0, 1, len(paths)):
        raise SettingError("--sample-mass takes one mass for all files, or one for each.")
    entries = []
    for number, path in enumerate(paths):
        mass = {"sample_mass": masses[number % len(masses)]} if masses else {}
        listed = read_experiment(path) if path.suffix.lower() == ".toml" else [Entry(path, {})]
        entries += [x._replace(conditions=mass | x.conditions) for x in listed]
    if len({(x.path.resolve(), repr(x.conditions)) for x in entries}) < len(entries):
        raise SettingError("--measured names a file twice, which would count twice. Give it once.")
    return entries


@contextmanager
def _naming(entry: Entry) -> Iterator[None]:
    """Let a message about a key of an experiment file say where that stands."""
    try:
        yield
    except (SettingError, LatticeError) as error:
        if not entry.where:
            raise
        text = re.sub(r"--([a-z-]+)", lambda x: x[1].replace("-", "_"), str(error))
        raise SettingError(f"{entry.where}: {text}") from None


def _curves_of(
    entry: Entry, file_settings: MeasureSettings, name: str, units: Laboratory
) -> list[Curve]:
    """Read one file, and apply the conditions that only it has."""
    if len(masses := file_settings.many("sample_mass")) > 1:
        raise SettingError("--sample-mass takes one mass.")
    amount = Amount(masses[0] if masses else None, file_settings.molar_mass, units.formula)
    curves = parse_curves(read_file(entry.path), name, amount, file_settings.many("columns"))
    if "curves" in entry.conditions:
        curves = _chosen(curves, file_settings.many("curves"))
    curves = _with_conditions(
        curves,
        [1 / x for x in file_settings.betas] if "temperature" in entry.conditions else [],
        file_settings.many("field") if "field" in entry.conditions else [],
    )
    if "direction" in entry.conditions:
        curves = [replace(x, direction=list(direction_of(file_settings.along))) for x in curves]
    return (
        _within(curves, file_settings.many("temperature_range"))
        if "temperature_range" in entry.conditions
        else curves
    )


def read_curves(settings: MeasureSettings, lattice: Lattice) -> Measured:
    if (units := lattice.laboratory) is None:
        raise SettingError(
            f'--measured needs a magnet file with a unit, such as unit = "K". '
            f"{lattice.name} has none."
        )
    if units.formula_ions != units.ions:
        log.warning(
            "Measured data are taken for a mole of the CIF's formula units, of which a cell has "
            "Z = %g. Set formula_units in the magnet file if their mole is another.",
            units.ions / units.formula_ions,
        )
    entries = entries_of(settings)
    names = Counter(path.name for path in {x.path for x in entries})
    curves: list[Curve] = []
    of_curve: dict[int, FitOptions] = {}
    for entry in entries:
        with _naming(entry):
            beta: dict[str, Any] = {"beta": None} if "temperature" in entry.conditions else {}
            file_settings = replace(settings, **beta | entry.conditions)
            name = entry.path.name if names[entry.path.name] == 1 else str(entry.path)
            found = _curves_of(entry, file_settings, name, units)
            options = options_of(file_settings)
        of_curve |= dict.fromkeys(range(len(curves) + 1, len(curves) + len(found) + 1), options)
        curves += found
    curves = _chosen(curves, settings.many("curves"))
    curves = _with_conditions(curves, [1 / x for x in settings.betas], settings.many("field"))
    for curve in curves:
        if curve.quantity == "M" and curve.held is None:
            raise SettingError(f"{curve.name} is M(B), which needs one --temperature.")
        if of_curve[curve.number].errors == "file" and not curve.errors:
            raise SettingError(f"--errors file: {curve.name} has no column of errors.")
    options = replace(options_of(settings), of_curve=of_curve)
    return Measured(_within(curves, settings.many("temperature_range")), options)


def _within(curves: list[Curve], limits: Sequence[float]) -> list[Curve]:
    kept = [x for curve in curves if (x := curve.within(*sorted(limits) or (0, math.inf)))]
    if not kept:
        raise SettingError("No measured point lies within --temperature-range. Widen it.")
    return kept


def options_of(settings: MeasureSettings) -> FitOptions:
    def number(flag: str, text: str, choices: str) -> float:
        if not NUMBER.fullmatch(text) or not abs(value := float(text.replace("d", "e"))) < 1e12:
            raise SettingError(f"{flag} {text} is none of {choices}.")
        return value

    background, errors = (
        default if x is None else str(x).strip().lower()
        for x, default in ((settings.background, "fit"), (settings.errors, "auto"))
    )
    level: float | None = None if background == "fit" else 0.0
    if background not in ("fit", "none"):
        level = number("--background", background, "fit, none or a number in cm^3/mol")
    size = 0.0
    if errors not in ("auto", "file"):
        size = number("--errors", errors.removesuffix("%").strip(), "auto, file, 1% or 0.002")
        if size <= 0:
            raise SettingError(f"--errors must be positive, not {errors}.")
        errors, size = ("relative", size / 100) if errors.endswith("%") else ("absolute", size)
    heat_constant = settings.background is not None and background == "fit"
    phonons = settings.phonons or 0
    return FitOptions(
        settings.fix_g, settings.free_spins, phonons, level, errors, size, heat_constant
    )


def _chosen(curves: list[Curve], choices: tuple[str, ...]) -> list[Curve]:
    """Return the chosen curves.

    A choice is a curve's number in the output, or words of its title.
    """
    curves = [replace(x, number=k) for k, x in enumerate(curves, 1)]

    def matches(choice: str, curve: Curve) -> bool:
        if choice.isdecimal():
            return int(choice) == curve.number
        return bool(re.search(rf"(?<![\w.]){re.escape(choice)}(?!\w)", curve.title, re.IGNORECASE))

    for choice in map(str, choices):
        if not any(matches(choice, x) for x in curves):
            listed = "; ".join(f"{x.number}: {x.title}" for x in curves)
            raise SettingError(f"--curves {choice} names no curve. They are {listed}.")
    return [x for x in curves if not choices or any(matches(str(k), x) for k in choices)]


def _with_conditions(
    curves: list[Curve], temperatures: Sequence[float], fields: Sequence[float]
) -> list[Curve]:
    """Give M(B) its temperature, and a curve against T its field: one for all, or one for each."""
    curves = list(curves)
    for is_isotherm, flag, given in (
        (True, "--temperature", temperatures),
        (False, "--field", fields),
    ):
        if not given:
            continue
        places = [k for k, x in enumerate(curves) if (x.quantity == "M") == is_isotherm]
        lacking = [k for k in places if curves[k].held is None] or places[: len(places) == 1]
        if not lacking or len(given) not in (1, len(lacking)):
            raise SettingError(
                f"The measured curves set the temperatures and fields. {flag} takes one value, for "
                "a curve whose file lacks it, or one for each such curve."
            )
        for number, held in zip(lacking, itertools.cycle(given)):
            curves[number] = replace(curves[number], held=abs(held))
    return curves
