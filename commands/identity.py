"""All that can change the result of an estimate, so that a stored one is never taken for another.

An identity maps each such thing, named as a message would name it, to its value or to a digest.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from ..fitting.plan import Plan
from ..methods.context import Task
from ..storage.run_folder import Run
from .flags import dashed
from .settings.estimate import MeasureSettings

# Flags of these groups change only where, how long or how quietly the work is done. Those that
# describe the magnet count through the magnet that they make.
NEUTRAL_GROUPS = ("positional", "magnet", "budget", "output", "long runs", "computer")
# These count through the curves, the temperatures and the fields that they make.
COUNTED_ELSEWHERE = (
    "measured",
    "beta",
    "temperature",
    "temperature_range",
    "field",
    "direction",
    "data",
)
# A stopped run may go on with other values of these, since they only set how much more is drawn.
FREE_ON_RESUME = ("the network", "--vectors", "--rounds", "--chains", "--warm-up", "--cutoff")
DIGITS = 10  # that two machines agree on


def _digest(value: Any) -> str:
    def rounded(text: str) -> str:
        return f"{float(text):z.{DIGITS}g}"

    text = json.dumps(value, default=lambda x: x.tolist() if isinstance(x, np.ndarray) else str(x))
    plain = json.loads(text, parse_float=rounded, parse_int=rounded)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def identity_of(
    settings: MeasureSettings, task: Task, run: Run | None, plan: Plan | None
) -> dict[str, str]:
    magnet = task.lattice.to_dict()
    terms = ("sites", "pairs", "couplings", "spins", "anisotropy", "geometry")
    units = task.lattice.laboratory
    found = {
        "the magnet": _digest([settings.is_bulk, *(magnet[x] for x in terms)]),
        "g, the units or the mean field of the magnet": _digest(units and asdict(units)),
        "the network": _digest(run and [run.fingerprint, run.steps]),
        "the observables": _digest(task.wanted),
        "the sample files": _digest([x.identity for x in task.files]),
    }
    if plan is None:
        found["the temperatures or the fields"] = _digest(sorted(task.nodes))
    else:
        names = plan.parameters
        curves = [(x.quantity, x.held, x.x, x.y, x.errors, x.direction) for x in plan.curves]
        # What the flags set for all curves counts under the flags' own names.
        of_all = replace(plan.options, of_curve={})
        of_each = (replace(plan.options.of(x), of_curve={}) for x in plan.curves)
        treatments = [None if x == of_all else x for x in of_each]
        found["the errors, backgrounds or phonons of the curves"] = _digest(treatments)
        found["the measured curves"] = _digest(curves)
        found["the place of the refined names in the magnet"] = _digest(names.linear.stacks)
    values = {name: getattr(settings, name) for name in settings.given()}
    values["method"] = settings.method_name
    values.pop("observables", None)
    for item in fields(settings):
        is_neutral = item.metadata["group"] in NEUTRAL_GROUPS or item.name in COUNTED_ELSEWHERE
        if item.name in values and not is_neutral:
            found[dashed(item.name)] = _digest(values[item.name])
    return found


def for_resuming(identity: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in identity.items() if name not in FREE_ON_RESUME}
