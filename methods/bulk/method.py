"""The infinite crystal, as a method."""

import math
from dataclasses import replace

from ...errors import SettingError
from ...magnets.problem import Problem
from ...magnets.tori import Tori
from ...magnets.unit_cell import UnitCell
from ...reports.report import Result
from ..budget import Budget
from ..context import Task
from ..interface import Method
from ..series.network import TensorNetwork
from ..series.ordering import ordering_temperature
from . import reduction
from .findings import columns_of
from .grid import Grid, own_temperature
from .joining import Joining
from .options import BulkOptions
from .results import blank_result, results_of
from .rounds import Outcome, PieceProgress, Rounds
from .sources import SOURCES


def ordering_of(crystal: UnitCell) -> float:
    """Return the temperature below which it may order. A tensor counts with its whole strength."""
    if not crystal.cell:
        return 0.0
    bonds = ((*x[:3], math.copysign(x.strength, x.coupling)) for x in crystal.links)
    network = TensorNetwork(len(crystal.basis), (1,) * len(crystal.cell), bonds)
    return ordering_temperature(network, max(crystal.halves) / 2)


class Bulk(Method):
    """The method of an infinite crystal.

    It takes powders and mean fields itself, inside each round.
    """

    name = "bulk"

    def _parts(self, task: Task) -> list[reduction.Piece]:
        assert task.crystal is not None
        if task.has_pairs:  # They are named by the sites of the user's own cell.
            return [reduction.Piece(task.crystal, 1.0)]
        parts = reduction.distinct_pieces(task.crystal)
        units = task.lattice.laboratory
        if len(parts) > 1 and units and units.mean_field:  # which joins the pieces after all
            return [reduction.Piece(reduction.primitive(task.crystal), 1.0)]
        return parts

    def _piece(self, task: Task, part: reduction.Piece, budget: Budget) -> PieceProgress:
        crystal = part.crystal
        lattice = reduction.stand_in(crystal, task.has_pairs)
        scale = own_temperature(crystal) if crystal.cell else 0.0
        grid = Grid(task.nodes, scale, Problem(task.lattice, 1, 1).zeeman)
        piece_task = Task(lattice, grid.nodes, task.wanted, crystal=crystal)
        sources = [kind(self.context, piece_task, grid, budget) for kind in SOURCES]
        used = [x for x in sources if x.applies()]
        if not used:
            raise SettingError(self._why_not(task))
        used[0].notes += [note for x in sources if x not in used for note in x.notes]
        precision = self.context.options_of(BulkOptions).precision or min(x.precision for x in used)
        names = list(columns_of(blank_result(piece_task, 1.0, 0.0)))
        tori = Tori(crystal) if crystal.cell else None
        known = Joining(piece_task, grid, tori, names, ordering_of(crystal), precision, budget)
        is_replayed = bool(self.context.options_of(BulkOptions).replay)
        return PieceProgress(part.share, used, replace(known, is_replayed=is_replayed))

    def _why_not(self, task: Task) -> str:
        if task.has_pairs:
            return (
                "--size bulk gives correlations and S(q) only for a chain or a ladder, by --method "
                "mps. Use --sites N for those of a torus, with --method auto."
            )
        using = self.context.options_of(BulkOptions).using
        return f"--method {using} cannot serve this infinite crystal. Use --method auto."

    def check(self, task: Task) -> None:
        if self.context.options.run:
            raise SettingError("--size bulk uses several tori, so it takes no run folder.")
        for part in self._parts(task):
            self._piece(task, part, Budget())

    def solve(self, task: Task, budget: Budget) -> tuple[list[Result], Outcome]:
        """Return the results, and how the rounds went."""
        pieces = [self._piece(task, part, budget) for part in self._parts(task)]
        outcome = Rounds(self.context, pieces, budget).run()
        return results_of(task, pieces, outcome), outcome

    def run(self, task: Task, budget: Budget) -> list[Result]:
        return self.solve(task, budget)[0]
