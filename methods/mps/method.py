"""One cooling of an infinite chain, at one bond dimension.

The time step, the grid of temperatures and the step in the field all shrink as the bond dimension
grows. So the change from one round to the next holds every error, and `bulk/by_mps.py` takes it.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from ...analysis.observables import assemble
from ...analysis.value import Estimate
from ...magnets.anisotropy import Array
from ...magnets.problem import Problem
from ...magnets.symmetry import pair_orbits
from ...reports.record import Record
from ...reports.report import Result
from ..budget import Budget
from ..context import Task
from ..interface import Method
from .blocks import Blocks
from .cooling import Cooling
from .pairs import pair_values

# At the bond dimension 16: the step in beta times the width of a pair's spectrum, the spacing of
# the grid in ln beta, and the step in the field times the largest moment over T. They were set so
# that on the Heisenberg chain none of their errors outweighs that of the truncation.
TIME_STEP = 2.0
SPACING = 0.3
FIELD_STEP = 0.1
SPLINE_DEGREE = 5
COLDEST = 4000.0  # beta times the width. The steps to a colder point would take too long
BATCH_BYTES = 1e8  # of the pairs of one batch of fields. A gate holds about five such arrays
CACHE_BYTES = 2e6  # the same on a CPU, where a larger batch is slower
ROUNDING = 1e-9  # of a value, which is all that a single cooling can claim
FIRST_BETAS = (0.02, 0.5)  # over the width, between which the first point of the grid lies


@dataclass(frozen=True)
class MpsOptions:
    bond_dimension: int | None = None  # None lets the rounds raise it
    # The largest chi that an earlier round has found, in the unit of the couplings. A ferromagnet
    # saturates in a field far below its temperature, so that limits the step in the field too.
    largest_chi: float = 0.0


def fineness(bond_dimension: int) -> float:
    """Return the factor by which the errors of fourth order get shorter steps than at D = 16."""
    return math.sqrt(bond_dimension / 16)


def pair_bytes(blocks: Blocks, bond_dimension: int) -> float:
    return (
        8.0 * (bond_dimension * math.prod(blocks.dimensions)) ** 2 * (2 - blocks.anisotropy.is_real)
    )


class CoolingPlan:
    """The fields of the batch, and the temperatures at which they are measured."""

    def __init__(self, task: Task, options: MpsOptions, device: torch.device) -> None:
        assert task.crystal is not None
        self.task = task
        self.most = options.bond_dimension or 16
        self.blocks = Blocks.of(task.crystal, task.probed)
        self.fields = sorted({field for _, field in task.nodes})
        probes = len(self.blocks.anisotropy.probes[0])
        applied = np.outer(
            [Problem(task.lattice, 1, x).zeeman for x in self.fields], np.eye(probes)[-1]
        )
        self.width = Cooling(self.blocks, applied[[0, -1]], device).width
        hottest = min(beta for beta, _ in task.nodes)
        self.coldest = min(max(beta for beta, _ in task.nodes), COLDEST / self.width)
        spacing = SPACING / fineness(self.most)
        # The spline needs points beyond both ends. Far above the width it is a straight line.
        lowest, highest = (x / self.width for x in FIRST_BETAS)
        first = max(min(hottest, highest), lowest) * math.exp(-spacing)
        first = min(first, self.coldest * math.exp(-SPLINE_DEGREE * spacing))
        count = math.ceil(math.log(self.coldest / first) / spacing) + 2
        self.betas = self.coldest * np.exp(spacing * (np.arange(count) + 2 - count))

        # Each probe's chi is a central difference. In no field, time reversal gives one half of it.
        spin = max(task.lattice.halves) / 2
        limit = min(
            1 / (2 * spin * self.coldest), self.width, spin / max(options.largest_chi, 1e-300) / 4
        )
        self.step = FIELD_STEP / fineness(self.most) ** 2 * limit
        self.has_chi = "susceptibility" in task.wanted
        self.strengths: list[Array] = []
        self.rows: list[list[int]] = []  # of each field: those of the batch
        for centre in applied:
            moves = np.zeros((1, probes))
            is_odd = centre.any() or task.lattice.has_static_field
            if self.has_chi:
                moves = np.r_[np.eye(probes), -np.eye(probes)][: None if is_odd else probes]
                moves = np.r_[moves, 0 * moves[:1]] if task.has_pairs else moves
            self.rows.append(list(range(len(self.strengths), len(self.strengths) + len(moves))))
            self.strengths += list(centre + self.step * moves)

    @property
    def gates(self) -> float:
        steps = np.ceil(
            np.diff(self.betas, prepend=0) * self.width * fineness(self.most) / TIME_STEP
        )
        return float((8 * steps + 1).sum())

    @property
    def work(self) -> float:
        """Return the rough seconds of a round on a CPU core.

        The figures were fitted to chains and ladders.
        """
        side = self.most * math.prod(self.blocks.dimensions)
        flops = side**2 * (8 * self.most + 2 * side / self.most + 60) + 60 * self.most**3
        each = 4e-11 * flops * (1 if self.blocks.anisotropy.is_real else 3) + 1e-7 * self.most**2
        return (self.gates + 8 * len(self.betas)) * (3e-4 + len(self.strengths) * each)


class Mps(Method):
    """One cooling has no error bars, so it is not among the methods that a user can name."""

    name = "mps"
    is_general = False

    def _plan(self, task: Task) -> CoolingPlan:
        return CoolingPlan(task, self.context.options_of(MpsOptions), self.context.ranks.device)

    def seconds(self, task: Task) -> float:
        return self._plan(task).work

    def run(self, task: Task, budget: Budget) -> list[Result]:
        stop = self.context.stop
        results = self.context.ranks.on_first(lambda: stop.attempt(lambda: self._solve(task)))
        stop.cut_short = results is None
        return results or []

    @torch.inference_mode()
    def _table(self, plan: CoolingPlan) -> Array:
        """Return ln Z, E, the probes and any pairs, as [rows of the batch, betas, columns]."""
        device = self.context.ranks.device
        room = CACHE_BYTES if device.type == "cpu" else BATCH_BYTES
        size = 1 if plan.task.has_pairs else max(int(room / pair_bytes(plan.blocks, plan.most)), 1)
        parts = []
        for start in range(0, len(plan.strengths), size):
            cooling = Cooling(plan.blocks, np.array(plan.strengths[start : start + size]), device)
            cooling.width = plan.width  # All fields take the same steps, whose errors then cancel.
            rows = []
            for ends in cooling.stops(
                plan.betas.tolist(), plan.most, TIME_STEP / fineness(plan.most)
            ):
                row = cooling.means(ends).cpu().numpy()
                if plan.task.has_pairs:
                    row = np.c_[row, pair_values(plan.blocks, ends, plan.task.lattice)[None]]
                rows.append(row)
            parts.append(np.stack(rows, 1))
        return np.concatenate(parts)

    def _solve(self, task: Task) -> list[Result]:
        plan = self._plan(task)
        table = self._table(plan)
        found = {}
        for field, rows in zip(plan.fields, plan.rows, strict=True):
            betas = [beta for beta, x in task.nodes if x == field]
            curves = _curves(
                plan, table[rows], bool(field) or task.lattice.has_static_field, np.array(betas)
            )
            for k, beta in enumerate(betas):
                problem = Problem(task.lattice, beta, field)
                found[beta, field] = self._result(
                    problem, task, {name: x[k] for name, x in curves.items()}
                )
        return [found[x] for x in task.nodes]

    def _result(self, problem: Problem, task: Task, values: dict[str, Array]) -> Result:
        def estimate(x: float) -> Estimate:
            return (
                Estimate(x, ROUNDING * abs(x), uncorrected_mean=x)
                if math.isfinite(x)
                else Estimate()
            )

        known = {name: list(map(estimate, np.ravel(x).tolist())) for name, x in values.items()}
        found = assemble(
            problem, task.wanted, defaultdict(lambda: [Estimate()], known).__getitem__, None
        )
        record = Record(problem.beta, estimator=None, field=problem.field, method=self.name)
        return Result(record, found.scalars, found.correlation, found.structure_factor, [], {})


def _curves(plan: CoolingPlan, table: Array, in_field: bool, betas: Array) -> dict[str, Array]:
    """Return the observables of one field at the `betas`, from its rows of the table."""
    from scipy.interpolate import make_interp_spline

    def at_betas(values: Array, derivative: int = 0) -> Array:
        """Interpolate in ln beta, up to the first unknown value. Far hotter points are left out."""
        count = int(np.isfinite(values).reshape(len(values), -1).all(1).cumprod().sum())
        if count <= SPLINE_DEGREE:
            return np.full((len(betas), *values.shape[1:]), math.nan)
        spline = make_interp_spline(np.log(plan.betas[:count]), values[:count], SPLINE_DEGREE)
        found = spline(np.log(betas), derivative, extrapolate=False)
        return np.asarray(np.where((betas <= plan.coldest * (1 + 1e-9)), found.T, math.nan).T)

    probes = len(plan.blocks.anisotropy.probes[0])
    centre = table[-1] if plan.task.has_pairs else table.mean(0)
    log_z = centre[:, 0]
    energy = centre[:, 1]
    moments = centre[:, 2 : 2 + probes] * in_field
    found = {
        "energy": at_betas(energy),
        "specific_heat": -betas * at_betas(energy, 1),
        "entropy": at_betas(log_z + plan.betas * energy),
    }
    for name, probe in (("", 0), ("moment_", probes - 1)):
        found[f"{name}magnetization"] = at_betas(moments[:, probe])
        if plan.has_chi:
            lower = table[probes + probe, :, 2 + probe] if in_field else -table[probe, :, 2 + probe]
            chi = (table[probe, :, 2 + probe] - lower) / (2 * plan.step)
            scale = abs(chi[0]) + 1e-300  # That of a ferromagnet spans many decades.
            found[f"{name}susceptibility"] = scale * np.sinh(at_betas(np.arcsinh(chi / scale)))
    if plan.task.has_pairs:
        components = 1 if in_field or plan.task.lattice.anisotropy else 3
        orbits = int(pair_orbits(plan.task.lattice)[1].max()) + 1
        pairs = components * centre[:, 2 + probes :]
        found["correlation"] = at_betas(pairs[:, :orbits])
        found["structure_factor"] = at_betas(pairs[:, orbits:])
    return found
