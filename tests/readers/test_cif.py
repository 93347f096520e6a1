"""CIFs as crystallographers and their programs write them. All are made up."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncv_torch import UserError, make_lattice
from ncv_torch.readers.cif import read_cif

from helpers import CASES

SPINEL, LISTED, DIMERS = (
    (CASES / f"{x}.cif").read_text() for x in ("first_origin", "listed_operations", "two_units")
)
OPEN = SPINEL.replace("_atom_site_symmetry_multiplicity\n", "").replace(" 16", "")
FORMULA = "_chemical_formula_sum Ni2 O4\n_cell_formula_units_Z {}\nloop_"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cif") / "a.cif"

    def read(text, element="Ni", **keys):
        path.write_text(text, "utf-8")
        return read_cif(path, element, "here", **keys)

    return read


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (LISTED, 2),
        ((CASES / "magnetic_operations.cif").read_text(), 4),
        (SPINEL, 16),
        (SPINEL.replace(" 16", " 8"), 8),
        (SPINEL.replace("'F d -3 m'", "\u2018F d -3 m\u2019").replace("data_made_up", ""), 16),
        (SPINEL.replace("'F d -3 m'", "F d -3 m"), 16),
        (SPINEL.replace("loop_", "loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\nloop_"), 16),
        (SPINEL.replace("name_H-M 'F d -3 m'", "x ?\n_space_group_IT_number 227"), 16),
        (OPEN.replace("-3 m'", "-3 m Z'"), 8),
        (OPEN.replace("loop_", FORMULA.format(8)), 16),
        (OPEN.replace("loop_", FORMULA.format(4)), 8),
    ],
    ids=range(11),
)
def test_the_number_of_sites(read, text, count):
    assert len(read(text).sites) == count


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ((CASES / "unknown_position.cif").read_text(), "position for Ni2"),
        (OPEN, r"open.*F d -3 m:1\" \(16 Ni\).*F d -3 m:2\" \(8 Ni\)"),
        (SPINEL.replace(" 16", " 4"), "multiplicity 4"),
        (OPEN.replace("loop_", FORMULA.format(3)), "formula and Z make 6"),
        (LISTED.replace("'x,y,z'", "'x,y,w'"), "operation 'x,y,w'"),
        (LISTED + "Ni2 Ni 0.5 0.5 0.01\n", "Ni1 and Ni2 lie at one place"),
        (LISTED.replace("8.660254", "7"), "do not suit its cell"),
        (LISTED + SPINEL.replace("made_up", "other"), '2 phase.*"other"'),
    ],
    ids=lambda x: x[:20] if len(x) < 70 else "",
)
def test_what_is_open_or_wrong_is_refused_by_its_cause(read, text, cause):
    with pytest.raises(UserError, match=cause):
        read(text)


def test_the_user_chooses_a_phase_and_an_origin(read):
    both = LISTED + OPEN.replace("made_up", "other")
    assert len(read(both, phase="1").sites) == 2
    assert len(read(both, phase="other", group="F d -3 m:1").sites) == 16


@settings(max_examples=200)
@given(
    st.sampled_from([LISTED, DIMERS]),
    st.integers(0, 450),
    st.text("0189xz ,'/.-?_\n;", max_size=4),
    st.integers(0, 5),
)
def test_any_slip_gives_a_crystal_or_our_own_error(read, text, place, patch, removed):
    with contextlib.suppress(UserError):
        element = "Ni" if text is LISTED else "Cu"
        crystal = read(text[:place] + patch + text[place + removed :], element)
        assert len({x for _, x in crystal.sites}) == len(crystal.sites) > 0


def test_bonds_of_one_length_that_no_symmetry_relates(tmp_path, caplog):
    """In Immm with a = b, the neighbours along a and along b are equally far."""
    (tmp_path / "a.cif").write_text(
        DIMERS.replace("0.125 0 0", "0.5 0 0").replace("Cu2 O", "Cu O").replace("_c 12", "_c 30")
    )

    def magnet(bond):
        (tmp_path / "m.toml").write_text(f'cif = "a.cif"\nelement = "Cu"\n[[bond]]\nJ = 1\n{bond}')
        return make_lattice(tmp_path / "m.toml", size="3x3x1")

    assert len(magnet("distance = 12").bonds) == 36
    assert "2 kinds of pair" in caplog.text
    along_a = magnet('sites = ["Cu1.1", "Cu1.1"]\noffset = [1, 0, 0]\nsymmetry = true')
    places = along_a.geometry.positions
    assert len(along_a.bonds) == 18
    assert all(places[i][1] == places[j][1] for i, j in along_a.bonds)
    with pytest.raises(UserError, match="2 kinds of pair"):
        magnet("distance = 12\nsymmetry = true")
