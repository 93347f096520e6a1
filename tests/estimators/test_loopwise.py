import signal

import pytest
import torch

import ncv_torch
from ncv_torch import make_lattice
from ncv_torch.estimators.columns import Columns
from ncv_torch.estimators.loopwise import priority, walk
from ncv_torch.estimators.loopwise.cells import Cells
from ncv_torch.estimators.loopwise.chords import MARK, MARKER, OFF, ON, draw_chords, unpack
from ncv_torch.estimators.loopwise.loop_means import LoopMeans
from ncv_torch.estimators.loopwise.product import multiply
from ncv_torch.estimators.tracks import Tracks, draw_times, trace_batch
from ncv_torch.magnets.problem import Problem
from ncv_torch.methods.qmc.chain_job import ChainJob
from ncv_torch.samplers.rsse import Sampler
from ncv_torch.samplers.tilt import LEVEL
from ncv_torch.samplers.wiring import Wiring

from helpers import (
    MIXED_FIVE,
    MIXED_TRIANGLE,
    RING,
    SAWTOOTH,
    assert_agrees,
    at_call,
    codes,
    pad,
    reference,
    trace,
)

CPU = torch.device("cpu")
THERMAL = ["specific_heat", "susceptibility"]
LATTICES = [make_lattice("triangular:2x2"), MIXED_TRIANGLE, MIXED_FIVE]


class Drawing:
    """A string in continuous time with a point in each cell, as the plain tracer sees it."""

    def __init__(self, lattice, beta, cell, seed):
        self.lattice = lattice
        self.wiring = Wiring(lattice, CPU)
        self.cells = Cells(self.wiring, beta, cell, False)
        generator = torch.Generator().manual_seed(seed)
        sampler = Sampler(lattice, beta, 1, seed)
        sampler.sweep(6)
        strings = sampler.strings()
        times = draw_times(strings, generator)
        self.operators = frozenset(zip(times[0].tolist(), strings[0].tolist(), strict=True))
        self.at = self.cells.draw(1, generator)
        bonds = [lattice.bonds.index(tuple(x)) for x in self.cells.sites.T.tolist()]
        self.points = {}  # by column: an empty cell's point, or the only operator of another
        held = self.cells.of(strings[0], times[0]).tolist()
        for column, point in enumerate(zip(self.at[0].tolist(), bonds, strict=True)):
            if column not in held and point[0] < 1:
                self.points[column] = point
            elif held.count(column) == 1:
                self.points[column] = sorted(self.operators)[held.index(column)]
                self.at[0, column] = self.points[column][0]

    def change(self, operators, point):
        """Of the loop count, by toggling a point."""
        before, after = (
            trace(self.lattice, [b for _, b in sorted(x)])[0]
            for x in (operators, operators ^ {point})
        )
        return after - before

    def twists(self, operators):
        return [point for point in self.points.values() if self.change(operators, point) == 0]

    def diagrams(self, operators):
        ordered = sorted(operators)
        times = torch.tensor([[t for t, _ in ordered]], dtype=torch.float32)
        tracks = Tracks(self.wiring, pad([[b for _, b in ordered]]), times)
        return draw_chords(self.wiring, tracks, self.cells, self.at)

    def states(self, most):
        """All that twists lead to, or None if they are too many."""
        found = [self.operators]
        for state in found:
            found += [x for point in self.twists(state) if (x := state ^ {point}) not in found]
            if len(found) > most:
                return None
        return found


@pytest.mark.parametrize(
    "lattice", [*LATTICES, make_lattice("kagome:2x2", -0.4)], ids=lambda x: x.name
)
def test_the_chords_are_those_of_a_plain_loop_tracer(lattice):
    seen = torch.zeros(2, 2)
    for seed in range(50 if lattice.sites < 4 else 8):
        drawing = Drawing(lattice, 2.5, 0.3, seed)
        operators = drawing.operators
        expected = torch.zeros(2, 2, dtype=torch.long)
        for point in drawing.points.values():
            if (change := drawing.change(operators, point)) >= 0:  # one loop, before the toggle
                expected[ON if point in operators else OFF, int(change == 0)] += 1
        diagrams = drawing.diagrams(operators)
        assert diagrams.census[:, :MARKER].sum(0).equal(expected)
        assert len(diagrams.owner) == trace(lattice, [b for _, b in sorted(operators)])[0]
        seen += expected
    assert seen.min() > 0


def every_first_step(drawing, state, columns, monkeypatch):
    """The means of one step of the real walk, over all twists that it can draw, loop by loop."""
    diagrams = drawing.diagrams(state)
    weight = drawing.cells.weight
    [loop] = (diagrams.census[:, :MARKER, 1].sum(1) > 0).nonzero()[:, 0].tolist()
    off, on = diagrams.census[loop, :MARKER, 1].tolist()
    rates = torch.tensor([weight] * off + [1.0] * on, dtype=torch.float64)
    total = 0
    choose = walk.Walkers._choose
    for level, rate in zip(
        (rates.cumsum(0) - rates / 2) / rates.sum(), rates / rates.sum(), strict=True
    ):
        with monkeypatch.context() as patch:
            patch.setattr(
                walk.Walkers,
                "_choose",
                lambda self, a, b, u, level=level: choose(self, a, b, 0 * u + level),
            )
            means = LoopMeans(diagrams, weight, columns).walk(0, torch.zeros(1), torch.Generator())
        total = total + rate * means.mean.prod() * quantities(means)
    return total


def quantities(means):
    sums = torch.cat(list(means.sums))
    square = means.sums.operators**2 + means.covariances[0]
    return torch.cat([torch.ones(1), sums, square, means.pair_sums[:, 0]])


@pytest.mark.parametrize("field", [0, 0.8])
@pytest.mark.parametrize("lattice", LATTICES, ids=lambda x: x.name)
def test_each_control_variate_has_the_exact_mean_over_a_loop_s_states(lattice, field, monkeypatch):
    columns = Columns(Problem(lattice, 2, field), ["correlation"], CPU)
    checked = 0
    for seed in range(200):
        drawing = Drawing(lattice, 2, 0.6, seed)
        census = drawing.diagrams(drawing.operators).census
        if (census[:, :MARKER, 1].sum(1) > 0).sum() != 1 or len(
            states := drawing.states(14) or ()
        ) < 4:
            continue
        plain = improved = size = 0
        for state in states:
            diagrams = drawing.diagrams(state)
            windings = diagrams.census[:, MARK, 0] - diagrams.census[:, MARK, 1]
            weight = drawing.cells.weight ** len(state) * (field * windings.double()).cosh().prod()
            weight = weight * trace(lattice, [b for _, b in sorted(state)])[1]
            weighted = weight * quantities(LoopMeans(diagrams, drawing.cells.weight, columns))
            plain = plain + weighted
            size = size + abs(weight)
            improved = improved + weight * every_first_step(drawing, state, columns, monkeypatch)
        assert (improved / size).tolist() == pytest.approx((plain / size).tolist(), abs=3e-6)
        if (checked := checked + 1) == 3:
            return
    pytest.fail("too few small loops")


def test_a_long_walk_keeps_the_twists_that_reversing_each_arc_gives():
    """The walk's sets of bits against plain lists, on loops of several words."""
    lattice = make_lattice("triangular:4x4", -0.3)
    generator = torch.Generator().manual_seed(1)
    sampler = Sampler(lattice, 1.5, 1, 1)
    sampler.sweep(6)
    tracks = trace_batch(sampler.wiring, sampler.batch(), generator)
    cells = Cells(sampler.wiring, 1.5, 0.2, True)
    diagrams = draw_chords(sampler.wiring, tracks, cells, cells.draw(1, generator))
    sizes = diagrams.census.sum((1, 2))
    chords = diagrams.chords.split(sizes.tolist())[sizes.argmax()]
    padded = torch.nn.functional.pad(chords, [0, -len(chords) % 60])[None]
    walkers = walk.Walkers(
        padded, torch.arange(padded.shape[1])[None] < len(chords), cells.weight, 0
    )
    toggled = []
    crossing = walkers._crossing
    walkers._crossing = lambda chord, history: (
        toggled.append((int(chord), history)),
        crossing(chord, history),
    )[1]
    trail = walkers.walk(40, generator)
    first, second, tag, _ = unpack(chords)
    ends = torch.stack([first, second])
    twist = tag & 1
    moves = 0
    for step, (chord, _) in enumerate(toggled[:-1]):
        low, high = ends[:, chord].sort().values
        inside = (low < ends) & (ends < high)
        assert twist[chord]
        assert tag[chord] >> 1 in (OFF, ON)
        proposed = twist ^ (inside[0] ^ inside[1])
        assert walkers.bits.unpack(trail.twists[step + 1], len(chords))[:, 0].equal(proposed)
        if toggled[-1][1][step].any():
            ends = torch.where(inside, low + high - ends, ends)
            twist = proposed
            moves = moves + 1
    assert len(chords) > 120
    assert moves > 20


@pytest.mark.parametrize(
    ("lattice", "j2", "beta"),
    [
        ("triangular:2x2", 0, 3),
        ("triangular:3x3", 0, 1),
        ("kagome:2x2", 0, 2),
        (SAWTOOTH, 0, 4),
        (RING, 0, 4),
    ],
    ids=str,
)
def test_it_agrees_with_another_program_s_diagonalization(lattice, j2, beta):
    name = getattr(lattice, "name", lattice)
    [row] = [
        x for x in reference("exact") if x["lattice"].endswith(name) and float(x["beta"]) == beta
    ]
    [result] = ncv_torch.measure(
        lattice=lattice,
        j2=j2,
        beta=beta,
        samples=3e4,
        seed=1,
        estimator="loopwise",
        observables=THERMAL,
        no_exact=True,
    ).results
    for key, share in {
        "sign": 0.03,
        "order_sign": 0.03,
        "energy": 0.02,
        "susceptibility": 0.03,
    }.items():
        assert_agrees(result[key], share * abs(float(row[key])), float(row[key]))
    assert_agrees(result["specific_heat"], 0.15, float(row["specific_heat"]))
    assert result.estimator == "loopwise"
    assert result["sign"].raw_mean is None
    assert not codes(result)


def test_it_resolves_a_lattice_whose_plain_sign_is_lost():
    settings = {
        "lattice": "kagome:6x6",
        "beta": 1,
        "samples": 3000,
        "seed": 1,
        "observables": "susceptibility",
    }
    [plain] = ncv_torch.measure(**settings | {"samples": 600}).results  # a sign of 1.5 errors
    [result] = ncv_torch.measure(**settings, estimator="auto").results
    assert plain["energy"].mean is None
    assert "--estimator loopwise" in plain.warnings[-1].message
    assert result.record.notes[-1].startswith("auto chose loopwise")
    assert max(result.record.diagnostics[0]["triangle_tilt"]) < 0.9
    assert_agrees(result["energy"], 1e-3, -0.285977)  # a high-temperature series
    assert_agrees(result["susceptibility"], 1e-3, 0.102461)


def test_past_its_reach_every_number_is_withheld():
    report = ncv_torch.measure(
        lattice="triangular:4x4",
        beta=3,
        samples=600,
        seed=1,
        estimator="loopwise",
        observables="correlation",
    )
    [result] = report.results
    assert {x.mean for x in (*result.observables.values(), *result.correlation)} == {None}
    assert codes(result) == {"out_of_reach"}
    assert "These would do at about beta" in result.warnings[0].message
    assert "effective samples, Pareto k" in ncv_torch.format_report(report, verbose=True)
    assert ncv_torch.draw(report)


def test_runs_with_different_tilts_and_estimators_merge(tmp_path):
    kinds = [
        {"tilt": "2,1"},
        {"tilt": (2.6, 0.85), "cell": 0.3, "effort": 1},
        {"estimator": "plain"},
    ]
    paths = [tmp_path / f"{k}.json" for k in range(3)]
    for seed, (path, kind) in enumerate(zip(paths, kinds, strict=True)):
        ncv_torch.measure(
            **{"estimator": "loopwise"} | kind,
            lattice=SAWTOOTH,
            beta=3,
            samples=2e4,
            seed=seed,
            json=path,
        )
    seen = ncv_torch.load_report(paths[1]).results[0].record.diagnostics[0]
    assert (seen["tilt"], seen["cell"], seen["effort"]) == ([2.6, 0.85], 0.3, 1)
    for count, name in ((2, "loopwise"), (3, "mixed")):
        [merged] = ncv_torch.merge(*paths[:count]).results
        assert (merged.estimator, merged.samples) == (name, 20_000 * count)
        assert not codes(merged)
        assert_agrees(merged["sign"], 0.004)
        assert_agrees(merged["energy"], 0.003)


@pytest.mark.parametrize("processes", [1, 2])
def test_it_resumes_to_the_same_result(processes, tmp_path, monkeypatch):
    settings = {
        "lattice": "triangular:3x1",
        "spin": 1,
        "field": 4,
        "beta": 1,
        "samples": 4000,
        "chains": 200,
        "seed": 1,
        "estimator": "loopwise",
    }
    [through] = ncv_torch.measure(**settings, processes=processes).results
    at_call(monkeypatch, ChainJob, "round", 4, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ncv_torch.measure(**settings, processes=processes, json=tmp_path / "a.json")
    [resumed] = ncv_torch.measure(**settings, json=tmp_path / "a.json", resume=True).results
    assert resumed.observables == through.observables
    assert len(resumed.record.streams) == processes


def test_it_stops_at_a_target_error():
    [result] = ncv_torch.measure(
        lattice="kagome:2x2", beta=1, target_error=4e-4, chains=500, seed=1, estimator="loopwise"
    ).results
    assert_agrees(result["energy"], 4e-4)
    assert result["energy"].error > 2e-4


def test_auto_spares_the_loops_their_trial_in_a_strong_field():
    [result] = ncv_torch.measure(
        lattice=SAWTOOTH, beta=0.7, field=3, samples=2000, seed=1, estimator="auto"
    ).results
    assert result.record.notes[-1] == "auto chose plain for magnetization, on pilot chains."
    assert_agrees(result["magnetization"], 0.005)


def test_auto_takes_a_network_where_that_is_best(tmp_path):
    run = ncv_torch.fit(
        lattice="triangular:3x1", beta=4, model="loop", steps=100, seed=1, out=tmp_path
    )
    [result] = ncv_torch.measure(run, samples=3000, seed=1, estimator="auto").results
    assert result.estimator == "model"
    assert "loopwise would take" in result.record.notes[-1]


def test_the_search_for_segments_off_the_cpu_finds_the_same(monkeypatch):
    sampler = Sampler(MIXED_FIVE, 3, 50, 1)
    generator = torch.Generator().manual_seed(1)
    sampler.sweep(5)
    tracks = trace_batch(sampler.wiring, sampler.batch(), generator)
    cells = Cells(sampler.wiring, 3, 0.1, True)
    at = cells.draw(50, generator).clamp(max=0.9999)
    by_table = tracks.segments_at(cells.sites, at)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert tracks.segments_at(cells.sites, at).equal(by_table)


def test_heavy_samples_get_more_walks_which_keep_the_mean_and_shrink_the_noise():
    sampler = Sampler(make_lattice("triangular:3x3"), 1, 40, 1)
    sampler.sweep(6)
    generator = sampler.generator
    cells = Cells(sampler.wiring, 1, 0.2, True)
    tracks = trace_batch(sampler.wiring, sampler.batch(), generator)
    diagrams = draw_chords(sampler.wiring, tracks, cells, cells.draw(40, generator))
    columns = Columns(Problem(sampler.lattice, 1), (), CPU)
    heavy = torch.arange(40) < 10

    def products(log_tilt):
        walked = [
            LoopMeans(diagrams, 0.2, columns).walk(0.3, log_tilt, generator) for _ in range(60)
        ]
        return torch.stack(
            [x.mean.new_ones(40).scatter_reduce(0, diagrams.owner, x.mean, "prod") for x in walked]
        )[:, heavy]

    favoured = products(20.0 * heavy)
    slighted = products(-20.0 * heavy)
    error = ((favoured.var(0) + slighted.var(0)).sum() / 60).sqrt()
    assert (
        abs((favoured.mean(0) - slighted.mean(0)).sum())
        < 4 * error
        < 0.2 * slighted.mean(0).abs().sum()
    )
    assert favoured.var(0).sum() < slighted.var(0).sum() / 4


def test_the_weights_set_the_copies_of_a_walk_but_never_its_length(monkeypatch):
    sampler = Sampler(make_lattice("triangular:4x4"), 1, 40, 1)
    lengths = []
    sampler.sweep(6)
    generator = sampler.generator
    cells = Cells(sampler.wiring, 1, 0.125, True)
    tracks = trace_batch(sampler.wiring, sampler.batch(), generator)
    diagrams = draw_chords(sampler.wiring, tracks, cells, cells.draw(40, generator))
    columns = Columns(Problem(sampler.lattice, 1), (), CPU)
    record = LoopMeans._record

    def watched(self, loops, walkers, trail, marks):
        lengths[-1][loops] = len(trail.share)
        return record(self, loops, walkers, trail, marks)

    monkeypatch.setattr(LoopMeans, "_record", watched)
    for power, copies in ((-3, 1), (0, 4), (3, 64)):
        monkeypatch.setattr(priority, "WALKS", copies)
        lengths.append(torch.zeros_like(diagrams.owner))
        LoopMeans(diagrams, 0.125, columns).walk(0.3, power * tracks.loops, generator)
    assert lengths[0].equal(lengths[1])
    assert lengths[0].equal(lengths[2])
    assert len(lengths[0].unique()) > 2


def test_a_walk_reads_nothing_back():
    chords = torch.zeros(7, 120, dtype=torch.long, device="meta")
    trail = walk.Walkers(chords, chords == 0, 0.1, 0.5, chords[0, :9]).walk(3, torch.Generator())
    assert trail.share.shape == (4, 9)
    assert trail.twists.is_meta


def test_off_the_cpu_a_batch_reads_back_at_the_five_documented_places(monkeypatch):
    sampler = Sampler(MIXED_FIVE, 3, 500, 1)
    reads = []
    sampler.sweep(5)
    batch = sampler.batch()
    cells = Cells(sampler.wiring, 3, 0.1, True)
    columns = Columns(Problem(MIXED_FIVE, 3), ["correlation"], CPU)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    for name in (
        "nonzero",
        "tolist",
        "item",
        "equal",
        "unique",
        "__bool__",
        "__int__",
        "__float__",
    ):
        method = getattr(torch.Tensor, name)
        monkeypatch.setattr(
            torch.Tensor,
            name,
            lambda *x, name=name, method=method: reads.append(name) or method(*x),
        )
    multiply(sampler.wiring, batch, cells, 0.3, LEVEL, columns, sampler.generator)
    assert reads == ["nonzero"] * 4 + ["tolist"]
