"""--measured. All data here are made up, from the closed formulas of a dimer."""

import contextlib

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ncv_torch
from ncv_torch import UserError
from ncv_torch.readers.measured_file import parse_curves
from ncv_torch.readers.points import Amount
from ncv_torch.readers.units import parse_unit

from helpers import CASES, ROOT

CLEAN = (
    'unit = "K"\ng = 2.1\nsite = [{label = "A"}, {label = "B"}]\n'
    'bond = [{sites = ["A", "B"], J = "J1"}]\n[couplings]\nJ1 = 12.5\n'
)
TABLE = "T (K),chi (cm3/mol)\n10,0.5\n20,0.25\n"
SQUID = """[Header]
INFO,10,SAMPLE_MASS
INFO,100,SAMPLE_MOLECULAR_WEIGHT
[Data]
Comment,Time Stamp (sec),Temperature (K),Magnetic Field (Oe),Moment (emu),M. Std. Err. (emu),\
DC Moment Free Ctr (emu)
,1,10,1000,0.05,1e-5,
"a comment, with a comma",1.5
,2,20,1000,0.025,1e-5,
"""


def curves(content, **masses):
    content = content.encode() if isinstance(content, str) else content
    return parse_curves(content, "data", Amount(**masses, ions={"Cu": 2, "ion": 2}))


def curve(content, **masses):
    [found] = curves(content, **masses)
    return found


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-16"),
        "Sample 3, run of May\n\n" + TABLE.replace("\n", "\r\n"),
        "χ [emu/mol];Temperature / K\n0,5;10\n0,25;20\n",
        "Temp\tXm\nK\temu/(mol Oe)\n10\t0.5\n20\t0.25\n",
        "# T (K)  chi (10^-3 cm^3 mol^-1)\n10 500\n20 250\n",
        "T/K,χ (cm³/mol),note\n10,5E-1,a\n15,,lost\n20,.25,\n",
        f"T (K),chi (m3/mol)\n10,{2e-6 * np.pi}\n20,{1e-6 * np.pi}\n",
        SQUID,
        SQUID.replace("INFO,10,SAMPLE_MASS", "INFO, WEIGHT, 0.01 g"),
        SQUID.replace("INFO,10,SAMPLE_MASS", "INFO,10 mg,MASS:Sample Mass (mg)"),
        SQUID.replace("Moment (emu),M. Std. Err.", "M-DC (emu),M-Std.Dev."),
        SQUID.replace(",", "\t"),
        "T (K)  1/chi (mol/emu)\n10 2\n20 4\n",
        "T (K),χ^-1 (10^3 mol cm^-3)\n10,0.002\n20,0.004\n",
        "T (K),H/M (Oe mol-Cu/emu)\n10,4\n20,8\n",
        "T (K),chi x 10^3 (emu/Oe/mol)\n10,500\n20,250\n",
        "T (K),chi (emu/mol *10^-3),chi fit (emu/mol)\n10,500,9\n20,250,9\n",
        "T (K),M 0.1 T (emu/mol)\n10,500\n20,250\n",
        "T (K),chi' (emu/mol),chi'' (emu/mol)\n10,0.5,0.01\n20,0.25,0.02\n",
        "T (K),χ\u2033 (emu/mol),χ\u2032 (emu/mol),Hac (Oe)\n10,0.01,0.5,3\n20,0.02,0.25,3\n",
    ],
)
def test_a_table_as_people_save_it(content):
    found = curve(content)
    assert (found.quantity, found.x, found.y) == ("chi", [10, 20], pytest.approx([0.5, 0.25]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("10 0.5\n20 0.25\n", "no header"),
        (TABLE.replace("cm3/mol", "emu/g"), "a gram.*--molar-mass"),
        (TABLE.replace("cm3/mol", "emu/mol Ni"), "mole of Ni"),
        (TABLE.replace("cm3/mol", "emu/mol 3"), "unit.*unknown"),
        (TABLE.replace("cm3/mol", "emu/mol x 10^3"), "unit.*unknown"),
        (TABLE.replace("cm3/mol", "emu/mol, scaled"), "line|unit"),
        ("T (K),B (T),M (muB)\n2,0,1\n4,0,1\n", "no field"),
        (SQUID.replace("Moment (emu),M.", "AC Moment (emu),M."), "no DC moment"),
        ("T (K),H (Oe),M' (emu/mol),M'' (emu/mol)\n2,12,5,0\n4,12,3,0\n", "AC moments"),
        ("T (K),H (Oe),Amplitude (Oe),Moment (emu/mol)\n2,12,10,5\n4,12,10,3\n", "AC moments"),
        (TABLE.replace("(K)", "(°C)"), "unit.*unknown"),
        (TABLE.replace("0.25", "0,25"), "line 3 has 3 cells"),
        (TABLE.replace("20", "-20"), "line 3.*positive"),
        (TABLE.replace("10,", "#DIV/0!,"), "line 2.*not a finite number"),
        ("H,M (muB)\n1,1\n2,2\n", "unit of 'H'"),
        (SQUID.replace("SAMPLE_MASS", "OTHER"), "whole sample"),
        ("T (K),B (T),M (muB)\n2,1,1\n4,2,1\n", "both T and B"),
    ],
)
def test_an_ambiguous_table_is_refused(content, message):
    with pytest.raises(UserError, match=message):
        curve(content)


def test_the_errors_are_found_in_any_column():
    assert curve("error,chi,T\n0.1,0.5,10\n").errors == [0.1]
    assert curve("T,T error,chi\n10,0.1,0.5\n").errors is None


@settings(max_examples=500)
@given(
    st.sampled_from([b"", TABLE[:20].encode(), b"B (T) M (muB) error\n", SQUID.encode()]),
    st.binary(max_size=40) | st.text('0123 \t,;.\n-eTKM()"#', max_size=40).map(str.encode),
)
def test_any_bytes_give_a_curve_or_our_own_error(start, rest):
    with contextlib.suppress(UserError):
        for found in curves(start + rest):
            assert len(found.x) == len(found.y) > 0
            assert np.isfinite(found.y).all()


@given(
    st.lists(
        st.sampled_from([("T", 2), ("T", 300), ("B", 0.01), ("B", 5)]), min_size=1, unique=True
    ),
    st.integers(8, 60),
    st.randoms(),
)
def test_sweeps_with_jitter_are_told_apart(sweeps, count, random):
    rows = []
    for held, value in sweeps:
        for x in np.linspace(3.3, 250, count) if held == "B" else np.linspace(-4, 4.1, count):
            jittered = value * random.uniform(0.997, 1.003)
            rows.append(f"{x},{jittered},1" if held == "B" else f"{jittered},{x},1")
    found = curves("T (K),B (T),M (muB)\n" + "\n".join(rows))
    assert [(x.quantity, len(x.x)) for x in found] == [
        ("M" if held == "T" else "chi", count) for held, _ in sweeps
    ]
    assert [x.held for x in found] == pytest.approx([x for _, x in sweeps], rel=0.004)


def test_cooling_and_warming_and_the_other_quantities():
    temperatures = [2, 50, 100, 200, 300, 250, 150, 70, 5]
    rows = "".join(f"{t},2.0\n" for t in temperatures)
    warming, cooling = curves("T (K),mu_eff (B.M.)\n" + rows)
    assert (warming.label, cooling.label, cooling.x) == ("warming", "cooling", temperatures[5:])
    assert warming.quantity == "chi T"
    assert warming.y[0] == pytest.approx(0.5002, abs=1e-4)
    assert curve(TABLE.replace("cm3/mol", "emu/g"), molar_mass=400).y == [200, 100]
    assert curve("T (K),Cp (mJ/g-K)\n1,2\n2,3\n", molar_mass=500).y == pytest.approx([1, 1.5])


def compared(name, magnet="dimer.toml", **settings):
    settings = ({"method": "exact"} if "samples" not in settings else {"seed": 1}) | settings
    files = [CASES / x for x in name.split()]
    return ncv_torch.measure(lattice=CASES / magnet, measured=files, **settings)


@pytest.mark.parametrize(
    ("name", "settings", "count"),
    [
        ("scaled_unit.csv", {"samples": 4000}, 1),
        ("strong_field.csv", {}, 1),
        ("strong_field.csv", {"samples": 10_000, "temperature_range": [5, 40]}, 1),
        ("chi.csv", {"magnet": "two_units.toml", "size": "1x1x1"}, 1),
        ("dc_scans.dat", {}, 1),
        ("older_squid.dat", {"molar_mass": 400}, 1),
        ("inverse_chi.csv per_ion.csv", {}, 2),
        ("zfc_fc.csv", {}, 2),
        ("zfc_fc.csv", {"curves": "fc", "temperature_range": [6, 200]}, 1),
        ("isotherms.csv", {}, 2),
    ],
)
def test_each_kind_of_file_gives_the_g_that_made_it(name, settings, count):
    report = compared(name, **settings)
    assert len(report.comparisons) == count
    assert report.comparison is report.comparisons[0]
    for found in report.comparisons:
        assert abs(found.g.mean - 2.1) < 3 * found.g.error < 0.06
        assert found.converged
        assert not found.warnings
        assert None not in found.fitted
    if name == "dc_scans.dat":
        assert report.comparison.curve.errors[0] == pytest.approx(0.00273417e-3, rel=0.01)
        head = ncv_torch.format_report(report).partition("\n\n")[0]
        assert "DC Moment Free Ctr" in head
        assert "12.5 mg at 400 g/mol" in head


@pytest.mark.parametrize("name", ["heat_capacity.dat", "c_over_t.csv"])
def test_a_heat_capacity_is_the_dimers(name):
    found = curve((CASES / name).read_bytes())
    gap = 10 / np.array(found.x)
    heat = 8.314463 * gap**2 * 3 * np.exp(-gap) / (1 + 3 * np.exp(-gap)) ** 2
    assert found.quantity == "C"
    assert found.y == pytest.approx(heat, rel=1e-4)


def test_a_wrong_coupling_is_not_hidden_by_a_background():
    report = compared("ring4_moment.csv", "ring4.toml")
    found = report.comparison
    assert found.chi_square > 20 * found.freedom
    assert abs(found.background.mean) < 0.002
    assert "bad_fit" in {x.code for x in found.warnings}
    assert ncv_torch.format_report(report).split("\n\n")[-2].startswith("BAD FIT")


def test_a_wrong_mass_is_no_good_fit():
    found = compared("dc_scans.dat", sample_mass=50).comparison
    assert [x.code for x in found.warnings] == ["unphysical_g"]


def dimer_moment(temperature, field, g):
    x = 0.6717138 * g * field / temperature
    gap = 12.5 / temperature
    return g * 2 * np.sinh(x) / (np.exp(gap) + 1 + 2 * np.cosh(x))


@pytest.mark.parametrize("quantity", ["chi", "chiT", "M"])
def test_the_fit_finds_g_and_the_background(quantity, tmp_path):
    noise = np.random.default_rng(1)
    options = {}
    if quantity == "M":
        x = np.linspace(0.5, 14, 60)
        head = "B (T),M (muB),error"
        options = {"temperature": 5}
        y = dimer_moment(5, x, 2.25) + 4e-4 * x * 1e4 / 5584.94
    else:
        x = np.linspace(6, 300, 80)
        head = "T (K),chi (cm3/mol),error"
        y = dimer_moment(x, 1e-4, 2.25) * 5584.94 + 4e-4
        y, head = (y * x, "T (K),chiT (cm3 K/mol),error") if quantity == "chiT" else (y, head)
    rows = np.c_[x, y * noise.normal(1, 0.003, len(x)), 0.003 * y]
    np.savetxt(tmp_path / "made up.csv", rows, delimiter=",", header=head, comments="")
    (tmp_path / "m.toml").write_text(CLEAN)
    report = ncv_torch.measure(
        lattice=tmp_path / "m.toml", measured=tmp_path / "made up.csv", samples=4e4, seed=1,
        json=tmp_path / "a.json", **options,
    )  # fmt: skip
    found = report.comparison
    assert abs(found.g.mean - 2.25) < 4 * found.g.error < 0.1
    assert (
        abs(found.background.mean - 4e-4) < 4 * found.background.error < (0.02 if options else 1e-4)
    )
    assert 0.5 < found.chi_square / found.freedom < 1.7
    assert ncv_torch.load_report(tmp_path / "a.json").comparison == found
    assert "error" in ncv_torch.draw(report).axes[1].get_ylabel()


def test_points_out_of_reach_are_named_and_not_sampled(tmp_path):
    rows = "".join(f"{t},{1.3 / (t + 180)}\n" for t in (2, 5, 10, 20, 200, 300, 400, 500))
    (tmp_path / "made up.csv").write_text("T (K),chi (emu/mol)\n" + rows)
    report = ncv_torch.measure(
        lattice=ROOT / "examples/herbertsmithite.toml",
        size="2x2",
        measured=tmp_path / "made up.csv",
        samples=3000,
        seed=1,
        estimator="plain",
        no_exact=True,
    )
    assert len(report.results) == 5
    assert "out of reach: 4 points, from 2 to 20 K" in ncv_torch.format_report(report)


def test_free_spins_and_phonons_are_found(tmp_path):
    x = np.geomspace(1.8, 60, 50)
    gap = 12.5 / x
    free = 2 * 0.1250494 * 2.1**2 * 0.75 / x
    chi = 0.96 * dimer_moment(x, 1e-4, 2.1) * 5584.94 + 0.04 * free
    heat = 0.96 * 8.314463 * gap**2 * 3 * np.exp(-gap) / (1 + 3 * np.exp(-gap)) ** 2 + 2e-4 * x**3
    for name, title, y in (("chi", "chi (cm3/mol)", chi), ("c", "C (J/mol K)", heat)):
        np.savetxt(
            tmp_path / name, np.c_[x, y], delimiter=",", header=f"T (K),{title}", comments=""
        )
    (tmp_path / "m.toml").write_text(CLEAN)
    found = ncv_torch.measure(
        lattice=tmp_path / "m.toml", measured=[tmp_path / "chi", tmp_path / "c"], method="exact",
        free_spins=True, phonons=1,
    ).comparison  # fmt: skip
    means = [x.mean for x in (found.g, found.terms["free spins"], found.terms["T^3"])]
    assert means == pytest.approx([2.1, 0.04, 2e-4], rel=2e-3)
    assert [x.code for x in found.warnings] == ["large_background"]  # the phonons' share of C


def test_an_element_in_capitals():
    assert parse_unit("EMU/MOL CU", "chi") == parse_unit("emu/mol Cu", "chi") is not None


def test_the_ac_rows_of_an_acms_are_no_dc_moments(caplog):
    flags = {"lattice": CASES / "dimer.toml", "method": "exact", "molar_mass": 500}
    [found] = ncv_torch.measure(**flags, measured=CASES / "ac_and_dc.dat").comparisons
    assert found.g.mean == pytest.approx(2, abs=0.003)
    assert "AC points are left" in caplog.text
    with pytest.raises(UserError, match="no DC moment"):
        ncv_torch.measure(**flags, measured=CASES / "ac_alone.dat", sample_mass=50)


@pytest.mark.parametrize(
    ("joined", "spaced", "quantity"),
    [
        ("cm3K/mol", "cm3 K/mol", "chi T"),
        ("emuK/mol", "emu K/mol", "chi T"),
        ("cm3Kmol-1", "cm3 K mol-1", "chi T"),
        ("Kcm3mol-1", "K cm3 mol-1", "chi T"),
        ("emuKmol-1Oe-1", "emu K mol-1 Oe-1", "chi T"),
        ("emu/molOe", "emu/(mol Oe)", "chi"),
        ("emu/molCu", "emu/mol Cu", "chi"),
        ("molcm-3", "mol cm-3", "1/chi"),
        ("J/molK", "J/(mol K)", "C"),
        ("mJmol-1K-2", "mJ mol-1 K-2", "C/T"),
    ],
)
def test_a_unit_needs_no_spaces(joined, spaced, quantity):
    assert parse_unit(joined, quantity) == parse_unit(spaced, quantity) is not None


@pytest.mark.parametrize(("text", "quantity"), [("emu/mmol", "chi"), ("J/kmol", "C")])
def test_a_prefix_is_not_split_off_as_a_unit(text, quantity):
    assert parse_unit(text, quantity) is None


@pytest.mark.parametrize(
    ("text", "quantity", "factor"),
    [
        ("mK", "T", 1e-3), ("kOe", "B", 0.1), ("G", "B", 1e-4), ("kG", "B", 0.1), ("mT", "B", 1e-3),
        ("cal/(mol K)", "C", 4.184), ("R", "C", 8.31446), ("µJ/(mol K)", "C", 1e-6),
        ("emu/mol", "M", 1 / 5584.94), ("A m2/mol", "M", 1 / 5.58494), ("memu/mol", "chi", 1e-3),
    ],
)  # fmt: skip
def test_each_unit_has_its_size(text, quantity, factor):
    assert parse_unit(text, quantity).factor == pytest.approx(factor, rel=1e-5)


@pytest.mark.parametrize(
    ("title", "share"),
    [("1/chi (mol/emu)", 0.01), ("mu_eff (muB)", 0.02), ("C/T (J/mol K2)", 0.01)],
)
def test_an_error_follows_its_value_into_another_quantity(title, share):
    found = curve(f"T (K),{title},error\n10,4,0.04\n20,5,0.05\n")
    assert np.divide(found.errors, found.y) == pytest.approx(share)


def test_a_first_row_that_the_flag_skips_is_named(caplog):
    content = b"# a comment\n2.O,0.3\n4,0.2\n8,0.1\n16,0.05\n"
    parse_curves(content, "data", Amount(), ["T (K)", "chi (cm3/mol)"])
    assert "1 row is skipped from line 2 on" in caplog.text


def test_a_table_with_no_header_takes_its_titles_from_the_flag():
    titles = ["T (K)", "chi (cm3/mol)"]
    for content in ("10 0.5\n20 0.25\n", "Sample 3\n10;0,5\n20;0,25\n", TABLE):
        [found] = parse_curves(content.encode(), "data", Amount(), titles)
        assert (found.quantity, found.x, found.y) == ("chi", [10, 20], [0.5, 0.25])


@settings(max_examples=200)
@given(st.integers(8, 60).flatmap(lambda n: st.permutations(np.geomspace(2, 300, n).tolist())))
def test_an_unsorted_table_is_one_curve(temperatures):
    turns = np.count_nonzero(np.diff(np.sign(np.diff(temperatures))))
    assume(turns > len(temperatures) / 3)  # or it may well be a few true sweeps
    assert (
        curve("T (K),chi (cm3/mol)\n" + "".join(f"{t},1\n" for t in temperatures)).x == temperatures
    )
