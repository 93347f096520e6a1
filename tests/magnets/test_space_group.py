"""Tensors under a space group."""

import json
import re

import numpy as np
import pytest

import ncv_torch
from ncv_torch import UserError, estimate, make_lattice
from ncv_torch.magnets.anisotropy import cross_vector
from ncv_torch.readers.allowed_forms import Allowed
from ncv_torch.readers.cif import read_cif

CRYSTALS = {  # the group, the cell, the ion, and the length of its nearest bond
    "pyrochlore": ("F d -3 m :2", (10, 10, 10, 90, 90, 90), (0, 0, 0), 3.6),
    "honeycomb": ("P -3 1 m", (6, 6, 7, 90, 90, 120), (0.33333, 0.66667, 0), 3.5),
    "kagome": ("P 6/m m m", (6, 6, 7, 90, 90, 120), (0.5, 0, 0), 3.1),
    "jarosite": ("R -3 m :H", (7, 7, 17, 90, 90, 120), (0.5, 0, 0), 3.6),
}


def magnet(folder, name, more=""):
    group, cell, position, _ = CRYSTALS[name]
    tags = [f"_cell_length_{x}" for x in "abc"] + [
        f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")
    ]
    lines = ["data_made_up", f"_space_group_name_H-M_alt '{group}'"]
    lines += [f"{tag} {x}" for tag, x in zip(tags, cell, strict=True)]
    lines += ["loop_", "_atom_site_label", *(f"_atom_site_fract_{x}" for x in "xyz")]
    (folder / "a.cif").write_text("\n".join([*lines, "Yb1 {} {} {}".format(*position), ""]))
    (folder / "a.toml").write_text(f'unit = "K"\ncif = "a.cif"\nelement = "Yb"\n{more}')
    return folder / "a.toml"


def nearest(folder, name):
    """The keys of its nearest bond as they are listed, with its tensors and its unit vector."""
    listing = ncv_torch.list_bonds(magnet(folder, name), CRYSTALS[name][3])
    count, keys, form = re.search(r"bond 1: .* (\d) parameter.*\n  (.*)\n  (.*)", listing).groups()
    crystal = read_cif(folder / "a.cif", "Yb", "")
    i, j = (int(x) - 1 for x in re.findall(r"Yb1\.(\d+)", keys))
    offset = tuple(map(int, re.findall(r"-?\d+", keys.partition("offset")[2])))
    step = (crystal.group.basis[j] + offset - crystal.group.basis[i]) @ crystal.group.cell
    allowed = Allowed.on_bond(crystal.group, (i, j, offset))
    assert int(count) == allowed.parameters
    return (
        f"{keys}\n{form}".replace(", offset", "\noffset").replace(", dm", "\ndm"),
        allowed,
        step / np.linalg.norm(step),
    )


def test_the_pyrochlore_has_the_four_couplings_of_ross_and_others(tmp_path):
    """For a bond along (0, 1, 1): [[J2, J4, J4], [-J4, J1, J3], [-J4, J3, J1]]."""
    _, allowed, along = nearest(tmp_path, "pyrochlore")
    cubic = np.eye(3)[abs(along).argmin()]
    y, z = (along * x * 2**0.5 for x in np.eye(3)[abs(along) > 0.1])
    frame = np.array([cubic, y, z])
    (j1, j2, j3, j4) = (0.3, -0.7, 1.1, 0.45)
    known = frame.T @ np.array([[j2, j4, j4], [-j4, j1, j3], [-j4, j3, j1]]) @ frame
    assert allowed.parameters == 4
    assert allowed.holds(known)
    assert not allowed.holds(known + 0.1 * np.outer(y, y))


def test_the_honeycomb_has_j_k_gamma_and_gamma_prime(tmp_path):
    _, allowed, along = nearest(tmp_path, "honeycomb")
    # In the cubic axes of a z bond, the bond lies along (-1, 1, 0) and the normal along (1, 1, 1).
    local_axes = np.array([along, [0, 0, 1], np.cross(along, [0, 0, 1])])
    cubic = np.array([[-1, 1, 0], [1, 1, 1], [1, 1, -2]]) / np.sqrt([[2], [3], [6]])
    j = 0.3
    k = -1.0
    gamma = 0.5
    prime = 0.2
    known = np.array([[j, gamma, prime], [gamma, j, prime], [prime, prime, j + k]])
    assert allowed.parameters == 4
    assert not len(allowed.antisymmetric)
    assert allowed.holds(local_axes.T @ cubic @ known @ cubic.T @ local_axes)


def test_the_kagome_follows_moriyas_rules(tmp_path):
    """d lies in the mirror plane that halves the bond, and along z if the layer is a mirror too."""
    assert nearest(tmp_path, "kagome")[1].antisymmetric.tolist() == [[0, 0, 1]]
    _, allowed, along = nearest(tmp_path, "jarosite")
    assert len(allowed.antisymmetric) == 2
    assert allowed.antisymmetric @ along == pytest.approx(0, abs=1e-5)


def test_a_listed_form_spreads_to_a_cubic_magnet(tmp_path):
    keys, allowed, _ = nearest(tmp_path, "pyrochlore")
    named = "[couplings]\nA = 1\nB = 0.4\nC = -0.3\nD1 = 0.25\n"
    site = '[[site]]\nlabel = "Yb1"\ng = [[3, -0.8, -0.8], [-0.8, 3, -0.8], [-0.8, -0.8, 3]]\n'
    path = magnet(tmp_path, "pyrochlore", f"{named}{site}[[bond]]\nsymmetry = true\n{keys}")
    lattice = make_lattice(path, size="1x1x1")
    assert len(lattice.bonds) == 48
    assert len(set(lattice.anisotropy.g)) == 4
    assert np.linalg.norm(cross_vector(lattice.tensors), axis=1) == pytest.approx(0.25 * 2**0.5)
    # Each site's g is along its own threefold axis, which points at its tetrahedron's centre.
    places = np.array(lattice.geometry.positions)
    for site, g in enumerate(np.reshape(lattice.anisotropy.g, (-1, 3, 3))):
        steps = (places - places[site] + 5) % 10 - 5
        near = steps[abs(np.linalg.norm(steps, axis=1) - 12.5**0.5) < 0.01]
        axis = np.linalg.eigh(near.T @ near)[1][:, -1]
        assert abs(np.linalg.eigh(g)[1][:, 0] @ axis) == pytest.approx(1)
    flags = {"size": "bulk", "method": "exact", "temperature": 2, "observables": "susceptibility"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ncv_torch.methods.bulk.small_tori.MOST_BITS", 8)
        chi = [
            ncv_torch.measure(lattice=path, direction=x, quiet=True, **flags).results[0][
                "molar_susceptibility"
            ]
            for x in ("z", "1,1,1")
        ]
    assert chi[0].mean == pytest.approx(chi[1].mean, rel=0.02)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (
            '[[bond]]\nsites = ["Yb1.1", "Yb1.2"]\nsymmetry = true\nJ = 100\ndm = [0.1, 0, 0]',
            r'forbids.*allows J = .*dm = \[0, 0, "D1"\]',
        ),
        (
            "[[bond]]\ndistance = 3\nJ = 1\n[[site]]\nlabel = 'Yb1'\n"
            "g = [[2, 0, 1], [0, 2, 0], [1, 0, 2]]",
            "site Yb1.1 forbids",
        ),
        ("[[bond]]\ndistance = 3\nJ = 1\ndm = [0, 0, 1]", "order of the two sites"),
        ("[[bond]]\ndistance = 3\nJ = [1, 2, 2]", "make these pairs' tensors differ"),
        ("[[bond]]\ndistance = 3\nJ = 1\n[[site]]\nlabel = 'Yb2'", "Did you mean Yb1"),
    ],
)
def test_what_the_symmetry_forbids_is_refused(tmp_path, more, message):
    with pytest.raises(UserError, match=message):
        make_lattice(magnet(tmp_path, "kagome", more), size="2x2")


def test_the_command_lists_the_bonds(tmp_path, capsys):
    assert estimate.main(["--lattice", str(magnet(tmp_path, "kagome")), "--list-bonds", "6.1"]) == 0
    found = re.findall(r"distance ([\d.]+), (\d+) in a cell", capsys.readouterr().out)
    assert sorted(found) == [("3.0000", "6"), ("5.1962", "6"), ("6.0000", "3"), ("6.0000", "6")]


def test_the_listing_places_the_images_and_gives_g_its_antisymmetric_part(tmp_path):
    listing = ncv_torch.list_bonds(magnet(tmp_path, "kagome"), 6.1)
    cell = read_cif(tmp_path / "a.cif", "Yb", "").group.cell
    bonds = re.findall(r"distance ([\d.]+),.*\n.*\n.*\n.* at (\[.*\]) to .* at (\[.*\])", listing)
    assert len(bonds) == 4
    for distance, start, end in bonds:
        step = np.subtract(json.loads(end), json.loads(start)) @ cell
        assert np.linalg.norm(step) == pytest.approx(float(distance), abs=1e-3)
    twofold = Allowed([(np.eye(3), False), (np.diag([-1.0, -1, 1]), False)])
    assert twofold.spelt("g") == 'g = [["A", "E+D1", 0], ["E-D1", "B", 0], [0, 0, "C"]]'
    assert "D1" not in twofold.spelt("single_ion")
