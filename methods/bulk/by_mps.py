"""The matrix product state, as a source whose rounds raise its bond dimension."""

import math
from dataclasses import replace

import numpy as np

from ...errors import SettingError
from ...magnets.anisotropy import Array
from ..context import Context
from ..mps.blocks import MOST_STATES, Blocks, two_blocks
from ..mps.method import Mps, MpsOptions, pair_bytes
from . import finite_size
from .findings import Finding
from .finite_size import Values
from .joining import BARE, Joining
from .options import Step
from .source import OBLIQUE, Offer, Source

FIRST = 8  # the first bond dimension
GROWTH = 1.5  # the factor from each bond dimension to the next
MOST_BYTES = 1e8  # of one pair of tensors, which keeps the whole command under 1 GB
NEIGHBOURHOOD = 0.35  # in ln T. A change may pass through zero, so the largest within this counts
# Two rounds may agree by luck, so an error is at least a share of the change before. That share
# is 0.1 if the change was tiny, and 0.8 if it was 1% of the value, where convergence is irregular.
EARLIER_SHARES = ((0.0, 0.01), (0.1, 0.8))
LOOSEST = 0.1  # the share of a value past which its change no longer bounds its error
SMALL_BESIDE_PEAK = 0.005
# Schmidt values below 1e-7 are lost in every round alike. On free fermions that moved a value by up
# to these shares of itself, and of its peak.
FLOORS = (3e-6, 3e-7)


class ByMps(Source):
    name = Mps.name
    is_named = True
    priority = 20.0  # Twice its work cuts every error several times, where noise falls by 1.4.
    precision = 1e-4

    def applies(self) -> bool:
        is_named = self.options.using == self.name
        if not self.crystal.cell or not (is_named or self.options.using == "auto"):
            return False
        if len(self.crystal.cell) > 1:
            if is_named:
                raise SettingError(
                    f"--method mps takes chains and ladders, and {self.crystal.name} extends in "
                    f"{len(self.crystal.cell)} directions. Use --method auto."
                )
            return False
        if two_blocks(self.crystal) is None:
            cause = (
                "This chain is too wide for the matrix product state: two neighbouring blocks "
                f"would have over {MOST_STATES} states."
            )
            if is_named:
                raise SettingError(f"{cause} Use --method auto.")
            self.notes.append(cause)
            return False
        return is_named or not self.budget.samples

    def _bond_dimensions(self) -> list[int]:
        """Return the bond dimension of each round. A fixed one follows two smaller ones."""
        if fixed := self.context.options_of(MpsOptions).bond_dimension:
            return sorted({max(round(fixed / GROWTH**k), 2) for k in range(3)})
        blocks = Blocks.of(self.crystal, self.task.probed)
        ladder = (round(FIRST * GROWTH**k) for k in range(-1, 16))
        return [x for x in ladder if pair_bytes(blocks, x) <= MOST_BYTES]

    def offer(self, known: Joining) -> Offer | None:
        ladder = self._bond_dimensions()
        if len(self.done) >= len(ladder):
            return None
        chi = [x.extra["chi"] for done in self.done[-1:] for x in done.findings]
        options = MpsOptions(ladder[len(self.done)], max(chi, default=0.0))
        task = self.task.along(OBLIQUE) if self.task.lattice.is_powder else self.task
        work = self.repeats(self.task) * Mps(self.context.with_options(options)).seconds(task)
        is_fixed = self.context.options_of(MpsOptions).bond_dimension
        serves = known.looseness + self.grid.is_needed * bool(is_fixed)
        return Offer({"options": (options.bond_dimension, options.largest_chi)}, work, serves)

    @property
    def is_owed(self) -> bool:
        is_fixed = self.context.options_of(MpsOptions).bond_dimension
        # With --method mps nothing else gives a value, and the first errors take three rounds.
        is_alone = self.options.using == self.name
        return len(self.done) < (len(self._bond_dimensions()) if is_fixed else 3 * is_alone)

    def essential(self) -> list[Step]:
        return super().essential()[-1:]

    def run(self, step: Step, context: Context) -> list[Finding]:
        options = MpsOptions(*step["options"])
        results = self.solve(Mps, context.with_options(options), self.task)
        detail = f"with the bond dimension {options.bond_dimension}"
        bare = Finding.of("crystal", self.grid, results, detail=detail)
        if not results or self.options.replay:  # A replay gives slopes, which need no errors.
            return [bare]
        earlier = [x.extra["means"] for done in self.done[-2:] for x in done.findings]
        means = {name: x[0].tolist() for name, x in bare.columns.items()}
        columns = dict.fromkeys(means, np.full((2, len(self.grid.nodes)), math.nan))
        if len(earlier) > 1:
            changes = {
                name: self._change(np.array(x), [y[name] for y in earlier])
                for name, x in means.items()
            }
            columns = {name: self._judged(name, np.array(x), changes) for name, x in means.items()}
        chi = np.nan_to_num(means.get("susceptibility", [0.0])).max()
        return [replace(bare, columns=columns, extra={"means": means, "chi": float(chi)})]

    def _change(self, mean: Array, earlier: list[list[float]]) -> Array:
        """Return the largest change near each node, from the two `earlier` rounds."""
        first, second = np.array(earlier)
        earlier_change = abs(second - first)
        relative = earlier_change / abs(mean).clip(1e-300)
        change = np.maximum(
            abs(mean - second), np.interp(relative, *EARLIER_SHARES) * earlier_change
        )
        nearby = change.copy()
        for line in self.grid.lines:
            places = np.log(self.grid.betas[line])
            is_near = abs(places[:, None] - places) <= NEIGHBOURHOOD
            is_near[1:, :-1] |= np.eye(len(line) - 1, dtype=bool)
            # Where a value grows steeply, a colder change counts only in proportion.
            sizes = abs(mean[line]).clip(1e-300)
            share = np.where(places > places[:, None], (sizes[:, None] / sizes).clip(0, 1), 1)
            nearby[line] = np.nan_to_num(change[line] * is_near * share).max(1) + 0 * change[line]
        return nearby

    def _judged(self, name: str, mean: Array, changes: dict[str, Array]) -> Array:
        """Return the means with their errors, and NaN where those are too large to be trusted."""
        error = changes[name]
        if BARE.get(name, name) == "specific_heat":
            # C is a slope of E. While E still moves, rounds that agree on C do so by accident.
            units = self.task.lattice.laboratory
            factor = units.molar("specific_heat") if units and name in BARE else 1.0
            error = np.maximum(error, factor * self.grid.betas * changes["energy"] / 2)
        values = Values(mean, error, 0 * mean)
        error = np.hypot(error, finite_size.allowed_error(values, self.grid.lines, *FLOORS))
        allowed = finite_size.allowed_error(values, self.grid.lines, LOOSEST, SMALL_BESIDE_PEAK)
        return np.where(error <= allowed + 1e-9, [mean, error], math.nan)
