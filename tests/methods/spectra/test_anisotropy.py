"""Exchange tensors, single ions and g tensors, by diagonalization and by Lanczos."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kronecker import EMU_A_BOHR, KELVIN_A_TESLA, Magnet, random_magnet
from scipy.spatial.transform import Rotation

import ncv_torch
from ncv_torch.methods.spectra.lanczos import costs

from helpers import CASES, assert_agrees, codes, flags_of, reference

NAMES = ["energy", "specific_heat", "entropy", "magnetization", "susceptibility"]
MOLAR = ["molar_magnetization", "molar_susceptibility"]
XY_BLOCK = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
SEEDS = st.integers(0, 10**6)


def solve(lattice, **flags):
    flags = {"method": "exact", "observables": NAMES, "quiet": True} | flags
    return ncv_torch.measure(lattice=lattice, **flags).results


def means(result, names=NAMES):
    return [result[x].mean for x in names]


@pytest.fixture
def few_dense_states(monkeypatch):
    """So that Lanczos samples even a small magnet."""
    monkeypatch.setattr(costs, "DENSE_STATES", 60)
    monkeypatch.setattr("ncv_torch.methods.spectra.lanczos.estimates.DENSE_STATES", 60)


@pytest.mark.parametrize(
    "row", reference("tensors")[:-1]
)  # the last is complex, and takes a minute
def test_exact_meets_the_reference(row):
    [result] = solve(**flags_of(row))
    assert means(result) == pytest.approx([float(row[x]) for x in NAMES], abs=1e-7)


@pytest.mark.parametrize(
    "row", [x for x in reference("tensors") if x["magnet"][-3:] == "3x3" or x["size"]]
)
def test_lanczos_meets_the_reference(row, few_dense_states):
    [result] = solve(**flags_of(row), method="lanczos", vectors=16, seed=1, no_exact=True)
    assert result.record.own["vectors"] == 16
    for name in (x for x in NAMES if float(row[x])):
        assert_agrees(result[name], 0.02 + 0.15 * abs(float(row[name])), float(row[name]))


@pytest.mark.parametrize("mask", [1, XY_BLOCK, np.eye(3)], ids=["any", "parity", "real"])
@pytest.mark.parametrize(
    ("field", "direction"), [(0, (0, 0, 1)), (0.7, (0, 0, 1)), (0.7, (1, 2, -1))]
)
def test_every_term_agrees_with_kronecker_products(tmp_path, mask, field, direction):
    magnet = random_magnet(3, mask=mask)
    flags = {"temperature": 0.6, "field": field, "direction": direction}
    [result] = solve(magnet.write(tmp_path), **flags, observables=[*NAMES, "correlation"])
    truth = magnet.values(0.6, field, direction)
    pairs = truth.pop("correlation")
    assert means(result, truth) == pytest.approx(list(truth.values()), abs=1e-7)
    assert [x.mean for x in result.correlation] == pytest.approx(
        [pairs[x.sites] for x in result.correlation]
    )
    assert {x.component for x in result.correlation} == {"nn" if direction[0] else "zz"}


@pytest.mark.slow
@pytest.mark.parametrize("mask", [1, XY_BLOCK, np.eye(3)], ids=["any", "parity", "real"])
@pytest.mark.parametrize("field", [0, 0.5])
def test_lanczos_has_the_spin_and_the_moment_hot_and_cold(tmp_path, few_dense_states, mask, field):
    magnet = random_magnet(5, (0.5, 1, 0.5, 1, 0.5, 1), mask, ring=True).write(tmp_path)
    flags = {
        "temperature": [0.01, 0.3, 100],
        "field": field,
        "observables": [*NAMES, "correlation"],
    }
    results = solve(magnet, **flags, method="lanczos", vectors=32, seed=2)
    assert [x.record.own["vectors"] for x in results] == [32] * 3
    for result in results:
        for value in [*(result[x] for x in NAMES + MOLAR), *result.correlation]:
            assert abs(value.mean - value.exact) <= 4 * value.error + 1e-9
            assert value.error < 0.15 * abs(value.exact) + 0.03


@pytest.mark.parametrize("ion", ["0.3", "[0.3, 0.1]"], ids=["axial", "parity"])
def test_the_small_moment_of_a_hot_magnet_is_not_drowned(tmp_path, few_dense_states, ion):
    """Unlike g make it no multiple of S^z, and each sector has a mean moment of its own."""
    sites = [f"{{spin = {1 if k else 0.5}, g = {2 + k / 3}}}" for k in range(6)]
    bonds = [f"{{sites = [{k}, {(k + 1) % 6}], J = 1}}" for k in range(6)]
    path = tmp_path / "ring.toml"
    path.write_text(
        f'unit = "K"\nsingle_ion = {ion}\nsite = [{", ".join(sites)}]\nbond = [{", ".join(bonds)}]'
    )
    [result] = solve(path, temperature=300, field=0.5, method="lanczos", vectors=16, seed=1)
    assert result.record.own["vectors"] == 16
    assert_agrees(result["molar_magnetization"], 0.1 * result["molar_magnetization"].exact)


@settings(max_examples=12)
@given(seed=SEEDS, mask=st.sampled_from([1, XY_BLOCK, np.eye(3)]))
def test_turning_all_tensors_and_the_field_changes_nothing(tmp_path_factory, seed, mask):
    folder = tmp_path_factory.mktemp("turned")
    magnet = random_magnet(seed, mask=mask)
    turn = Rotation.random(rng=seed).as_matrix()
    flags = {"temperature": 0.5, "field": 0.4}
    plain = magnet.write(folder)
    turned = magnet.turned(turn).write(folder, "turned.toml")
    [before] = solve(plain, **flags)
    [after] = solve(turned, **flags, direction=turn[:, 2])
    assert means(after, NAMES + MOLAR) == pytest.approx(means(before, NAMES + MOLAR), abs=1e-9)
    one = ncv_torch.make_lattice(plain)
    other = ncv_torch.make_lattice(turned, direction=turn[:, 2])
    assert one.aligned().sectors == other.aligned().sectors
    assert one.aligned().anisotropy.is_real == other.aligned().anisotropy.is_real


@settings(max_examples=12)
@given(seed=SEEDS)
def test_a_bond_from_its_other_end_has_the_transpose(tmp_path_factory, seed):
    folder = tmp_path_factory.mktemp("reversed")
    magnet = random_magnet(seed)
    other = magnet._replace(bonds={pair[::-1]: x.T for pair, x in magnet.bonds.items()})
    wrong = magnet._replace(bonds={pair[::-1]: x for pair, x in magnet.bonds.items()})
    [a], [b], [c] = (
        solve(x.write(folder), temperature=0.5, field=0.4) for x in (magnet, other, wrong)
    )
    assert means(a) == pytest.approx(means(b), abs=1e-10)
    assert means(a) != pytest.approx(means(c), abs=1e-6)


@settings(max_examples=12)
@given(couplings=st.lists(st.floats(0.1, 3) | st.floats(-3, -0.1), min_size=3, max_size=3))
def test_an_isotropic_tensor_is_the_isotropic_magnet(tmp_path_factory, couplings):
    pairs = [(0, 1), (1, 2), (2, 0)]
    bonds = {pair: x * np.eye(3) for pair, x in zip(pairs, couplings, strict=True)}
    magnet = Magnet([0.5, 1, 0.5], bonds, np.zeros((3, 3, 3)), np.array([2 * np.eye(3)] * 3))
    lattice = ncv_torch.make_lattice(magnet.write(tmp_path_factory.mktemp("plain")), direction="x")
    assert lattice.same_model(ncv_torch.Lattice("", 3, pairs, couplings, spins=(0.5, 1, 0.5)))


def test_sectors_and_real_numbers_are_kept():
    def form(spec, probed=True, **flags):
        lattice = ncv_torch.make_lattice(spec, **flags).aligned(probed)
        return lattice.anisotropy.modulus, lattice.anisotropy.is_real

    assert form("chain:6", delta=0.5) == (0, True)
    assert form("chain:6", delta=0.5, direction="y") == (2, True)
    assert form("chain:6", False, delta=0.5, direction="y") == (0, True)
    assert form("chain:6", delta=0.5, direction="1,1,1") == (1, True)
    assert form(CASES / "kitaev.toml", size="2x2", direction="y") == (2, True)
    assert form(CASES / "kitaev.toml", size="2x2", direction="1,1,1") == (1, False)


def test_bonds_that_fall_on_one_pair_add_with_their_directions(tmp_path):
    """On a ring of two, the dm of the two bonds cancel."""
    (path := tmp_path / "chain.toml").write_text(
        "cell = [[1]]\nsite = [{position = [0]}]\n"
        "bond = [{sites = [0, 0], offset = [1], J = [1, 1, 2], dm = [0, 0, 0.3]}]"
    )
    assert ncv_torch.make_lattice(path, size="2").tensors[0] == pytest.approx(np.diag([2, 2, 4]))


def powder(magnet, temperatures, fields):
    """The moment [T, B] in Bohr magnetons, on a product grid of directions."""
    (h, s) = magnet.operators()
    (height, weights) = np.polynomial.legendre.leggauss(40)
    angle = np.linspace(0, np.pi, 24, endpoint=False)[:, None]
    across = np.sqrt(1 - height**2)
    n = np.stack(np.broadcast_arrays(across * np.cos(angle), across * np.sin(angle), height), -1)
    moment = np.einsum("pqa,iab,ibxy->pqxy", n, magnet.g, s)
    levels, vectors = np.linalg.eigh(h - KELVIN_A_TESLA * np.multiply.outer(fields, moment))
    of_states = (vectors.conj() * (moment @ vectors)).sum(-2).real
    chance = np.exp(-np.multiply.outer(1 / np.array(temperatures), levels - levels[..., :1]))
    return ((chance * of_states).sum(-1) / chance.sum(-1)).mean(2) @ weights / 2


@pytest.mark.parametrize("rhombic", [0, 2])
def test_the_powder_of_one_ion_converges_in_a_strong_field(tmp_path, rhombic):
    ion = Magnet(
        [2], {}, np.array([np.diag([rhombic, -rhombic, -8.0])]), np.array([np.diag([2, 2, 2.3])])
    )
    results = solve(ion.write(tmp_path), temperature=2, field=[0, 7], direction="powder")
    weak, strong = powder(ion, [2], [1e-4, 7])[0]
    assert results[0]["molar_susceptibility"].mean == pytest.approx(weak * EMU_A_BOHR, rel=1e-6)
    assert results[1]["molar_magnetization"].mean == pytest.approx(strong, rel=1e-5)
    three = np.mean([ion.values(2, 7, x)["molar_magnetization"] for x in np.eye(3)])
    assert abs(three / strong - 1) > 0.02
    assert not codes(results[1])


def test_a_powder_is_stored_whole_and_never_merged(tmp_path):
    flags = {"temperature": 1, "field": 1, "direction": "powder", "json": tmp_path / "a.json"}
    [result] = solve(random_magnet(1).write(tmp_path), **flags)
    stored = ncv_torch.load_report(tmp_path / "a.json")
    assert stored.results[0].observables == result.observables
    assert stored.lattice.is_powder
    with pytest.raises(ncv_torch.UserError, match="powder"):
        ncv_torch.merge(tmp_path / "a.json")


def test_refine_recovers_a_nickel_dimer_from_its_powder(tmp_path):
    truth = {"J": 6.0, "D": -9.0, "g": 2.21}
    noise = np.random.default_rng(0)
    ions = np.array([np.diag([0, 0, truth["D"]])] * 2)
    g = np.array([truth["g"] * np.eye(3)] * 2)
    dimer = Magnet([1, 1], {(0, 1): truth["J"] * np.eye(3)}, ions, g)
    temperatures = np.geomspace(2, 300, 30)
    fields = np.linspace(0.5, 7, 12)
    curves = {
        "T (K),chi (cm3/mol)": (
            [temperatures],
            powder(dimer, temperatures, [1e-4])[:, 0] * EMU_A_BOHR,
        ),
        "T (K),B (T),M (muB)": ([0 * fields + 2, fields], powder(dimer, [2], fields)[0]),
    }
    for k, (head, (axes, y)) in enumerate(curves.items()):
        rows = np.column_stack([*axes, noise.normal(y, 0.005 * y), 0.005 * y])
        np.savetxt(tmp_path / f"{k}.csv", rows, delimiter=",", header=f"{head},error", comments="")
    (path := tmp_path / "dimer.toml").write_text(
        'unit = "K"\nspin = 1\nsingle_ion = "D"\nsite = [{g = 2.0}, {g = 2.0}]\n'
        'bond = [{sites = [0, 1], J = "J"}]\n[couplings]\nJ = 10\nD = 0'
    )
    measured = sorted(tmp_path.glob("*.csv"))
    report = ncv_torch.measure(
        lattice=path,
        measured=measured,
        refine=["J", "D", "g"],
        json=tmp_path / "fit.json",
        quiet=True,
    )
    for name, value in truth.items():
        assert_agrees(report.refined[name], 0.04 * abs(value), value)
    refined = ncv_torch.make_lattice(tmp_path / "fit.refined.toml")
    assert refined.laboratory.g == pytest.approx(report.refined["g"].mean)
    assert refined.single_ions[1, 2, 2] == pytest.approx(report.refined["D"].mean)


@pytest.mark.slow
def test_a_cold_temperature_does_not_spoil_a_hot_susceptibility():
    flags = {"temperature": [3, 40], "field": [0, 2], "observables": "susceptibility"}
    results = solve(CASES / "random_tensors.toml", **flags, method="lanczos", vectors=64, seed=3)
    exact = [0.708977, 0.622568, 0.209809, 0.209015]  # by --method exact, which takes longer
    for result, truth in zip(results, exact, strict=True):
        share = 0.03 if result.beta > 0.1 else 0.01
        assert_agrees(result["molar_susceptibility"], share * truth, truth)
