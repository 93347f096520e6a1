"""The command line's parser, made from the settings."""

import argparse
from dataclasses import fields
from typing import Any, NoReturn

from ..errors import SettingError
from .flags import dashed
from .settings.shared import Settings

GROUPS = {
    "magnet": "To describe the magnet",
    "conditions": "To choose temperatures, fields and observables",
    "fit": "To fit measured curves",
    "method": "To choose a method",
    "network": "To choose the network",
    "budget": "To limit the time or the error",
    "output": "To keep the results",
    "long runs": "To stop, resume and merge long runs",
    "computer": "To choose the device and the seed",
    "training": "To tune the training",
    "chains": "To tune the Markov chains",
    "estimator": "To tune the estimator",
    "ablations": "To remove parts of the transformer",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{message}. See --help.")


def number(text: str) -> float:
    """Parse a number. Whole numbers stay exact, and may be written as 1e6."""
    return int(text) if text.isdecimal() else float(text)


def make_parser(kind: type[Settings]) -> Parser:
    examples = (f"  # {purpose}\n  %(prog)s {flags}" for purpose, flags in kind.EXAMPLES.items())
    parser = Parser(
        description="\n\n".join([str(kind.__doc__), *examples]),
        usage="%(prog)s [options]",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    groups = {name: parser.add_argument_group(title) for name, title in GROUPS.items()}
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
