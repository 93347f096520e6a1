"""The results page. Its prose is written in the page, and the stored rows fill in its blanks."""

import re
from pathlib import Path

from ...storage import files
from . import (
    approximation_sections,
    check_sections,
    crystal_sections,
    edge_sections,
    large_sections,
    network_sections,
    paper_sections,
    preset_sections,
    reach_sections,
    refining_sections,
    wilson_sections,
)
from .drawing import draw_twist, draw_wilson
from .sheet import Sheet

PAGE = Path(__file__).resolve().parents[2] / "docs" / "results.md"
BLANK = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end -->)", re.S)
MODULES = (
    check_sections, crystal_sections, edge_sections, large_sections, network_sections,
    paper_sections, preset_sections, reach_sections, refining_sections, wilson_sections,
    approximation_sections,
)  # fmt: skip


def machines(sheet: Sheet) -> None:
    rows = [row for piece in sheet.pieces.values() for row in piece.values()]
    sheet.text(f"Machine: {'; '.join(sorted({row['machine'] for row in rows})) or 'none yet'}.")


def write_page(folder: Path) -> Path:
    """Write `folder`/results.md and its figures, with the numbers of `folder`/data."""
    sheet = Sheet(folder)
    sections = {x.__name__: x for module in MODULES for x in (*module.SECTIONS, machines)}

    def filled(blank: re.Match[str]) -> str:
        sheet.blocks, sheet.versions = [], set()
        sections[blank[2]](sheet)
        if sheet.versions:
            sheet.text(f"*Measured with version {' and '.join(sorted(sheet.versions))}.*")
        return blank[1] + "\n\n".join(sheet.blocks) + "\n\n" + blank[3]

    files.check_writable(folder / "figures" / "twist.png")
    draw_twist(folder / "figures" / "twist.png")
    draw_wilson(folder / "figures" / "wilson.png")
    path = folder / "results.md"
    files.write_bytes(path, BLANK.sub(filled, PAGE.read_text("utf-8")).encode())
    return path
