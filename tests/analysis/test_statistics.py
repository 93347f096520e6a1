import math

import numpy as np
import pyerrors
import pytest
import scipy.signal
import torch
from scipy import stats

from ncv_torch.analysis import coefficients
from ncv_torch.analysis.autocorrelation import autocorrelation
from ncv_torch.analysis.jackknife import jackknife, linear_error
from ncv_torch.analysis.monitor import pareto_shape
from ncv_torch.analysis.uncertainty import few_bins_factor
from ncv_torch.analysis.value import with_error
from ncv_torch.analysis.weighted import Controls


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_time(tau, steps, chains, seed=0):
    """An autoregressive series [steps, chains] of unit variance and this integrated time."""
    memory = (2 * tau - 1) / (2 * tau + 1)
    noise = normal(steps + 500, chains, seed=seed).numpy() * math.sqrt(1 - memory**2)
    return torch.from_numpy(scipy.signal.lfilter([1], [1, -memory], noise, axis=0)[500:].copy())


def observable(series):
    return pyerrors.Obs(list(series.T.numpy()), [f"run|{k}" for k in range(series.shape[1])])


def ratio(means):
    return means[..., [1]] / means[..., [0]]


@pytest.mark.parametrize("tau", [0.5, 2, 10])
@pytest.mark.parametrize("chains", [1, 8])
def test_errors_and_times_agree_with_pyerrors_and_with_the_known_time(tau, chains):
    series = with_time(tau, 160_000 // chains, chains)
    ours = autocorrelation(series)
    theirs = observable(series)
    theirs.gamma_method()
    assert ours.time == pytest.approx(theirs.e_tauint["run"], rel=0.02)
    assert ours.error == pytest.approx(theirs.dvalue, rel=0.02)
    assert ours.time == pytest.approx(tau, rel=0.12)


@pytest.mark.parametrize("bins", [2, 30, 500, 501, 1024, 5000])
def test_the_factor_for_few_bins_is_student_s(bins):
    expected = stats.t.ppf(stats.norm.cdf(3), bins - 1) / 3
    assert few_bins_factor(bins) == pytest.approx(expected, rel=2e-7)


def test_the_jackknife_agrees_with_pyerrors_on_a_ratio():
    below = 1 + with_time(4, 160_000, 1, seed=1)
    above = 3 * below + with_time(4, 160_000, 1, seed=2)
    sums = torch.cat([below, above], 1).view(400, 400, 2).sum(1)
    ours = jackknife(ratio, torch.full((400,), 400.0).double(), sums)
    theirs = observable(above) / observable(below)
    theirs.gamma_method()
    assert float(ours.error) == pytest.approx(theirs.dvalue, rel=0.1)
    assert float(ours.error) == pytest.approx(math.sqrt(8 / 160_000), rel=0.1)
    assert float(ours.uncorrected) == pytest.approx(theirs.value)


@pytest.mark.parametrize("count", [[5, 5, 5, 5], [1, 2, 7, 10]])
def test_the_jackknife_removes_the_bias_of_a_square(count):
    count = torch.tensor(count).double()
    sums = normal(4, 40_000) * count.sqrt()[:, None]  # each column is a data set of mean zero
    square = jackknife(torch.square, count, sums)
    mean = jackknife(lambda x: x, count, sums)
    assert square.uncorrected.mean() == pytest.approx(1 / 20, rel=0.03)
    assert abs(square.mean.mean()) < 0.002
    assert mean.error.square().mean() == pytest.approx(1 / 20, rel=0.03)


def test_the_linear_error_is_the_jackknife_s_where_the_ratio_is_resolved():
    count = torch.ones(200).double()
    sums = normal(200, 2) * 0.1 + torch.tensor([1, 3])
    linear = linear_error(ratio, sums.mean(0), count, sums)
    assert float(linear) == pytest.approx(float(jackknife(ratio, count, sums).error), rel=0.01)


def synthetic():
    noise = normal(50_000, 4)
    sign = 0.5 + noise[:, 0] + 0.05 * noise[:, 2]
    columns = torch.stack([sign, 4 * sign + noise[:, 1] + 0.05 * noise[:, 3]], 1)
    values = torch.stack([noise[:, 0], 3 * noise[:, 0] + noise[:, 1]], 1)
    return columns, Controls(values, torch.full_like(sign, -900.0))  # exp(-900) underflows


def test_the_joint_fit_is_least_squares_whatever_the_scale():
    columns, controls = synthetic()
    fitted = coefficients.calibrate(columns, controls)
    truth = np.linalg.lstsq(controls.values.numpy(), (columns - columns.mean(0)).numpy())[0]
    assert fitted.shared.numpy() == pytest.approx(truth, abs=1e-9)
    assert fitted.improve(columns, controls)[:, 0].std() == pytest.approx(0.05, rel=0.02)


def test_the_paper_s_iterated_fit_gives_the_energy_what_the_joint_fit_does():
    columns, controls = synthetic()
    joint = coefficients.calibrate(columns, controls).improve(columns, controls)
    separate, iterated = (
        coefficients.calibrate(columns, controls, "paper").improve(columns, controls).split(2, 1)
    )
    spread = [float((x[:, 1] - 4 * x[:, 0]).std()) for x in (joint, iterated, separate)]
    assert spread[:2] == pytest.approx([0.05, 0.05], rel=0.03)
    assert spread[2] > 0.2


def test_a_useless_control_costs_nothing():
    columns, _ = synthetic()
    values = torch.cat([normal(50_000, 1, seed=5), torch.zeros(50_000, 1)], 1)
    controls = Controls(values, torch.zeros(50_000))
    improved = coefficients.calibrate(columns, controls).improve(columns, controls)
    assert improved.std(0).tolist() == pytest.approx(columns.std(0).tolist(), rel=1e-3)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_pareto_shape_of_a_known_law(shape):
    uniform = torch.special.ndtr(normal(100_000))
    assert pareto_shape((uniform**-shape).topk(1000).values) == pytest.approx(shape, abs=0.12)


def test_a_constant_series_has_no_error():
    assert autocorrelation(torch.full((100, 3), 0.1)).error == 0


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (-0.249983, 0.000123, "-0.24998(12)"),
        (0.5, 0.000996, "0.5000(10)"),
        (13.02, 1.45001, "13.0(1.5)"),
        (1234.5, 120, "1230(120)"),
        (1.0234e-6, 2.1e-8, "1.023(21)e-6"),
        (1.0, 0.0, "1(0)"),
        (0.25, None, "0.25(?)"),
        (None, None, "-"),
    ],
)
def test_values_print_rounded_to_their_error(mean, error, text):
    assert with_error(mean, error) == text
