"""--measured. All data here are made up, from the closed formulas of a dimer."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_magnet_file import CLEAN

import ncv_torch
from ncv_torch import UserError
from ncv_torch.readers.measured_file import parse_curve

from helpers import ROOT

TABLE = "T (K),chi (cm3/mol)\n10,0.5\n20,0.25\n"
SQUID = """[Header]
INFO,10,SAMPLE_MASS
INFO,100,SAMPLE_MOLECULAR_WEIGHT
[Data]
Comment,Time Stamp (sec),Temperature (K),Magnetic Field (Oe),Moment (emu),M. Std. Err. (emu),DC
Moment Free Ctr (emu) ,1,10,1000,0.05,1e-5,
,2,20,1000,0.025,1e-5,
"""


def curve(content):
    return parse_curve(content.encode() if isinstance(content, str) else content, "data")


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
    ],
)
def test_a_table_as_people_save_it(content):
    found = curve(content)
    assert (found.quantity, found.x, found.y) == ("chi", [10, 20], pytest.approx([0.5, 0.25]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("10 0.5\n20 0.25\n", "no header"),
        (TABLE.replace("cm3/mol", "emu/g"), "unit.*unknown"),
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
        found = curve(start + rest)
        assert len(found.x) == len(found.y) > 0 and np.isfinite(found.y).all()


def dimer_moment(temperature, field, g):
    x, gap = 0.6717138 * g * field / temperature, 12.5 / temperature
    return g * 2 * np.sinh(x) / (np.exp(gap) + 1 + 2 * np.cosh(x))


@pytest.mark.parametrize("quantity", ["chi", "chiT", "M"])
def test_the_fit_finds_g_and_the_background(quantity, tmp_path):
    noise, options = np.random.default_rng(1), {}
    if quantity == "M":
        x, head, options = np.linspace(0.5, 14, 60), "B (T),M (muB),error", {"temperature": 5}
        y = dimer_moment(5, x, 2.25) + 4e-4 * x * 1e4 / 5584.94
    else:
        x, head = np.linspace(6, 300, 80), "T (K),chi (cm3/mol),error"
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
