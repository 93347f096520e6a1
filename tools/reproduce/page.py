"""The results page, generated from the stored rows alone."""

from pathlib import Path

from ...storage import files
from . import (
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

# What has changed since a version, as far as it bears on that version's figures.
SINCE = {
    "0.1.0": ", whose sampler was slower and whose error bars had no allowance for rare strings",
    "0.2.0.dev": ", before the sweep and the loop walks had their present speed",
}


def write_page(folder: Path) -> Path:
    """Draw `folder`/results.md and its figures from `folder`/data."""
    sheet = Sheet(folder)
    rows = [row for piece in sheet.pieces.values() for row in piece.values()]
    machines = "; ".join(sorted({row["machine"] for row in rows})) or "none yet"
    sheet.text(f"""
        # Results

        `./run_all.sh paper` generates this page from the two tables in `data/`, which hold each
        row's seed. Each heading names the piece that makes it, as in
        `./run_all.sh paper tables`. A seed is a checksum of its row's name, so none is picked.
        Machine: {machines}. No GPU was used.

        A **gain** is the variance of the plain ±1 sign over that of the improved estimate, on the
        same fresh samples. It does not count the model's cost; [Performance](performance.md) does.
        **σ** is the distance from exact diagonalization, in error bars. E, C and χ are per site.
    """)
    for section in (
        *preset_sections.SECTIONS,
        *crystal_sections.SECTIONS,
        *refining_sections.SECTIONS,
        *wilson_sections.SECTIONS,
        *large_sections.SECTIONS,
        *reach_sections.SECTIONS,
        *check_sections.SECTIONS,
        *edge_sections.SECTIONS,
        *paper_sections.SECTIONS,
        *network_sections.SECTIONS,
    ):
        sheet.versions.clear()
        section(sheet)
        if versions := [f"{x}{SINCE.get(x, '')}" for x in sorted(sheet.versions)]:
            sheet.text(f"*Measured with version {'; and '.join(versions)}.*")
    draw_twist(folder / "figures" / "twist.png")
    draw_wilson(folder / "figures" / "wilson.png")
    path = folder / "results.md"
    files.write_bytes(path, ("\n\n".join(sheet.blocks) + "\n").encode())
    return path
