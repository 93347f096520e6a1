"""A rough model that runs of the true one correct, which is called output space mapping.

The defect is the true curve less the rough one. It is known at the centre of each patch, and from
nearby runs so are its slopes. Near the centre, the corrected model then has the true values and
the true slopes. Far from it, it keeps the shape of the rough one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...magnets.anisotropy import Mask
from ...magnets.units import CHI_A_MOMENT
from ...readers.curve import Curve
from ..data import Data
from ..sample import in_its_unit
from .interface import Forward, InField, Response, between_fields
from .table import Tabulated

UNKNOWN = 0.2  # the error of the rough model where no run corrects it, over the curve's height
STRAIGHT = 12.0  # the steps of a difference for which the defect follows its slope
BEYOND = 1.5  # the factor past the runs' strongest field, up to which the rough model is solved
NOISE_LENGTH = 0.2  # in ln T, about one node, since each node has chains of its own


@dataclass(frozen=True, eq=False)
class TrueRun:
    values: Tensor  # [k], of the refined names
    tables: Sequence[Tabulated]  # one for each curve


class Patch(NamedTuple):
    """Each of the `moved` runs differs from the `base` in one name, and in nothing else."""

    centre: TrueRun
    base: TrueRun | None = None
    moved: Sequence[TrueRun] = ()

    def with_slopes(self, base: TrueRun, moved: Sequence[TrueRun]) -> "Patch":
        """Keep the nodes that have a slope by every name.

        With only some of its slopes right, a point would seem to tell the names apart.
        """
        kept = [
            np.all([table.is_known, *(table.is_comparable(x.tables[k]) for x in moved)], 0)
            for k, table in enumerate(base.tables)
        ]

        def trimmed(run: TrueRun) -> TrueRun:
            return TrueRun(run.values, list(map(Tabulated.only_at, run.tables, kept)))

        return Patch(self.centre, trimmed(base), list(map(trimmed, moved)))


class Corrected(Forward):
    """Each set of couplings takes the patch whose centre is nearest, in units of the `scales`.

    With no `rough` model it is the first run itself. Its errors are the largest of all patches.
    If it `is_soft`, it reaches every point.
    """

    def __init__(
        self, rough: Forward | None, patches: Sequence[Patch], scales: Tensor, is_soft: bool = False
    ) -> None:
        self.rough = rough
        self.patches = patches
        self.scales = scales
        self.is_soft = is_soft
        tables = [x for patch in patches for x in patch.centre.tables]
        self.strongest = BEYOND * max(float(x.fields[-1]) for x in tables)
        self.seconds = 1e-3 + (rough.seconds if rough else 0.0)
        if any(x.is_noisy for x in tables):
            self.error_length = NOISE_LENGTH
        self._responses: dict[TrueRun, Response] = {}
        self._defects: dict[tuple[TrueRun, Data], InField] = {}

    def _rough_at(self, run: TrueRun, data: Data) -> InField:
        if self.rough is None:
            return lambda fields: 0 * fields
        if run not in self._responses:
            self._responses[run] = self.rough.response(run.values[None, None], self.strongest)
        return self._responses[run](data)

    def _new_defect(self, run: TrueRun, data: Data) -> InField:
        table = run.tables[data.number]
        rough = self._rough_at(run, data)
        nodes = table.fields
        true = table.at_nodes(data)[None, None]
        lost = table.lost(data)
        if table.is_isotherm:  # A small torus has steps in M(B), which no interpolation follows.
            return lambda x: between_fields(true, nodes, x) - rough(x.clamp(max=nodes[-1])) + lost
        at_nodes = [rough(x.expand(1, 1, len(data.x))) for x in nodes]
        defect = true - torch.stack(at_nodes, -1) + lost[:, None]
        if len(nodes) != 2:
            return lambda x: between_fields(defect, nodes, x)
        slope = defect[..., 1] - defect[..., 0]
        return lambda x: defect[..., 0] + slope * _steps(x - nodes[0], nodes[1] - nodes[0])

    def defect(self, run: TrueRun, data: Data) -> InField:
        """Return the defect as a function of the fields, with NaN where the run has no value."""
        if (run, data) not in self._defects:
            self._defects[run, data] = self._new_defect(run, data)
        return self._defects[run, data]

    def _correction(self, patch: Patch, values: Tensor, data: Data, fields: Tensor) -> Tensor:
        found = self.defect(patch.centre, data)(fields).nan_to_num()
        if patch.base is None:
            return found
        base = self.defect(patch.base, data)(fields)
        for run in patch.moved:
            step = run.values - patch.base.values
            name = int(step.abs().argmax())
            change = (self.defect(run, data)(fields) - base).nan_to_num()
            found = found + change * _steps(values - patch.centre.values, step[name])[..., [name]]
        return found

    def response(self, values: Tensor, strongest: float) -> Response:
        apart = [((values[:, 0] - x.centre.values) / self.scales).norm(dim=1) for x in self.patches]
        nearest = torch.stack(apart).argmin(0)
        rough = self.rough.response(values, self.strongest) if self.rough else None

        def along(data: Data) -> InField:
            bare = rough(data) if rough else None

            def in_field(fields: Tensor) -> Tensor:
                parts = [self._correction(x, values, data, fields) for x in self.patches]
                correction = torch.stack(parts)[nearest, torch.arange(len(values))]
                return correction + bare(fields) if bare else correction

            return in_field

        return along

    def reached(self, number: int, curve: Curve) -> Mask:
        """Tell for each point whether the first patch has its value, and its slopes if any."""
        runs = [x for x in (self.patches[0].centre, self.patches[0].base) if x]
        is_reached = np.all([x.tables[number].reaches(curve.x) for x in runs], 0)
        return np.asarray(is_reached | self.is_soft)

    def errors(self, values: Tensor, data: Data) -> Tensor:
        errors = torch.stack([x.centre.tables[data.number].error(data) for x in self.patches])
        errors = (errors if self.is_soft else errors.where(errors.isfinite(), errors[0])).amax(0)
        return errors.where(errors.isfinite(), unknown_error(data))


class Doubted(Forward):
    """The rough model itself, whose errors are its defects at the first centre of a `corrected`."""

    def __init__(self, rough: Forward, corrected: Corrected) -> None:
        self.rough = rough
        self.corrected = corrected
        self.seconds = rough.seconds

    def response(self, values: Tensor, strongest: float) -> Response:
        return self.rough.response(values, strongest)

    def errors(self, values: Tensor, data: Data) -> Tensor:
        defect = self.corrected.defect(self.corrected.patches[0].centre, data)
        size = defect(data.fields.abs()[None, None])[0, 0].nan_to_num()
        return size.hypot(self.corrected.errors(values, data)).minimum(unknown_error(data))


def unknown_error(data: Data) -> Tensor:
    """Return the share `UNKNOWN` of a curve, in the unit of a response."""
    if data.curve.quantity == "C":
        return UNKNOWN * data.size
    return UNKNOWN * data.size / in_its_unit(data, CHI_A_MOMENT + 0 * data.x).abs().clamp(min=1e-9)


def _steps(distance: Tensor, step: Tensor) -> Tensor:
    return (distance / step).clamp(-STRAIGHT, STRAIGHT)
