import contextlib
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.readers.magnet_file import parse_magnet

from helpers import CASES, ROOT, assert_agrees

DIMER = """
unit = "{unit}"
convention = "{convention}"
g = 2.1
[couplings]
J1 = {value}
[[site]]
label = "A"
[[site]]
label = "B"
[[bond]]
sites = ["A", "B"]
J = "J1"
"""
CLEAN = DIMER.format(unit="K", convention="J", value=12.5)
KAGOME = "cell = [[2, 0], [1, 1.7320508]]\n" + "".join(
    f'[[site]]\nlabel = "{label}"\nposition = {place}\n'
    for label, place in zip("abc", ([0, 0], [0.5, 0], [0, 0.5]), strict=True)
)
OFFSETS = [("ab", 0, 0), ("ac", 0, 0), ("bc", 0, 0), ("ba", 1, 0), ("ca", 0, 1), ("bc", 1, -1)]
CIF = """data_made_up
_cell_length_a 6.0(1)
_cell_length_b 6.0
_cell_length_c 20
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 120
_symmetry_space_group_name_H-M 'P 6/m m m'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Cu1 Cu2+ 0.5 0 0 1
O1 O 0.3333 0.6667 0.1 0.5
"""


@pytest.fixture
def magnet(tmp_path):
    def read(text, **options):
        (tmp_path / "m.toml").write_bytes(text.encode() if isinstance(text, str) else text)
        return make_lattice(tmp_path / "m.toml", **options)

    return read


def spectrum(lattice):
    """Of the matrix of couplings, which does not depend on how the sites are numbered."""
    matrix = np.zeros((lattice.sites, lattice.sites))
    matrix[tuple(np.array(lattice.bonds).T)] = lattice.couplings
    return np.linalg.eigvalsh(matrix + matrix.T)


@pytest.mark.parametrize(("unit", "kelvin"), [("K", 1), ("meV", 11.604518), ("cm-1", 1.438777)])
@pytest.mark.parametrize(("convention", "factor"), [("J", 1), ("-J", -1), ("-2J", -2)])
def test_a_dimer_follows_bleaney_and_bowers(magnet, unit, kelvin, convention, factor):
    lattice = magnet(DIMER.format(unit=unit, convention=convention, value=30 / kelvin / factor))
    report = ncv_torch.measure(
        lattice=lattice,
        temperature=[12, 60],
        samples=2e4,
        observables="molar_susceptibility",
        seed=1,
    )
    for result, temperature in zip(report.results, (12, 60), strict=True):
        expected = 2 * 0.375148 * 2.1**2 / temperature / (3 + math.exp(30 / temperature))
        assert result["molar_susceptibility"].exact == pytest.approx(expected, rel=1e-5)
        assert_agrees(result["molar_susceptibility"], 0.03 * expected, expected)


@pytest.mark.parametrize("spin", [0.5, 2.5, 3.5])
def test_free_spins_follow_brillouin(magnet, spin):
    lattice = magnet(f"spin = {spin}\n" + DIMER.format(unit="K", convention="J", value=1e-9))
    report = ncv_torch.measure(
        lattice=lattice, temperature=2, field=[0.5, -2, 30], samples=1e4, seed=1
    )
    for result in report.results:
        x = 0.6717138 * 2.1 * result.field / 2
        half = spin + 0.5
        expected = 2 * 2.1 * (half / math.tanh(half * x) - 0.5 / math.tanh(x / 2))
        assert_agrees(result["molar_magnetization"], 0.01 * abs(expected), expected)


def test_the_kagome_lattice_by_offsets_by_distance_and_from_a_cif(magnet, tmp_path):
    built_in = make_lattice("kagome:4x4")
    by_offset = "".join(
        f'[[bond]]\nsites = ["{a}", "{b}"]\noffset = [{x}, {y}]\nJ = 1\n'
        for (a, b), x, y in OFFSETS
    )
    for bonds in (by_offset, "[[bond]]\ndistance = 1\nJ = 1\n"):
        lattice = magnet(KAGOME + bonds, size="4x4")
        assert set(map(frozenset, lattice.bonds)) == set(map(frozenset, built_in.bonds))
        assert lattice.couplings == built_in.couplings
    (tmp_path / "a.cif").write_text(CIF)
    lattice = magnet('cif = "a.cif"\nelement = "Cu"\n[[bond]]\ndistance = 3\nJ = 1\n', size="4x4")
    assert spectrum(lattice) == pytest.approx(spectrum(built_in), abs=1e-9)
    assert "J = 1 at distance 3: 4 neighbours" in lattice.description
    for element, cause in (("O", "O1.*partial occupancy 0.5"), ("Co", "no Co. Did you mean")):
        with pytest.raises(UserError, match=cause):
            magnet(f'cif = "a.cif"\nelement = "{element}"\n', size="4x4")


def test_a_bond_table_with_offsets_runs_with_a_size(caplog):
    lattice = make_lattice(CASES / "cell_offsets.bonds", size="3")
    assert lattice.bonds == ((0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0))
    assert lattice.couplings == (5, 3) * 3
    assert make_lattice(CASES / "cell_offsets.bonds", size="1").couplings == (8,)
    assert "the couplings add up" in caplog.text
    assert len(make_lattice(CASES / "cell_offsets.bonds", periodic=False, size="3").bonds) == 5


def test_the_head_says_what_was_read_and_q_is_in_reciprocal_units(caplog):
    chain = ROOT / "examples/cugeo3.toml"
    report = ncv_torch.measure(
        lattice=chain,
        size="6",
        set={"J2": 40},
        temperature=200,
        samples=2000,
        observables="structure_factor",
        seed=1,
    )
    head = ncv_torch.format_report(report, verbose=True).partition("\n\n")[0]
    assert "H = +J S_i.S_j" in head
    assert "J2 = 40 K at distance 2: 2 neighbours" in head
    assert "Curie-Weiss temperature -100 K" in head
    q = sorted(x.q[0] for x in report.results[0].structure_factor)
    assert np.sort(np.mod(q, 1)) == pytest.approx(np.arange(6) / 6)
    make_lattice(chain, size="2")
    assert "2 bonds lead from a site to itself" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        ("# Kagomé\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace('"A"', "\u201cA\u201d").replace(" = ", "\u00a0= "),
        CLEAN.replace('"K"', '"kelvin"')
        .replace("label", "Label")
        .replace('"A"\n', '"A"\nspin = 1/2\n'),
        CLEAN.replace('"J"', '"\u2212J"').replace("12.5", "\u221212.5"),
    ],
)
def test_a_magnet_file_as_people_save_it(magnet, content):
    assert magnet(content) == magnet(CLEAN)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("convention", "convetion"), {}, "line 3.*Did you mean convention"),
        (CLEAN.replace('"B"]', '"b2"]'), {}, "line 12.*no site b2. Did you mean B"),
        (CLEAN.replace('= "J1"', '= "J2"'), {}, "line 13.*Did you mean J1"),
        (CLEAN.replace('"K"', '"eV"'), {}, "line 2.*Did you mean meV"),
        (CLEAN + '[[bond]]\nsites = ["B", "A"]\nJ = 1\n', {}, "line 14.*twice.*line 11"),
        (CLEAN + "biquadratic = 1\n", {}, "line 14.*term that we lack"),
        (CLEAN + "dm = [0, 1]\n", {}, "line 14.*three components"),
        (CLEAN + 'dm = [0, 0, "2 J1"]\n', {}, "line 14.*no number, name or multiple"),
        (CLEAN.replace('"B"\n', '"B"\nD = 0.3\n'), {}, "line 11.*takes single_ion"),
        (CLEAN.replace("12.5", "12.5\nD = 1"), {}, "line 7.*nothing uses D"),
        (CLEAN.replace("12.5", "[1, 1, 2]"), {}, "line 6.*one number"),
        (CLEAN.replace("2.1", "[2, 2.2]"), {}, "line 4.*diagonal of three"),
        (CLEAN, {"delta": 0.5}, "--delta is for a built-in"),
        (CLEAN, {"direction": "0,0,0"}, "--direction"),
        (CLEAN.replace("12.5", "12,5"), {}, "line 6.*decimal points"),
        (CLEAN.replace('"B"\n', '"B"\nspin = 0.7\n'), {}, "line 11.*spin 0.7"),
        (CLEAN, {"couplings": {"j2": 1}}, "Did you mean J1"),
        (CLEAN, {"size": "2"}, "--size"),
        (KAGOME + "[[bond]]\ndistance = 1.1\nJ = 1\n", {}, "line 12.*Did you mean 1.0000"),
        (
            KAGOME + "[[bond]]\ndistance = 1\nJ = 1\n",
            {"size": "999x999"},
            "Did you mean --size 591x591",
        ),
    ],
)
def test_a_mistake_gets_its_line_and_the_nearest_choice(magnet, content, options, message):
    with pytest.raises(UserError, match=message):
        magnet(content, **options)


VALUES = [
    "1",
    "-1",
    "0",
    "1e400",
    "nan",
    '"A"',
    '"1/0"',
    "[]",
    "[1]",
    "[[1]]",
    "[0, 1]",
    '["A", "A"]',
    "true",
    "{a = 1}",
    "1979-05-27",
    '""',
]
KEYS = [
    "unit",
    "g",
    "cell",
    "spin",
    "label",
    "position",
    "sites",
    "offset",
    "distance",
    "J",
    "cif",
    "element",
    "site",
    "bond",
    "couplings",
    "tolerance",
]


@settings(max_examples=500)
@given(
    st.binary(max_size=40) | st.just(b""),
    st.sampled_from([CLEAN, KAGOME + "[[bond]]\ndistance = 1\nJ = 1\n"]),
    st.lists(
        st.tuples(st.integers(0, 12), st.sampled_from(["", *KEYS]), st.sampled_from(VALUES)),
        max_size=3,
    ),
)
def test_any_bytes_give_a_magnet_or_our_own_error(noise, start, changes):
    lines = start.splitlines()
    for place, key, value in changes:
        lines[place] = f"{key or lines[place].partition(' =')[0]} = {value}"
    with contextlib.suppress(UserError):
        cell = parse_magnet("\n".join(lines).encode() + noise, Path("m.toml"), {})
        assert cell.repeated((2,) if cell.cell else (1,)).bonds
