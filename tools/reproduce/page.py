"""The pages of results. Their prose is written by hand, and stored rows fill in their blanks."""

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
from .pieces import ONLY_BY_NAME
from .sheet import Sheet

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = ("paper.md", "results.md")
BLANK = re.compile(r"(<!-- begin (\w+) -->\n).*?(<!-- end -->)", re.S)
MODULES = (
    check_sections, crystal_sections, edge_sections, large_sections, network_sections,
    paper_sections, preset_sections, reach_sections, refining_sections, wilson_sections,
    approximation_sections,
)  # fmt: skip


def total_time(sheet: Sheet) -> None:
    rows = [y for name, x in sheet.pieces.items() if name != ONLY_BY_NAME for y in x.values()]
    hours = sum(row["seconds"] for row in rows) / 3600
    sheet.text(f"Together, the {len(rows)} stored rows took {hours:.1f} core-hours.")


def write_pages(folder: Path) -> list[Path]:
    """Write the pages and their figures into `folder`, with the numbers of `folder`/data."""
    sheet = Sheet(folder)
    sections = {x.__name__: x for module in MODULES for x in (*module.SECTIONS, total_time)}

    def filled(blank: re.Match[str]) -> str:
        sheet.blocks = []
        sections[blank[2]](sheet)
        return blank[1] + "\n\n".join(sheet.blocks) + "\n" + blank[3]

    draw_twist(folder / "figures" / "twist.png")
    draw_wilson(folder / "figures" / "wilson.png")
    for name in PAGES:
        files.write_bytes(
            folder / name, BLANK.sub(filled, (DOCS / name).read_text("utf-8")).encode()
        )
    return [folder / name for name in PAGES]
