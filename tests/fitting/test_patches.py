"""The slopes that runs at nearby couplings give to the corrected model."""

import pytest
import torch

from ncv_torch.analysis.value import Estimate
from ncv_torch.fitting.forward.corrected import Corrected, Patch, TrueRun
from ncv_torch.fitting.forward.grids import TableGrid
from ncv_torch.fitting.forward.table import Tabulated
from ncv_torch.readers.curve import Curve
from ncv_torch.reports.record import Record
from ncv_torch.reports.report import Result

TEMPERATURES = (80.0, 40.0, 20.0, 10.0)
CURVE = Curve("made up", "chi", list(TEMPERATURES), [1.0, 3.0, 9.0, 30.0], None, None)


def run(couplings, coldest):
    values = [*(Estimate(x, 0.01 * x) for x in CURVE.y[:-1]), coldest]
    results = [
        Result(Record(1 / t), {"molar_susceptibility": x}, [], [], [], {})
        for t, x in zip(TEMPERATURES, values, strict=True)
    ]
    grid = TableGrid("susceptibility", TEMPERATURES, (0.0,))
    return TrueRun(torch.tensor(couplings), [Tabulated(CURVE, grid, results, 1, 1)])


@pytest.mark.parametrize(
    ("coldest", "is_kept"),
    [(Estimate(34.0, 1.8), True), (Estimate(10.0, 9.0), False), (Estimate(), False)],
    ids=["the same source", "a far worse source", "no source"],
)
def test_a_point_is_fitted_only_if_it_has_a_slope_by_every_name(coldest, is_kept):
    """A jump from the series to small tori would pass for a steep slope, and fake small errors."""
    base = run([1.0, 1.0], Estimate(30.0, 1.5))
    moved = [run([1.04, 1.0], Estimate(33.0, 1.7)), run([1.0, 1.04], coldest)]
    model = Corrected(None, [Patch(base).with_slopes(base, moved)], torch.ones(2))
    assert model.reached(0, CURVE).tolist() == [True, True, True, is_kept]
