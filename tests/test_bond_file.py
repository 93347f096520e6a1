import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncv_torch import UserError
from ncv_torch.readers.bond_file import parse_bonds

CLEAN = "0 1 1\n1 2 -0.5\n2 0 1\n"
FORMS = {
    "tabs": CLEAN.replace(" ", "\t"),
    "aligned": "  0   1    1\n  1   2   -0.5\n  2   0    1",
    "commas": CLEAN.replace(" ", ","),
    "commas and spaces": CLEAN.replace(" ", ", "),
    "semicolons and decimal commas": "0;1;1,0\n1;2;-0,5\n2;0;1\n",
    "tabs and decimal commas": "0\t1\t1,0\n1\t2\t-0,5\n2\t0\t1\n",
    "quotes": '"0","1","1"\n"1","2","-0.5"\n"2","0","1"\n',
    "trailing separators": "0,1,1,,\n1,2,-0.5,,\n,,,,\n2,0,1,,\n",
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("# Kagomé, 5 µm … J±\n" + CLEAN).encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "header": "i j J\n" + CLEAN,
    "title and header": "Triangle 3 sites, 2026\n\nsite1,site2,J1\n" + CLEAN,
    "empty rows": "\n\n0 1 1\n \n1 2 -0.5\n\n2 0 1\n\n",
    "comments": "0 1 1 # first\n1 2 -0.5 ! second\n2 0 1\n# the end\n",
    "Fortran and signs": "0 1 1.0d0\n1 2 -5D-1\n2 0 +1\n",
    "exponents": "0 1 1E0\n1 2 -.5\n2 0 1.\n",
    "Unicode minus": "0\u00a01 1\n1 2 \u22120.5\n2 0 1\n",
    "savetxt": "0.000e+00 1.000e+00 1.000e+00\n1.0 2.0 -5.000e-01\n2.000e+00 0.0 1.0\n",
    "from one": "1 2 1\n2 3 -0.5\n3 1 1\n",
    "default coupling": "0 1\n1 2 -0.5\n2 0\n",
}


def parse(content):
    return parse_bonds(content.encode() if isinstance(content, str) else content, "file")


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(form):
    lattice = parse(FORMS[form])
    assert (lattice.sites, lattice.bonds, lattice.couplings) == (
        3,
        ((0, 1), (1, 2), (2, 0)),
        (1, -0.5, 1),
    )


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (FORMS["from one"], "count from 1"),
        (FORMS["header"], "line 1 is read as a title"),
        (FORMS["default coupling"], "J = 1 on the 2 line"),
        (CLEAN + "2 3 0\n", "J = 0, from line 4"),
    ],
)
def test_nothing_is_assumed_or_dropped_in_silence(content, notice, caplog):
    parse(content)
    assert notice in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0 1 2\n", "line 4.*twice.*line 1"),
        (CLEAN + "1 0 1\n", "line 4.*both directions"),
        (CLEAN + "2 2 1\n", "line 4.*itself"),
        (CLEAN + "2 4 1\n", "line 4.*gap.*site 3"),
        (CLEAN + "2 3 nan\n", "line 4.*not a finite number"),
        ("0 1 inf\n", "line 1.*not a finite number"),
        ("0,1,0.5\n1,2,#DIV/0!\n", "line 2.*not a finite number"),
        ("0;1;0,5\n1;2;\n", "line 2.*cell is empty"),
        ("0 1 1e999\n", "line 1.*not a finite number"),
        ("0 1 J1\n1 2 1\n", "line 1.*not a finite number"),
        ("O 1 1\n1 2 1\n", "line 1.*site 'O'"),
        ("0,1,0,5\n", "line 1 has 4 field"),
        ("0,,1\n", "line 1.*site ''"),
        ("3\n" + CLEAN, "line 1 has 1 field"),
        (CLEAN + "total 3 bonds\n", "line 4"),
        ("0 1.5 1\n", "line 1.*whole number"),
        ("0 -1 1\n", "line 1.*whole number"),
        ("0 1e12 1\n", "line 1.*limit"),
        ("J i j\n1 0 1\n", "line 1.*coupling comes first"),
        ("# nothing\n", "no bonds"),
    ],
)
def test_an_ambiguous_file_is_refused_by_line_and_cause(content, message):
    with pytest.raises(UserError, match=message):
        parse(content)


@settings(max_examples=400)
@given(st.binary(max_size=60) | st.text('0123 \t,;.\n-+eEd#"xµ\0', max_size=40))
def test_any_bytes_give_a_lattice_or_our_own_error(content):
    with contextlib.suppress(UserError):
        assert parse(content).bonds
