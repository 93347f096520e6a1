"""Lines of a bond file that are no bonds: a line of counts, or the rows of a matrix."""

import itertools
import logging
import re
from collections import Counter

import numpy as np

from ..errors import LatticeError
from ..magnets.unit_cell import Link
from .text import Row, is_number, numbers

log = logging.getLogger("ncv_torch")


def without_count_line(data: list[Row], name: str) -> list[Row]:
    """Drop the count of sites and bonds that many programs write first, on one line or on two."""
    lead = list(itertools.takewhile(lambda row: len(row.filled) == 1, data[:2])) or data[:1]
    rest = data[len(lead) :]
    cells = [cell for row in lead for cell in row.filled]
    if not rest or len(cells) > 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return data
    pairs = {frozenset(row.cells[:2]) for row in rest}
    sites = set().union(*pairs)
    where = f"{name}, line {lead[0].line}"
    counts = (len(sites), len(rest))
    text = " ".join(cells)
    as_bond = len(lead) == 1 and len(set(cells)) == 2 and frozenset(cells) not in pairs
    if not Counter(map(int, cells)) <= Counter(counts):
        if (
            len(lead) == 1 < len(cells)
            and all(len(row.filled) > 2 for row in rest)
            and len(rest) > 1
            and not (as_bond and set(cells) <= sites)
        ):
            raise LatticeError(
                f"{where}: '{text}' is neither a bond with its J, nor the counts of the "
                f"{counts[0]} sites and {counts[1]} bonds that follow. Is the file cut short?"
            )
        return data
    if as_bond and set(cells) <= sites:
        raise LatticeError(
            f"{where}: '{text}' could count the {counts[0]} sites and {counts[1]} bonds that "
            f"follow, or be a bond between the sites {cells[0]} and {cells[1]}. Start it with # "
            "if it counts them, or put the header 'i j' above it."
        )
    other = " If it is a bond, put the header 'i j' above it." if as_bond else ""
    log.warning(
        "%s: '%s' is read as a count: %d sites and %d bonds follow.%s", where, text, *counts, other
    )
    return rest


def matrix_bonds(rows: list[Row], name: str) -> list[Link] | None:
    """Return the bonds of a square table with zeros on its diagonal,
    which no list of bonds can be.
    """
    labels = [row.cells[0] for row in rows[1:]]
    if len(labels) > 1 and [cell for cell in rows[0].cells if cell] == labels:
        rows = [row._replace(cells=row.cells[1:]) for row in rows[1:]]  # labelled rows and columns
    rows = list(
        itertools.dropwhile(
            lambda row: not all(map(is_number, row.filled)) or len(row.filled) == 1, rows
        )
    )
    size = len(rows)
    if size < 2 or any(len(row.filled) != size for row in rows):
        return None
    if not all(is_number(cell) for row in rows for cell in row.filled):
        return None
    flat = numbers([(row.line, cell) for row in rows for cell in row.filled], "entry", name)
    table = np.array(flat).reshape(size, size)
    upper = np.triu(table)
    lower = np.tril(table).T
    if table.diagonal().any() or not table.any():
        return None
    if upper.any() and lower.any() and not np.array_equal(upper, lower):
        if size < 4:
            return None
        i, j = np.argwhere(upper != lower)[0]
        raise LatticeError(
            f"{name}, line {rows[j].line}: the matrix has {upper[i, j]:g} and {lower[i, j]:g} for "
            "one pair of sites. Make it symmetric."
        )
    if size == 2 and not (upper.any() and lower.any()):
        return None
    log.warning("%s is read as a matrix of couplings, with each pair counted once.", name)
    table = upper if upper.any() else lower
    pairs = zip(*np.triu_indices(size, 1), strict=True)
    # A zero is kept only where it tells of a site that has no bond.
    idle = ~(table + table.T).any(0)
    return [
        Link(int(i), int(j), (), float(table[i, j]), rows[i].line)
        for i, j in pairs
        if table[i, j] or (j == i + 1 and (idle[i] or idle[j]))
    ]
