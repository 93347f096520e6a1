"""The blocks of a CIF as tables of text, with the slips of hand-edited files mended."""

import math
import re
from typing import Any

from ..errors import LatticeError

Block = dict[str, list[str]]  # by tag, in lower case and with _ for a dot. "" stands for ? and .
TERM = r"[-+0-9xyzXYZ/.* ]*[xyzXYZ][-+0-9xyzXYZ/.*]*(?: ?[-+] ?[0-9xyzXYZ/.*]+)*"
BARE_OPERATION = re.compile(rf"\s*([0-9]+\s+)?({TERM},{TERM},{TERM}(?:,\s*[-+]?1)?)\s*")
NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))\.?(?:[eEdD](?P<power>[-+]?[0-9]{1,3}))?"
    r"(?:\((?P<bracket>[0-9]*\.?[0-9]+)?\)(?:[eEdD](?P<late_power>[-+]?[0-9]{1,3}))?"
    r"|/(?P<over>[1-9][0-9]?))?"
)


def _mended(lines: list[str]) -> str:
    mended = []
    in_text = False
    for line in lines:
        in_text ^= line.startswith(";")
        if in_text or line.startswith(";"):
            pass
        elif words := re.fullmatch(r"""\s*(_\S+)\s+([^\s'"#_][^"#]*\s[^"#]*[^\s"#])\s*""", line):
            line = line if re.search(r"\s_", words[2]) else f'{words[1]} "{words[2]}"'
        elif len(line) < 80 and (operation := BARE_OPERATION.fullmatch(line)):
            line = f"{operation[1] or ''}'{operation[2].strip()}'"
        elif line.lower().lstrip().startswith("data_"):
            line = "_".join(line.split())
            if len(line.strip()) == 5:
                line += "unnamed"
        mended.append(line.encode("ascii", "replace").decode())
    first = next((x.strip().lower() for x in mended if x.strip()[:1] not in ("", "#")), "")
    lead = "" if first.startswith(("data_", "global_")) else "data_unnamed "
    return lead + "\n".join(mended)  # on the first line, so that the others keep their numbers


def read_blocks(lines: list[str], where: str) -> list[tuple[str, Block]]:
    from gemmi import cif  # not before it is needed, so that --help stays quick

    try:
        document = cif.read_string(_mended(lines), check_level=0)
    except (ValueError, RuntimeError) as error:
        raise LatticeError(f"{where} is not a CIF: {error}") from error
    blocks = []
    for block in document:
        columns: Block = {}
        for item in block:
            pair: Any = item.pair
            if pair:
                columns[pair[0]] = [pair[1]]
            elif item.loop:
                tags = item.loop.tags
                values = item.loop.values
                columns |= {tag: values[k :: len(tags)] for k, tag in enumerate(tags)}
        plain = {
            tag.lower().replace(".", "_"): [cif.as_string(x).strip() for x in values]
            for tag, values in columns.items()
        }
        blocks.append((block.name, plain))
    return blocks


def column(block: Block, *tags: str) -> list[str]:
    """Return the column of the first of these tags that has any value."""
    return next((block[tag] for tag in tags if any(block.get(tag, ()))), [])


def text(block: Block, *tags: str) -> str:
    return next(iter(column(block, *tags)), "")


def number(cell: str) -> float | None:
    """Read a number less its uncertainty, as in 8.4337(3). A fraction will do too."""
    found = NUMBER.fullmatch(cell)
    if not found:
        return None
    value = float(f"{found['digits']}e{found['power'] or found['late_power'] or 0}")
    return value / int(found["over"] or 1) if math.isfinite(value) else None


def uncertainty(cell: str) -> float:
    """Return the standard uncertainty that a number has in brackets, or zero."""
    found = NUMBER.fullmatch(cell)
    if not (found and found["bracket"]):
        return 0.0
    power = int(found["power"] or found["late_power"] or 0)
    if "." not in found["bracket"]:  # It counts units of the last digit.
        power -= len(found["digits"].partition(".")[2])
    return float(f"{found['bracket']}e{power}")
