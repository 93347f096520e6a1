"""Crystal fields and static fields, against published levels and Kronecker products."""

import itertools
import math

import numpy as np
import pytest
from kronecker import KELVIN_A_TESLA, spin_matrices
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, sph_harm_y
from test_space_group import magnet as with_cif

import ncv_torch
from ncv_torch import UserError
from ncv_torch.magnets.rare_earths import ground_multiplet
from ncv_torch.magnets.stevens import stevens_operator
from ncv_torch.tools.reproduce import solved

from helpers import codes

TERMS = [(k, q) for k in (2, 4, 6) for q in range(-k, k + 1)]
# The largest coefficient of each Stevens polynomial, from q = 0 up: that of z^(k - q).
LEADING = {2: (3, 1, 1), 4: (35, 7, 7, 1, 1), 6: (231, 33, 33, 11, 11, 1, 1)}


def by_commutators(spin, rank, q):
    """Make a Stevens operator by lowering J+^k, which shares no polynomial with the program."""
    x, y, _ = spin_matrices(spin)
    tensor = np.linalg.matrix_power(x + 1j * y, rank)
    for _ in range(rank - abs(q)):
        tensor = tensor @ (x - 1j * y) - (x - 1j * y) @ tensor
    # For a classical spin that is (x + i y)^q times the derivative k + q of (z^2 - 1)^k, scaled.
    leading = math.factorial(2 * rank) / math.factorial(rank + abs(q))
    tensor = tensor * LEADING[rank][abs(q)] / leading
    return (tensor + tensor.conj().T) / 2 if q >= 0 else (tensor - tensor.conj().T) / 2j


@pytest.mark.parametrize("spin", [3, 4.5, 8])
def test_every_operator_is_that_of_the_commutators(spin):
    for rank, q in TERMS:
        truth = by_commutators(spin, rank, q)[::-1, ::-1]
        ours = stevens_operator(round(2 * spin), rank, q)
        assert abs(ours - truth).max() < 1e-10 * abs(truth).max(), (rank, q)


def test_each_operator_has_the_shape_and_the_sign_of_its_tesseral_harmonic():
    x, y, z = spin_matrices(8)[:, ::-1, ::-1]
    theta = 0.7
    phi = 0.2
    along = np.sin(theta) * (np.cos(phi) * x + np.sin(phi) * y) + np.cos(theta) * z
    coherent = np.linalg.eigh(along)[1][:, -1]
    for rank, q in TERMS:
        harmonic = (-1) ** q * sph_harm_y(rank, abs(q), theta, phi)
        mean = (coherent.conj() @ stevens_operator(16, rank, q) @ coherent).real
        assert np.sign(mean) == np.sign(harmonic.real if q >= 0 else harmonic.imag), (rank, q)


@pytest.mark.parametrize(
    ("name", "j", "g"),
    [
        ("Ce3+", 2.5, 6 / 7),
        ("Gd3+", 3.5, 2),
        ("Dy3+", 7.5, 4 / 3),
        ("ho", 8, 5 / 4),
        ("Eu2+", 3.5, 2),
    ],
)
def test_hund_s_rules(name, j, g):
    assert ground_multiplet(name) == pytest.approx((j, g))


def test_the_levels_of_mantid_s_cerium_are_listed_and_stored(tmp_path):
    path = tmp_path / "ce.toml"
    path.write_text(
        'unit = "meV"\n[[site]]\nion = "Ce3+"\n'
        "stevens = {B20 = 0.37737, B22 = 3.9770, B40 = -0.031787, B42 = -0.11611, B44 = -0.12544}"
    )
    report = ncv_torch.measure(lattice=path, levels=3, json=tmp_path / "a.json")
    [ion] = report.ions
    assert [x.energy / 11.604518 for x in ion.levels] == pytest.approx(
        [0, 29.32611, 44.34125], abs=2e-5
    )
    assert "extended Stevens operators" in ncv_torch.format_report(report)
    assert ncv_torch.load_report(tmp_path / "a.json").ions == report.ions


def test_an_axial_doublet_has_its_components_and_its_g(tmp_path):
    (path := tmp_path / "dy.toml").write_text(
        'unit = "K"\nsite = [{ion = "Dy3+", stevens = {B20 = -1}}]'
    )
    ground = ncv_torch.measure(lattice=path, levels=1).ions[0].levels[0]
    assert ground.components == [[7.5, pytest.approx(1)]]
    assert ground.g == pytest.approx([0, 0, 20], abs=1e-6)


def random_ion(turn=None, static=True):
    """Return the file of an ion of J = 3 beside a spin 1/2, its H, and its moment [3, D, D]."""
    draw = np.random.default_rng(1)
    spins = spin_matrices(3)
    operators = np.array([by_commutators(3, *x) for x in TERMS])
    values = draw.normal(size=len(TERMS)) / np.linalg.norm(operators, 2, (1, 2))
    field = draw.normal(size=3) * static
    if turn is not None:
        angles, vectors = np.linalg.eigh(np.tensordot(turn.as_rotvec(), spins, 1))
        unitary = vectors * np.exp(-1j * angles) @ vectors.conj().T
        turned = unitary @ np.tensordot(values, operators, 1) @ unitary.conj().T
        values = np.linalg.lstsq(operators.reshape(len(TERMS), -1).T, turned.flatten())[0].real
        field = turn.apply(field)
    of_ion = np.tensordot(values, operators, 1) - np.tensordot(field, spins, 1)
    ion = np.array([np.kron(x, np.eye(2)) for x in spins])
    radical = np.array([np.kron(np.eye(7), x) for x in spin_matrices(0.5)])
    entries = ", ".join(
        f"B{k}{q} = {x}".replace(f"B{k}-", f"B{k}m")
        for (k, q), x in zip(TERMS, values, strict=True)
    )
    text = f'unit = "K"\n[[site]]\nspin = 3\ng = 1.2\nstevens = {{{entries}}}\n'
    text += f"static_field = {field.tolist()}\n"
    text += "[[site]]\n[[bond]]\nsites = [0, 1]\nJ = 0.7\n"
    return text, np.kron(of_ion, np.eye(2)) + 0.7 * (ion @ radical).sum(0), 1.2 * ion + 2 * radical


def response(energy, moment, direction, field, temperature=2.0):
    """Return M and dM/dB in Bohr magnetons, from differences of ln Z."""
    along = KELVIN_A_TESLA * np.tensordot(direction / np.linalg.norm(direction), moment, 1)
    step = 1e-3
    low, middle, high = (
        logsumexp(-np.linalg.eigvalsh(energy - (field + k * step) * along) / temperature)
        for k in (-1, 0, 1)
    )
    return (
        temperature
        / KELVIN_A_TESLA
        * np.array([(high - low) / 2 / step, (high - 2 * middle + low) / step**2])
    )


def measured(tmp_path, text, direction, field, method="exact"):
    (path := tmp_path / "ion.toml").write_text(text)
    [result] = ncv_torch.measure(
        lattice=path, temperature=2, field=field, direction=direction, method=method,
        observables=["susceptibility", "magnetization"],
    ).results  # fmt: skip
    return [result["molar_magnetization"].mean, result["molar_susceptibility"].mean / 0.5584939]


@pytest.mark.parametrize("method", ["exact", "lanczos"])
@pytest.mark.parametrize("field", [0, 1.5])
def test_a_random_ion_along_a_tilted_axis(method, field, tmp_path):
    text, energy, moment = random_ion()
    direction = np.array([1.0, 2, -1])
    found = measured(tmp_path, text, direction.tolist(), field, method)
    assert found == pytest.approx(response(energy, moment, direction, field), rel=1e-5)


@pytest.mark.parametrize("static", [False, True])
def test_a_random_ion_as_a_powder(static, tmp_path):
    text, energy, moment = random_ion(static=static)
    points, weights = lebedev_rule(17)
    truth = weights @ [response(energy, moment, x, 1.0) for x in points.T] / weights.sum()
    assert measured(tmp_path, text, "powder", 1.0) == pytest.approx(truth, rel=1e-4)


def test_turning_the_magnet_with_its_field_changes_nothing(tmp_path):
    turn = Rotation.from_rotvec([0.4, -1.1, 0.8])
    before = measured(tmp_path, random_ion()[0], [1, 2, -1], 1.5)
    after = measured(tmp_path, random_ion(turn)[0], turn.apply([1, 2, -1]).tolist(), 1.5)
    assert after == pytest.approx(before, rel=1e-9)


ISING = """cell = [[1]]
static_field = [0.4, 0, 0]
site = [{position = [0]}]
bond = [{distance = 1, J = [0, 0, 1]}]"""


@pytest.mark.parametrize(
    "flags", [{"size": "bulk", "rounds": 6}, {"size": "12", "method": "lanczos", "vectors": 32}]
)
def test_an_ising_chain_with_a_static_field_is_one_of_free_fermions(flags, tmp_path):
    (path := tmp_path / "chain.toml").write_text(ISING)
    truths = solved.xy_chain(1, 0).values(0.6, 0.4)
    [result] = ncv_torch.measure(
        lattice=path, temperature=0.6, direction="x", observables=list(truths), seed=1, **flags
    ).results
    for name, truth in truths.items():
        assert result[name].total_error < 0.02 * abs(truth)
        assert abs(result[name].mean - truth) < 4 * result[name].total_error + 1e-4


def test_monte_carlo_refuses_and_names_a_method_that_can(tmp_path):
    (path := tmp_path / "chain.toml").write_text(ISING)
    for command in (ncv_torch.measure, ncv_torch.sample):
        with pytest.raises(UserError, match="--method exact"):
            command(lattice=path, size="4", beta=1)


def test_the_terms_follow_the_space_group(tmp_path):
    """A pyrochlore's four kinds of sites have one spectrum, and together they are isotropic."""
    allowed = ncv_torch.list_bonds(with_cif(tmp_path, "pyrochlore"), 1).split("\n")
    [line] = [x for x in allowed if "stevens" in x]
    names = sorted(
        {
            x
            for x in line.replace("*", '"').replace("-B", '"B').replace("+", '"').split('"')
            if x[:1] == "B" and x.isalnum()
        }
    )
    assert len(names) == 6  # as for any site of the symmetry D3d
    values = "".join(f"{x} = {0.1 ** int(x[1]) * (k + 1)}\n" for k, x in enumerate(names))
    path = with_cif(tmp_path, "pyrochlore", f'ion = "Yb3+"\n{line}\n[couplings]\n{values}')
    flags = {"lattice": path, "size": "bulk", "temperature": 5, "observables": "susceptibility"}
    reports = [ncv_torch.measure(**flags, direction=x, levels=4) for x in ("z", (1, 1, 1))]
    along_z, along_axis = (x.results[0]["susceptibility"].mean for x in reports)
    assert len(reports[0].ions) == 1
    assert along_z == pytest.approx(along_axis, rel=1e-6)
    with pytest.raises(UserError, match=r"forbids these terms\. It allows stevens"):
        ncv_torch.make_lattice(
            with_cif(tmp_path, "pyrochlore", 'ion = "Yb3+"\nstevens = {B40 = 1e-3}'), size="1"
        )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('ion = "Fe3+"', "no rare-earth"),
        ('ion = "Eu3+"', "J = 0"),
        ("stevens = {B45 = 1}", "no Stevens term"),
        ("B20 = 1", "takes stevens"),
    ],
)
def test_what_a_file_may_get_wrong(line, cause, tmp_path):
    (path := tmp_path / "a.toml").write_text(f"[[site]]\n{line}\n")
    with pytest.raises(UserError, match=cause):
        ncv_torch.make_lattice(path)


def test_a_powder_s_fit_finds_the_crystal_field_and_doubts_it(tmp_path):
    text = 'unit = "K"\nsite = [{{ion = "Dy3+", stevens = {{B20 = "B20", B40 = "B40"}}}}]\n'
    text += "couplings = {{B20 = {}, B40 = {}}}"
    (path := tmp_path / "dy.toml").write_text(text.format(-0.8, 2e-3))
    flags = {"lattice": path, "method": "exact", "direction": "powder"}
    temperatures = np.geomspace(2, 300, 30).tolist()
    results = ncv_torch.measure(
        **flags, temperature=temperatures, observables="susceptibility"
    ).results
    noise = np.random.default_rng(0).normal(1, 5e-4, len(results))
    rows = [
        (1 / x.beta, x["molar_susceptibility"].mean * y)
        for x, y in zip(results, noise, strict=True)
    ]
    np.savetxt(tmp_path / "chi.csv", rows, delimiter=",", header="T (K),chi (cm3/mol)", comments="")
    path.write_text(text.format(1, 1e-3))
    report = ncv_torch.measure(
        **flags, measured=tmp_path / "chi.csv", refine=["B20", "B40"], fix_g=True
    )
    assert "crystal_field_open" in codes(report.refinement)
    pairs = itertools.product(report.refinement.minima, [(-0.8, 2e-3)])
    assert any(list(x.couplings.values()) == pytest.approx(truth, rel=0.1) for x, truth in pairs)
    found = report.refined["B20"]
    assert found.mean is None or abs(found.mean + 0.8) < 3 * found.error
