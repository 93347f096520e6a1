"""The paper's method on samples of a user's own. The truth is always an enumeration."""

import importlib.util
import itertools
import math
import re

import numpy as np
import pytest
import torch
from torch import nn

import ncv_torch
from ncv_torch import Sequences, UserError, improve, load_control, train_control
from ncv_torch.models import torchscript
from ncv_torch.models.autoregressive import all_control_variates
from ncv_torch.sequences.strings import Strings
from ncv_torch.tools.reproduce.own_sequences import KINDS, Toy
from ncv_torch.tools.reproduce.workbench import seed_of

from helpers import ROOT, all_strings, assert_agrees, codes, scrambled


def example(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / f"examples/{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


Gru = example("own_network").Gru
TOY = Toy.drawn("plain", 1)
CONSERVED = Toy.drawn("conserved", 1)


@pytest.fixture(scope="module")
def control():
    return train_control(TOY.sampled(200, 100, 1), steps=500, seed=1)


def mean_of_controls(log_q, weight):
    """Sum p h over all sequences, for p = |W| / Z and with h in units of 1 / Z."""
    values, scale = all_control_variates(log_q - weight.abs().log()[:, None])
    return (weight.abs() * scale.exp()) @ values


@pytest.mark.parametrize("network", [None, Gru(3)], ids=["transformer", "gru"])
@pytest.mark.parametrize("toy", [TOY, CONSERVED], ids=["free", "allowed"])
def test_the_mean_is_zero_at_random_weights(toy, network):
    data = toy.sampled(20, 20, 1)
    found = train_control(data, steps=1, seed=1, network=network)
    scrambled(found.model)
    is_real = toy.weight != 0
    log_q = found.log_q(data, toy.tokens[is_real])
    assert (log_q[:, 0] - log_q[:, 1]).std() > 0.3
    assert mean_of_controls(log_q, toy.weight[is_real]).abs().max() < 1e-10


@pytest.mark.parametrize("network", [None, Gru(4)], ids=["transformer", "gru"])
def test_the_mean_is_zero_on_operator_strings(network):
    samples = ncv_torch.sample(lattice="triangular:3x1", beta=0.5, samples=400, seed=1)
    found = train_control(samples, steps=1, seed=1, network=network)
    scrambled(found.model)
    data = Strings.matching(samples, found.layout.strings)
    strings, weight, sign = all_strings(samples.lattice, range(data.orders[1] + 2), 0.5)
    log_q = found.log_q(data, data._tokens_of(strings))
    is_short = (strings >= 0).sum(1) < min(data.orders[1], data.free_from)
    assert log_q[is_short & (sign < 0), 0].isneginf().all()
    assert mean_of_controls(log_q, weight).abs().max() < 1e-10


@pytest.mark.parametrize("weighed", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_errors_cover_the_truth(kind, weighed):
    toy = Toy.drawn(kind, 2)
    trained = train_control(toy.sampled(100, 100, 1, weighed), steps=120, seed=1)
    for seed in (2, 3):
        found = improve(toy.sampled(200, 100, seed, weighed), trained)
        for name, truth in toy.truth.items():
            assert_agrees(found[name], 1.25 * found[name].raw_error, truth)
        assert ("promise" in found.notes[0]) != weighed


def test_the_sign_and_an_observable_both_gain(control):
    found = improve(TOY.sampled(200, 100, 2), control)
    plain = improve(TOY.sampled(200, 100, 2))
    assert found.warnings == []
    for name, truth in TOY.truth.items():
        assert found[name].variance_reduction > 5
        assert found[name].raw_mean == pytest.approx(plain[name].mean)
        assert_agrees(found[name], plain[name].error / 2, truth)


def test_the_same_seed_and_steps_give_the_same_control():
    data = TOY.sampled(20, 20, 1)
    first, second = (train_control(data, steps=5, seed=3).log_q(data) for _ in range(2))
    assert torch.equal(first, second)


class Spoilt(Gru):
    def __init__(self, fault):
        super().__init__(3)
        self.fault = fault
        self.leak = nn.Parameter(torch.zeros(3, 2, 3))

    def forward(self, tokens):
        logits = super().forward(tokens)
        if self.fault == "shape":
            return logits[:, :, 0]
        if self.fault == "nan":
            return logits * math.nan
        if self.fault == "batch":
            return logits - logits.mean(0)
        return logits + self.leak[tokens if self.fault == "own" else tokens[:, -1:]]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("own", "sees ahead"),
        ("last", "sees ahead"),
        ("batch", "rest of its batch"),
        ("shape", r"must give the logits of q\+ and q-"),
        ("nan", "NaN"),
    ],
)
def test_a_network_that_is_not_normalized_is_refused(fault, cause):
    with pytest.raises(UserError, match=cause):
        train_control(TOY.sampled(20, 20, 1), steps=1, network=Spoilt(fault))


def test_mass_on_sequences_of_no_weight_is_refused():
    with pytest.raises(UserError, match="mass on sequences of no weight"):
        train_control(CONSERVED.sampled(20, 20, 1, masked=False), steps=1)
    trained = train_control(CONSERVED.sampled(20, 20, 1), steps=1)
    with pytest.raises(UserError, match="trained with allowed="):
        improve(CONSERVED.sampled(20, 20, 2, False, False), trained)


@pytest.mark.parametrize("steps", [10, 300])
def test_a_broken_promise_gives_no_wrong_mean(steps):
    """With neither allowed nor weigh, the estimate is refused or its error covers the bias."""
    trained = train_control(CONSERVED.sampled(100, 100, 1, False, False), steps=steps, seed=1)
    try:
        found = improve(CONSERVED.sampled(400, 200, 2, False, False), trained)
    except UserError as error:
        assert "mass on sequences of no weight" in str(error)
    else:
        assert_agrees(found["sign"], 0.02, CONSERVED.truth["sign"])


def test_mass_on_tiny_weights_that_no_chain_meets_enters_the_error_without_weigh():
    """The sign of this toy was 21 errors off, since that mass is not where q is smallest."""
    seed = seed_of("many decades 6")
    toy = Toy.drawn("many decades", seed, length=4)
    trained = train_control(toy.sampled(100, 200, seed, False), seed=seed, steps=100)
    found = improve(toy.sampled(200, 200, seed + 1, False), trained)
    assert_agrees(found["sign"], 0.02, toy.truth["sign"])
    assert "heavy_tail" in codes(found)


def test_a_heavy_tail_widens_the_error_with_a_warning():
    toy = Toy.drawn("many decades", 3)
    found = improve(
        toy.sampled(200, 100, 2), train_control(toy.sampled(20, 50, 1), steps=40, seed=1)
    )
    assert "heavy_tail" in codes(found)
    assert_agrees(found["sign"], 0.02, toy.truth["sign"])


def parts(data, rows=slice(None), **changes):
    given = {name: getattr(data, name)[rows] for name in ("tokens", "sign", "log_weight", "chain")}
    return given | {"vocabulary": 3} | changes


@pytest.mark.parametrize("which", ["all", "some chains", "early steps", "shuffled"])
def test_the_training_samples_are_refused(which, control):
    data = TOY.sampled(200, 100, 1)
    place = torch.arange(len(data))
    rows = {
        "all": place,
        "some chains": data.chain >= 150,
        "early steps": place % 100 < 60,
        "shuffled": torch.randperm(len(data)),
    }[which]
    with pytest.raises(UserError, match="the training samples"):
        improve(Sequences(**parts(data, rows)), control)


DATA = TOY.sampled(4, 5, 1)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sign": DATA.sign[1:]}, r"sign has the shape \[19\]"),
        ({"sign": 2 * DATA.sign}, "sign must lie from -1 to 1"),
        ({"sign": DATA.sign * 1j}, "real numbers"),
        ({"log_weight": DATA.log_weight / 0 * 0}, "log_weight is nan at sample 0"),
        ({"values": {"d": np.full(20, np.inf)}}, "'d'.* is inf"),
        ({"tokens": DATA.tokens - 1}, "tokens has -1"),
        ({"tokens": DATA.tokens + 0.5}, "whole number"),
        ({"tokens": DATA.tokens[:, 0]}, "must be .samples, steps."),
        ({"vocabulary": 2}, "from 0 to 1"),
        ({"chain": np.zeros(20)}, "single chain"),
        ({"weigh": lambda x: -TOY.weigh(x)}, "differ by more than a constant"),
        ({"allowed": lambda x: torch.ones(3)}, "allowed.tokens. has the shape"),
        ({"allowed": lambda x: nn.functional.one_hot(x, 3)}, "allowed sees ahead"),
        ({"allowed": lambda x: (torch.arange(3) > 0).expand(*x.shape, 3)}, "bars the sample"),
    ],
)
def test_bad_samples_are_refused_by_their_cause(changes, cause):
    with pytest.raises(UserError, match=cause):
        train_control(Sequences(**parts(DATA, **changes)), steps=1)


def test_a_mask_with_a_dead_end_is_refused():
    def shortsighted(tokens):
        mask = torch.ones(*tokens.shape, 3, dtype=torch.bool)
        mask[:, -1] = CONSERVED.allowed(tokens)[:, -1]
        return mask

    with pytest.raises(UserError, match="leaves no token after"):
        train_control(Sequences(**parts(CONSERVED.sampled(9, 9, 1), allowed=shortsighted)), steps=1)


@pytest.mark.parametrize("network", [None, Gru(3)], ids=["transformer", "gru"])
def test_a_control_is_logged_stored_and_exported(network, tmp_path):
    trained = train_control(TOY.sampled(50, 50, 1), steps=20, seed=1, network=network, out=tmp_path)
    fresh = Sequences(
        **{k: torch.as_tensor(x).numpy() for k, x in parts(TOY.sampled(50, 50, 2)).items()}
    )
    wanted = improve(fresh, trained)["sign"].mean
    assert list(tmp_path.glob("tensorboard/events*"))
    assert improve(fresh, load_control(tmp_path, network))["sign"].mean == wanted
    if torchscript.available():
        assert improve(fresh, load_control(tmp_path))["sign"].mean == pytest.approx(wanted)
        log_q = torch.jit.load(tmp_path / "control.torchscript.pt")(TOY.tokens)
        assert log_q.exp().sum(0).tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("steps", "gain"),
    [(100, 100), pytest.param(600, 2, marks=pytest.mark.slow)],
    ids=["default", "gru"],
)
def test_operator_strings_give_the_energy(steps, gain, tmp_path):
    network = Gru(4) if steps > 100 else None
    triangle = {"lattice": "triangular:3x1", "beta": 3, "samples": 2e4}
    train_control(
        ncv_torch.sample(**triangle, seed=1), None, 1, steps=steps, network=network, out=tmp_path
    )
    samples = ncv_torch.sample(**triangle, seed=2)
    found = improve(samples, load_control(tmp_path, network))
    assert found["sign"].variance_reduction > gain
    assert_agrees(found["energy"], 0.004, ncv_torch.exact_values(samples.lattice, 3).energy)
    assert (tmp_path / "control.torchscript.pt").exists() == torchscript.available()
    with pytest.raises(UserError, match="at beta 3"):
        improve(ncv_torch.sample(**triangle | {"beta": 2}), load_control(tmp_path, network))


def trotter_double_occupancy(slices, u=4.0, beta=4.0):
    """Tr[d (exp(-dt V) exp(-dt K))^slices] / Z among the 64 states, by Jordan and Wigner."""
    lowering = np.array([[0, 1], [0, 0]])
    string = np.diag([1, -1])
    modes = []
    for k in range(6):
        matrix = np.eye(1)
        for factor in [string] * k + [lowering] + [np.eye(2)] * (5 - k):
            matrix = np.kron(matrix, factor)
        modes.append(torch.tensor(matrix))
    pairs = list(itertools.permutations(range(3), 2))
    kinetic = -sum(modes[i + s].T @ modes[j + s] for i, j in pairs for s in (0, 3))
    n = torch.stack([(x.T @ x).diagonal() for x in modes])
    potential = u * ((n[:3] - 0.5) * (n[3:] - 0.5)).sum(0)
    step = (-beta / slices * potential).exp()[:, None] * torch.matrix_exp(-beta / slices * kinetic)
    weights = step.matrix_power(slices).diagonal()
    return float(weights @ (n[:3] * n[3:]).mean(0) / weights.sum())


def test_the_hubbard_example_agrees_with_the_trace_and_with_enumeration():
    hubbard = example("hubbard")
    model = hubbard.Hubbard(4)
    product = model.identity
    for tokens in torch.tensor(list(itertools.product(range(8), repeat=4))).T:
        product = model.propagators[tokens] @ product
    weight = torch.linalg.det(model.identity + product).prod(1)
    summed = hubbard.Window(model, 2).summed
    trained = train_control(summed(model.draw(500, 20)), steps=300, seed=1)
    fresh = model.draw(500, 20)
    found = improve(summed(fresh), trained)
    assert_agrees(
        found["sign"], improve(fresh)["sign"].error / 10, weight.sum() / weight.abs().sum()
    )
    assert_agrees(found["double"], 1e-4, trotter_double_occupancy(4))


def test_the_paper_in_one_file_agrees_with_diagonalization(monkeypatch):
    paper = example("paper_in_one_file")
    source = (ROOT / "examples/paper_in_one_file.py").read_text()
    assert len(source.splitlines()) < 300
    assert set(re.findall(r"ncv_torch\.(\w+)", source)) == {"sample", "Samples"}
    draw = paper.draw
    monkeypatch.setattr(paper, "draw", lambda count, seed: draw(count / 5, seed))
    monkeypatch.setattr(paper, "time", type("Steps", (), {"monotonic": itertools.count().__next__}))
    monkeypatch.setattr(paper, "BETA", 2.0)  # Short strings train within a test's time.
    found = paper.main(500)
    mean, error = found["improved energy"]
    assert (
        abs(mean - ncv_torch.exact_values(ncv_torch.make_lattice(paper.LATTICE), 2).energy)
        < 4 * error
    )
    assert error < found["raw energy"][1]
    assert found["improved sign"][1] < found["raw sign"][1] / 3


def test_each_equation_leads_to_a_function_that_exists():
    text = (ROOT / "docs/sequences.md").read_text()
    named = re.findall(r"\[`([\w.]+)`\]\(\.\./([\w/]+)\.py\)", text)
    assert len(named) >= 15
    for name, path in named:
        found = importlib.import_module("ncv_torch." + path.replace("/", "."))
        for part in name.split("."):
            found = getattr(found, part)
        assert callable(found), name
