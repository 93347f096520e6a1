"""TB2J's files."""

import itertools
import re

import numpy as np
import pytest

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.magnets.units import kelvin

from helpers import CASES

UNMERGED = CASES / "unmerged.out"
LIGAND = CASES / "ligand.out"


def tb2j(pairs):
    lines = ["Cell (Angstrom):", "3.0 0.0 0.0", "0.0 9.0 0.0", "0.0 0.0 9.0", "Atoms:"]
    lines += [f"{x}  {k}.0 0.0 0.0 6.0 0.0 0.0 3.9" for k, x in enumerate(("Fe1", "O1", "Co1"))]
    lines.append("Exchange:")
    for (i, j, cell), (iso, dm, ani) in pairs.items():
        lines += ["-" * 30, f"  {i} {j} ( {cell},  0,  0) {iso:.4f} ( 1.0, 0.0, 0.0) 1.0"]
        lines += [f"J_iso: {iso:.4f}", "[Testing!] DMI: ({:.4f} {:.4f} {:.4f})".format(*dm)]
        lines += ["[Testing!]J_ani:", np.array_str(ani, precision=3)]
    return "\n".join(lines)


def test_tb2j_has_the_classical_energy_of_its_own_convention(tmp_path):
    draw = np.random.default_rng(0)
    pairs = {}
    for cell in (0, -1):
        iso = round(draw.normal(), 3)
        dm = draw.normal(size=3).round(3)
        ani = draw.normal(size=(3, 3)).round(2)
        pairs["Fe1", "Co1", cell] = (iso, dm, ani + ani.T)
        pairs["Co1", "Fe1", -cell] = (iso, -dm, ani + ani.T)
    (path := tmp_path / "exchange.out").write_text(tb2j(pairs))
    lattice = make_lattice(path, size="3", spin="Fe=5/2,Co=3/2")
    units = draw.normal(size=(6, 3))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    theirs = 0
    for start, ((i, j, cell), (iso, dm, ani)) in itertools.product(range(3), pairs.items()):
        a = units[2 * start + (i == "Co1")]
        b = units[2 * ((start + cell) % 3) + (j == "Co1")]
        theirs -= iso * a @ b + a @ ani @ b + dm @ np.cross(a, b)
    spins = units * np.array(lattice.spins)[:, None]
    ours = sum(
        spins[i] @ x @ spins[j] for (i, j), x in zip(lattice.bonds, lattice.tensors, strict=True)
    )
    assert ours == pytest.approx(theirs * kelvin("meV"))
    with pytest.raises(UserError, match=r"--spin Fe=5/2.*Co1 has 3.9 muB"):
        make_lattice(path, size="3", spin="Fe=5/2")


def test_a_single_run_is_refused_and_its_isotropic_part_is_a_dimer():
    flags = {"lattice": UNMERGED, "spin": "3/2", "size": "1x1x1", "temperature": 20}
    flags |= {"method": "exact", "observables": "susceptibility"}
    with pytest.raises(UserError, match="TB2J_merge.*--isotropic"):
        ncv_torch.measure(**flags)
    [result] = ncv_torch.measure(**flags, isotropic=True).results
    assert result["molar_susceptibility"].mean == pytest.approx(0.29475, abs=1e-5)
    with pytest.raises(UserError, match="--isotropic is for TB2J"):
        make_lattice("chain:4", isotropic=True)


@pytest.mark.parametrize(
    ("moment", "diagonal", "is_refused"),
    [
        ("3.0 0.0 0.0", (-10, 0.3, 0.2), True),
        ("0.0 0.0 -3.0", (0.01, 0.01, 0.6), True),
        ("0.0 0.0 3.0", (5, 5, -10), False),  # a strong easy plane, as a merge leaves it
        ("0.0 0.0 3.0", (0, 0, 0.002), False),
    ],
)
def test_only_the_component_along_the_moments_is_suspect(moment, diagonal, is_refused, tmp_path):
    text = UNMERGED.read_text().replace("5.0 0.0 0.0 3.0", f"5.0 {moment}")
    text = re.sub(r"(?s)\[\[.*?\]\]", np.array_str(np.diag(diagonal) + 0.0), text)
    (path := tmp_path / "exchange.out").write_text(text)
    if is_refused:
        with pytest.raises(UserError, match="TB2J_merge"):
            make_lattice(path, size="1", spin=1.5)
    else:
        tensor = make_lattice(path, size="1", spin=1.5).tensors[0] / kelvin("meV")
        assert tensor.diagonal() == pytest.approx(-2 * (2 + np.array(diagonal)) / 1.5**2)


def test_a_ligand_is_no_spin(caplog):
    with pytest.raises(UserError, match="I1 has 0.07 muB.*I=0"):
        make_lattice(LIGAND, size="4", spin="3/2")
    chain = make_lattice(LIGAND, size="4", spin="Cr=3/2,I=0")
    assert chain.sites == 4
    assert not caplog.text
    assert chain.couplings == pytest.approx([-2 * kelvin("meV") / 1.5**2] * 4)
    assert make_lattice(LIGAND, size="4", spin="Cr=3/2,I=1/2").sites == 8
    assert "I1 has 0.07 muB" in caplog.text


def test_the_old_file_of_whole_tensors_lists_its_pairs(tmp_path):
    head = UNMERGED.read_text().partition("Exchange:")[0] + "Exchange:\n"
    pair = (
        "0(Cr1  )  1(Cr2  ) ( 0, 0, 0) 2.01 0.0 0.0 0.0 2.02 0.0 0.0 0.0 4.1 ( 4.0, 0.0, 0.0) 4.0"
    )
    (path := tmp_path / "exchange_ncl.out").write_text(f"{head}{pair}\nJ_iso: 2.00\n")
    with pytest.raises(UserError, match="TB2J_merge"):
        make_lattice(path, size="1", spin=1.5)
    found = make_lattice(path, size="1", spin=1.5, isotropic=True)
    assert found.couplings == pytest.approx([-4 * kelvin("meV") / 1.5**2])
