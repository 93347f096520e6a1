"""How a setting is declared, so that its flag can be made from it."""

import difflib
import math
from collections.abc import Sequence
from dataclasses import field
from numbers import Integral, Real
from typing import Any

from .. import limits
from ..errors import SettingError


def flag(
    group: str,
    kind: type,
    text: str,
    default: Any = None,
    *,
    many: bool = False,
    choices: Sequence[str] = (),
    least: int = 1,
    most: float = math.inf,
    name: str = "",
) -> Any:
    """Declare a setting.

    Whole numbers lie from `least` to `most`, and floats above 0 unless `least` < 0.
    """
    described = {"group": group, "kind": kind, "text": text, "many": many, "choices": choices}
    return field(
        default=default,
        metadata=described | {"least": least, "most": most, "name": name},
    )


def dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if choices and value not in choices:
        nearest = difflib.get_close_matches(str(value), choices, n=1)
        hint = f"Did you mean {nearest[0]}? " if nearest else ""
        raise SettingError(f"{name} has no '{value}'. {hint}Choose from {', '.join(choices)}.")


def checked_value(name: str, value: Any, rule: Any) -> Any:
    check_choice(name, value, rule["choices"])
    if rule["kind"] not in (int, float):
        return value
    if not isinstance(value, Real) or not (isinstance(value, Integral) or math.isfinite(value)):
        raise SettingError(f"{name} must be a finite number, not {value!r}.")
    number: Any = value
    if rule["kind"] is int and (number != int(number) or number < rule["least"]):
        raise SettingError(
            f"{name} must be a whole number from {rule['least']} up, not {number:g}."
        )
    if rule["kind"] is float and rule["least"] > 0 and number < 1e-12:
        raise SettingError(f"{name} must be positive (at least 1e-12), not {number:g}.")
    limits.check(name, abs(number), rule["most"], "Use a smaller value.")
    return rule["kind"](number)
