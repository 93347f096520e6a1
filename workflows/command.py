"""What the two commands share: flags made from the settings, and the exit status."""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, NoReturn, TypeVar

from ncv_torch.errors import SettingError, UserError
from ncv_torch.workflows.settings import Settings, dashed

S = TypeVar("S", bound=Settings)
GROUPS = (
    "physics",
    "network",
    "training",
    "length of the run",
    "estimator",
    "output",
    "sampler",
    "system",
    "transformer ablations",
)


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


def run_command(kind: type[S], work: Callable[[S], str], arguments: Sequence[str] | None) -> int:
    """Parse, work and print. A user's mistake gives one message and status 2."""
    first = os.environ.get("RANK", "0") == "0"
    log, handler = logging.getLogger("ncv_torch"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    handler.setLevel(logging.WARNING if first else logging.CRITICAL)
    log.addHandler(handler)
    try:
        text = work(kind(**vars(make_parser(kind).parse_args(arguments))))
    except UserError as error:
        if first:
            print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped at once. The last checkpoint, if any, is whole.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
    if first:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    return 0
