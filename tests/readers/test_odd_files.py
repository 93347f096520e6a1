"""Files as instruments and other programs write them. All are made up, with known answers."""

import io
from dataclasses import replace

import openpyxl
import pytest

import ncv_torch
from ncv_torch import UserError
from ncv_torch.readers.cif_text import number, uncertainty
from ncv_torch.readers.measured_file import parse_curves
from ncv_torch.readers.points import Amount

from helpers import CASES, codes

FOLDER = CASES / "readers"
MASSES = {"sample_mass": 7.3, "molar_mass": 512}


def edited(tmp_path, name, old, new):
    """A magnet file whose CIF has one change."""
    text = (FOLDER / f"{name}.cif").read_text()
    assert old in text
    (tmp_path / f"{name}.cif").write_text(text.replace(old, new))
    (tmp_path / "a.toml").write_text((FOLDER / f"{name}.toml").read_text())
    return tmp_path / "a.toml"


@pytest.mark.parametrize(
    ("name", "size", "energy"),
    [
        ("exponent_position", "4x1x1", -2.1627058),
        ("refined_occupancy", "4x1x1", -2.1627058),
        ("scaled_multiplicity", "2x1x1", -2.1627058),
        ("whole_molecule", "2x1x1", -1.1268344),
    ],
)
def test_a_cif_that_is_odd_but_sound(name, size, energy):
    report = ncv_torch.measure(
        lattice=FOLDER / f"{name}.toml", size=size, temperature=10, method="exact"
    )
    assert report.lattice.sites == 4
    assert report.results[0]["energy"].mean == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("exponent_occupancy", "Cu1", "Cu1", "partial occupancy 0.5"),
        ("exponent_occupancy", "5.000e-01", "half", "'half' of Cu1 is no number"),
        ("refined_occupancy", "1.003(2)", "0.95(4)", "partial occupancy 0.95"),
        ("refined_occupancy", "1.003(2)", "0.990(1)", "partial occupancy 0.99"),
        ("broken_group", "Cu1", "Cu1", 'make 16.*space_group = "P 41"'),
        ("broken_group", "_symmetry_space_group_name_H-M 'P 41'", "", "form no group"),
        ("scaled_multiplicity", "O1_1 O 4", "O1_1 O 1", "the multiplicity 8"),
        ("whole_molecule", "Cu1A Cu -0.13", "Cu1A Cu -0.15", "lie at one place"),
        ("whole_molecule", "Cu1A Cu -0.13", "Cu1A Cu 0.13", "lie at one place"),
    ],
)
def test_a_cif_that_would_give_another_crystal(name, old, new, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        ncv_torch.make_lattice(edited(tmp_path, name, old, new), size="4x1x1")


def test_the_name_of_a_group_mends_its_mistyped_operations(tmp_path):
    path = edited(tmp_path, "broken_group", "Cu1", "Cu1")
    path.write_text('space_group = "P 41"\n' + path.read_text())
    assert ncv_torch.make_lattice(path, size="3x3x1").sites == 4 * 9


@pytest.mark.parametrize(
    ("cell", "value", "error"),
    [
        ("5.000e-01", 0.5, 0),
        ("1.0E+00", 1, 0),
        ("2.5d-01", 0.25, 0),
        ("8.4337(13)", 8.4337, 0.0013),
        ("9.98(2)e-01", 0.998, 0.002),
        ("9.98e-01(2)", 0.998, 0.002),
        ("1.", 1, 0),
        ("1/3", 1 / 3, 0),
    ],
)
def test_a_number_of_a_cif(cell, value, error):
    assert (number(cell), uncertainty(cell)) == pytest.approx((value, error))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("placeholder_mass.dat", MASSES),
        ("reweighed.dat", MASSES),
        ("reweighed.dat", {"sample_mass": 7.3}),
        ("remanent_field.dat", {}),
        ("two_brackets.csv", MASSES | {"temperature": 2}),
        ("bohr.txt", {"temperature": 1.8}),
    ],
)
def test_each_file_gives_the_dimer_that_made_it(name, flags):
    report = ncv_torch.measure(
        lattice=FOLDER / "dimer.toml", measured=FOLDER / name, refine="J", **flags
    )
    assert report.refined["J"].mean == pytest.approx(6, abs=0.02)
    assert report.refined["J"].error < 0.05
    assert report.refinement.minima[0].g == pytest.approx(2.15, abs=0.01)
    assert codes(report.refinement) == set()


def test_a_field_too_weak_to_matter_leaves_g_alone(tmp_path):
    path = tmp_path / "a.dat"
    path.write_text((FOLDER / "remanent_field.dat").read_text().replace(",0.04,", ",20,"))
    report = ncv_torch.measure(lattice=FOLDER / "dimer.toml", measured=path, refine="J")
    assert list(report.refined) == ["J"]


def test_masses_that_cannot_apply_get_a_notice(caplog):
    table = b"T (K),chi (cm3/mol)\n10,0.5\n20,0.25\n"
    [curve] = parse_curves(table, "data", Amount(7.3, 512))
    assert curve.y == [0.5, 0.25]
    assert "--sample-mass has no effect" in caplog.text
    assert "--molar-mass has no effect" in caplog.text


def test_a_placeholder_is_named(caplog):
    parse_curves((FOLDER / "placeholder_mass.dat").read_bytes(), "data", Amount())
    assert "looks like a placeholder" in caplog.text


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        ("T (K),chi (cm3/mol),M (muB)\n10,0.5,\n20,0.25,\n", ()),
        ("T (K),,chi (cm3/mol)\n10,,0.5\n20,,0.25\n", ()),
        ("T (K),chi ZFC (cm3/mol),chi FC (cm3/mol)\n10,--,0.5\n20,--,0.25\n", ()),
        ("10,,0.5\n20,,0.25\n", ("T (K)", "chi (cm3/mol)")),
        ("10\t\t0.5\n20\t\t0.25\n", ("T (K)", "chi (cm3/mol)")),
        ("Temperature (T) [K],Susceptibility (chi) [cm3/mol]\n10,0.5\n20,0.25\n", ()),
    ],
)
def test_empty_columns_and_symbols_change_nothing(table, columns):
    [curve] = parse_curves(table.encode(), "data", Amount(), columns)
    assert (curve.x, curve.y) == ([10, 20], [0.5, 0.25])


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def test_a_workbook_gives_the_curves_of_each_sheet(caplog):
    chi = [["Sample 3; May"], [], [None, "T (K)", "χ (emu/mol)"], [None, 10, 0.5], [None, 20, 1e-5]]
    heat = [["T (K)", "C (J/(mol K))"], [1.5, 2.125], [2.5, 3]]
    content = workbook(notes=[["grown in May"]], chi=chi, heat=heat)
    first, second = parse_curves(content, "a.xlsx", Amount())
    assert (first.name, first.x, first.y) == ("a.xlsx, sheet chi", [10, 20], [0.5, 1e-5])
    assert (second.quantity, second.x, second.y) == ("C", [1.5, 2.5], [2.125, 3])
    assert "sheet notes has no header" in caplog.text


def test_a_damaged_workbook_is_refused():
    with pytest.raises(UserError, match="no readable .xlsx"):
        parse_curves(workbook(a=[[1, 2]])[:200], "a.xlsx", Amount())


def test_a_users_text_stays_text_in_a_plot(tmp_path):
    path = tmp_path / "run $x_$.csv"
    path.write_bytes((CASES / "chi.csv").read_bytes())
    report = ncv_torch.measure(
        lattice=CASES / "dimer.toml", measured=path, method="exact", plot=tmp_path / "a.png"
    )
    assert (tmp_path / "a.png").stat().st_size > 10_000
    labelled = replace(report.comparison, curve=replace(report.comparison.curve, label="$x_$"))
    ncv_torch.save_plot(replace(report, comparisons=[labelled]), tmp_path / "b.png")
    assert (tmp_path / "b.png").stat().st_size > 10_000
