"""The published rows, as two tables that hold what the results page needs."""

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...reports import csv_file
from ...storage import files
from .workbench import FORMAT, Row

ESTIMATES = "estimates.csv"
OTHERS = "others.jsonl"
OBSERVABLES = ("sign", "order_sign", "energy", "specific_heat", "susceptibility", "magnetization")
NUMBERS = (*csv_file.NUMBERS, "uncorrected_mean", "paper_gain")
# The columns of an estimate's line, each with its place in the row, and in the row's result.
OF_ROW = {
    "version": ("version",), "machine": ("machine",), "seconds": ("seconds",), "seed": ("seed",),
    "lattice": ("lattice", "name"), "sites": ("lattice", "sites"),
    "trained_on": ("training", "lattice"), "trained_at": ("training", "betas"),
    "trained_seconds": ("training", "seconds"),
    "trained_steps": ("training", "steps"), "true_gain": ("true_gain",),
    "rare_share": ("rare_share",),
}  # fmt: skip
OF_RESULT = {"beta": ("beta",), "samples": ("samples",), "net_gain": ("net_gain", "sign")} | {
    f"{name}.{number}": ("observables", name, number) for name in OBSERVABLES for number in NUMBERS
}
TEXTS = ("version", "machine", "lattice", "trained_on")
Rows = dict[str, dict[str, Row]]  # by piece and by name


def _cell(row: Any, place: tuple[str, ...]) -> str:
    for key in place:
        row = (row or {}).get(key)
    return "" if row is None else row if isinstance(row, str) else json.dumps(row)


def _filled(line: dict[str, str], places: Mapping[str, tuple[str, ...]]) -> Row:
    row: Row = {}
    for column, (*path, key) in places.items():
        holder = row
        for step in path:
            holder = holder.setdefault(step, {})
        holder[key] = line[column] if column in TEXTS else json.loads(line.get(column) or "null")
    return row


def read_tables(folder: Path) -> Rows:
    rows: Rows = {}
    if not (folder / ESTIMATES).exists():
        return rows
    for line in csv.DictReader((folder / ESTIMATES).read_text("utf-8").splitlines()):
        row = rows.setdefault(line["piece"], {}).setdefault(line["row"], _filled(line, OF_ROW))
        warnings = [{"code": code} for code in line["warnings"].split()]
        row.setdefault("results", []).append(_filled(line, OF_RESULT) | {"warnings": warnings})
    for other in map(json.loads, (folder / OTHERS).read_text("utf-8").splitlines()):
        rows.setdefault(other["piece"], {})[other["row"]] = other
    return rows


def pack(source: Path, folder: Path) -> None:
    """Put the rows that have finished beneath `source` in the tables of `folder`."""
    rows = read_tables(folder)
    text = io.StringIO()
    others = []
    for path in source.glob("*/*.json"):
        rows.setdefault(path.parent.name, {})[path.stem] = files.read_json(path, FORMAT)
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["piece", "row", *OF_ROW, *OF_RESULT, "warnings"])
    for piece, name in sorted((x, y) for x in rows for y in rows[x]):
        row = rows[piece][name]
        for result in row.get("results", ()):
            cells = [_cell(row, x) for x in OF_ROW.values()] + [
                _cell(result, x) for x in OF_RESULT.values()
            ]
            table.writerow([piece, name, *cells, " ".join(x["code"] for x in result["warnings"])])
        if "results" not in row:
            kept = {key: value for key, value in row.items() if key != "training"}
            others.append(
                json.dumps({"piece": piece, "row": name} | kept, separators=(",", ":")) + "\n"
            )
    files.write_bytes(folder / ESTIMATES, text.getvalue().encode())
    files.write_bytes(folder / OTHERS, "".join(others).encode())
