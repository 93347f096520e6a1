"""The magnetic sites of a CIF, with their cell."""

from pathlib import Path

from ..errors import LatticeError
from ..lattices.lattice import Vectors
from .text import lines_of, nearest, read_file


def read_cif(
    path: Path, element: str, where: str
) -> tuple[Vectors, list[tuple[str, tuple[float, ...]]]]:
    """The cell's vectors in angstroms, and each site's label and position, with the
    symmetry applied.
    """
    import gemmi  # not before it is needed, so that --help stays quick

    text = "\n".join(lines_of(read_file(path), path.name))
    try:
        found = [gemmi.make_small_structure_from_block(x) for x in gemmi.cif.read_string(text)]
    except (ValueError, RuntimeError) as error:
        raise LatticeError(f"{where}: {path.name} is not a CIF: {error}") from error
    structures = [x for x in found if len(x.sites) and x.cell.is_crystal()]
    if len(structures) != 1:
        raise LatticeError(
            f"{where}: {path.name} must hold one cell with its atoms, and has {len(structures)}."
        )
    [structure] = structures
    if structure.spacegroup is None and not structure.symops:
        raise LatticeError(
            f"{where}: {path.name} has no space group that can be read. Add its symmetry "
            "operations, or 'P 1'."
        )
    elements = sorted({site.element.name for site in structure.sites})
    if element.capitalize() not in elements:
        raise LatticeError(
            f"{where}: {path.name} has no {element}. {nearest(element, elements)} It has "
            f"{', '.join(elements)}."
        )
    sites = [
        x for x in structure.get_all_unit_cell_sites() if x.element.name == element.capitalize()
    ]
    for site in sites:
        if abs(site.occ - 1) > 1e-3:
            raise LatticeError(
                f"{where}: the site {site.label} of {path.name} has the partial occupancy "
                f"{site.occ:g}, "
                "and disorder is not supported. Give the ideal structure."
            )
    placed = [(x.label, tuple(round(k % 1, 6) % 1 for k in x.fract.tolist())) for x in sites]
    cell = tuple(zip(*structure.cell.orth.mat.tolist(), strict=True))
    return cell, sorted(placed, key=lambda site: (site[0], site[1][::-1]))
