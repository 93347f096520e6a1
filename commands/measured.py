"""The curves that --measured names, as the other flags choose and complete them."""

import logging
import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from ..errors import SettingError
from ..fitting.sample import Options
from ..magnets.lattice import Lattice
from ..readers.curve import Curve
from ..readers.measured_file import parse_curves
from ..readers.points import Amount
from ..readers.text import NUMBER, read_file
from .settings.estimate import MeasureSettings

log = logging.getLogger("ncv_torch")


def read_curves(settings: MeasureSettings, lattice: Lattice) -> list[Curve]:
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
    paths, masses = list(map(Path, settings.many("measured"))), settings.many("sample_mass")
    if len({path.resolve() for path in paths}) < len(paths):
        raise SettingError("--measured names a file twice, which would count twice. Give it once.")
    if len(masses) not in (0, 1, len(paths)):
        raise SettingError("--sample-mass takes one mass for all files, or one for each.")
    curves, names = [], Counter(path.name for path in paths)
    for k, path in enumerate(paths):
        amount = Amount(
            masses[k % len(masses)] if masses else None, settings.molar_mass, units.formula
        )
        curves += parse_curves(
            read_file(path),
            path.name if names[path.name] == 1 else str(path),
            amount,
            settings.many("columns"),
        )
    curves = _with_flags(_chosen(curves, settings.many("curves")), settings)
    if options_of(settings).errors == "file" and (bare := [x.name for x in curves if not x.errors]):
        raise SettingError(f"--errors file: {bare[0]} has no column of errors.")
    limits = sorted(settings.many("temperature_range")) or (0, math.inf)
    if not (curves := [x for curve in curves if (x := curve.within(*limits))]):
        raise SettingError("No measured point lies within --temperature-range. Widen it.")
    return curves


def options_of(settings: MeasureSettings) -> Options:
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
    return Options(settings.fix_g, settings.free_spins, phonons, level, errors, size, heat_constant)


def _chosen(curves: list[Curve], choices: tuple[str, ...]) -> list[Curve]:
    """Each is numbered as the output lists it. A choice is such a number, or words of a title."""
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


def _with_flags(curves: list[Curve], settings: MeasureSettings) -> list[Curve]:
    """--temperature is that of M(B), and --field that of a curve against T."""
    temperatures, fields = [1 / x for x in settings.betas], settings.many("field")
    given = {True: temperatures, False: [abs(x) for x in fields]}
    for is_isotherm, flag in ((True, "--temperature"), (False, "--field")):
        own = [x for x in curves if (x.quantity == "M") == is_isotherm]
        lacking = [x for x in own if x.held is None]
        if given[is_isotherm] and (len(given[is_isotherm]) > 1 or not (lacking or len(own) == 1)):
            raise SettingError(
                f"The measured curves set the temperatures and fields. {flag} takes one value, for "
                "a curve whose file lacks it."
            )
        if is_isotherm and lacking and not temperatures:
            raise SettingError(f"{lacking[0].name} is M(B), which needs one --temperature.")
        if given[is_isotherm]:
            held = given[is_isotherm][0]
            curves = [replace(x, held=held) if x in (lacking or own) else x for x in curves]
    return curves
