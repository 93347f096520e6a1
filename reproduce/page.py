"""The results page, generated from the stored rows alone."""

from pathlib import Path

from ..storage import files
from . import check_sections, large_sections, network_sections, paper_sections, reach_sections
from .sheet import Sheet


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
        *large_sections.SECTIONS,
        *reach_sections.SECTIONS,
        *check_sections.SECTIONS,
        *paper_sections.SECTIONS,
        *network_sections.SECTIONS,
    ):
        section(sheet)
    path = folder / "results.md"
    files.write_bytes(path, ("\n\n".join(sheet.blocks) + "\n").encode())
    return path
