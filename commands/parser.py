"""The command line's parser, made from the settings."""

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from ..errors import SettingError
from .flags import dashed
from .settings.shared import Settings

GROUPS = (
    "physics", "method", "measured data", "network", "training", "length of the run", "estimator",
    "output", "sampler", "system", "transformer ablations",
)  # fmt: skip


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{message}. See --help.")


def number(text: str) -> float:
    """Whole numbers stay exact, and may be written as 1e6."""
    return int(text) if text.isdecimal() else float(text)


def make_parser(kind: type[Settings]) -> Parser:
    parser = Parser(description=kind.__doc__, usage="%(prog)s [options]", allow_abbrev=False)
    groups = {name: parser.add_argument_group(name) for name in GROUPS}
    for setting in fields(kind):
        rule = setting.metadata
        options: dict[str, Any] = {"help": rule["text"], "default": setting.default}
        if rule["group"] == "positional":
            parser.add_argument(setting.name, nargs="?", metavar=setting.name.upper(), **options)
            parser.usage = f"%(prog)s [{setting.name.upper()}] [options]"
            continue
        if rule["kind"] is bool:
            options["action"] = "store_true"
        else:
            choices = "{" + ",".join(rule["choices"]) + "}" if rule["choices"] else None
            options |= {"metavar": rule["name"] or choices, "nargs": "+" if rule["many"] else None}
            options["type"] = str if rule["kind"] is str else number
            if setting.default and setting.default != "default":
                options["help"] += f" (default: {setting.default})"
        groups[rule["group"]].add_argument(dashed(setting.name), **options)
    return parser
