"""The parts of the results page about tensors in the chains."""

from .sheet import Sheet, gain, sigma, trained, value, warned
from .wilson import CASES, CLUSTERS


def xxz_transformer(sheet: Sheet) -> None:
    lines: list[list[object]] = []
    for name, (_, beta) in CLUSTERS.items():
        lines.append([name, beta])
        if row := sheet.rows("xxz_transformer").get(name):
            energy = value(row, "energy")
            lines[-1] += [trained(row), value(row, "sign"), gain(row, "sign"), energy]
            lines[-1] += [gain(row, "energy"), sigma(energy)]
    sheet.table(["Cluster", "β", "Training", "⟨s⟩", "Gain of ⟨s⟩", "E", "Gain of E", "σ"], lines)


def wilson(sheet: Sheet) -> None:
    lines: list[list[object]] = []
    for name, (_, title, flags) in CASES.items():
        lines.append([title, flags.get("direction", "z"), flags["temperature"], flags["minutes"]])
        if row := sheet.rows("wilson").get(name):
            found = [value(row, x) for x in ("sign", "energy", "susceptibility")]
            lines[-1] += [row["lattice"]["sites"], *found, warned(row)]
    sheet.table(
        ["Magnet", "Direction", "T", "Minutes", "Sites", "⟨s⟩", "E", "χ", "Warnings"], lines
    )


SECTIONS = (xxz_transformer, wilson)
