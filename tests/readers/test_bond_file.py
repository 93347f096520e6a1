import contextlib

import hypothesis
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ncv_torch
from ncv_torch import UserError, make_lattice
from ncv_torch.magnets.unit_cell import UnitCell
from ncv_torch.readers.bond_file import parse_bonds

from helpers import CASES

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
    "any order": "J,Site 2,Site 1\n1,1,0\n-0.5,2,1\n1,0,2\n",
    "spaced names and a unit": "site 1 site 2 J (K)\n" + CLEAN,
    "source and target": "SOURCE;TARGET;WEIGHT\n0;1;1\n1;2;-0,5\n2;0;1\n",
    "J before j": "J i j\n1 0 1\n-0.5 1 2\n1 2 0\n",
    "commented header": "# i j r J\n0 1 3 1\n1 2 3 -0.5\n2 0 3 1\n",
    "unnamed index": "i j J\n1 0 1 1\n2 1 2 -0.5\n3 2 0 1\n",
    "counts on two lines": "3\n3\n" + CLEAN,
    "labels": "A B 1\nB C -0.5\nC A 1\n",
    "labels and a header": "atom1,atom2,J\nCu1,Cu2,1\nCu2,Cu10,-0.5\nCu10,Cu1,1\n",
    "attributes": "0 1 {}\n1 2 {'weight': np.float64(-0.5), 'c': 'r'}\n2 0 {'J': 1}\n",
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
        (FORMS["title and header"], "line 1 is read as a title"),
        ("i j J distance\n0 1 1 3.2\n", "ignored: distance"),
        ("3\n" + CLEAN, "read as a count"),
        ("i j J (meV)\n0 1 2\n", "temperatures and fields are in meV"),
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
        ("7\n" + CLEAN, "line 1 has 1 field"),
        (CLEAN + "total 3 bonds\n", "line 4"),
        ("0 1.5 1\n", "line 1.*whole number"),
        ("0 -1 1\n", "line 1.*whole number"),
        ("0 1e12 1\n", "line 1.*limit"),
        ("i j distance\n0 1 3.2\n", "a distance is no coupling. Add a column named J"),
        ("# i j shell\n0 1 1\n1 2 2\n", "a shell is no coupling"),
        ("i,j,Kopplung\n0,1,2\n", "no name of a coupling"),
        ("i j J1 J2\n0 1 1 2\n", "could each be the coupling"),
        ("i j J Jz\n0 1 1 2\n", "Anisotropy"),
        ("i j -2J\n0 1 1\n", "conventions"),
        ("4 3\n1 2\n2 3\n1 4\n", "could count.*or be a bond"),
        ("9 12\n0 1 1\n1 2 1\n", "cut short"),
        ("0 1 2 3\n1 0 1 1\n2 1 0 1\n4 1 1 0\n", "symmetric"),
        ("Cu1 Cu2 1\ncu2 Cu3 1\n", "only in case"),
        ("Kagome cluster 12\nCu1 Cu2 1\n", "title or a bond"),
        ("0 1 {'distance': 3.0}\n", "Name it weight"),
        ("i,j\n0,1,2\n1,2,3\n", "could be an index"),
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
        found = parse(content)
        assert found.links if isinstance(found, UnitCell) else found.bonds


def couplings_of(lattice):
    return {
        tuple(sorted(bond)): j for bond, j in zip(lattice.bonds, lattice.couplings, strict=True)
    }


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("count_line.bonds", {(0, 1): 1, (1, 2): 1, (2, 3): 1}),
        ("index_column.csv", {(0, 1): 1, (1, 2): 1, (0, 2): 1}),
        ("site_labels.bonds", {(0, 1): 10, (1, 2): 10, (0, 2): 5}),
        ("networkx_default.edgelist", {(0, 1): 1, (1, 2): 0.5}),
        ("matrix.txt", {(0, 1): 10, (0, 2): 5, (1, 2): 10, (2, 3): 2}),
        ("type_column.bonds", "a type is no coupling"),
        ("empty_J_column.csv", "column of couplings is empty"),
        ("thousands.tsv", "could be 1200 or 1.2"),
        ("ring4_exchange.def", "HPhi.*transverse part"),
        ("cell_offsets.bonds", "unit cell.*--size"),
    ],
)
def test_ordinary_files_give_their_own_magnet_or_say_why_not(name, expected):
    if isinstance(expected, str):
        with pytest.raises(UserError, match=expected):
            make_lattice(CASES / name)
    else:
        assert couplings_of(make_lattice(CASES / name)) == expected


@pytest.mark.parametrize(
    ("content", "couplings"),
    [
        ("0\t1\t1,200\n1\t2\t0,5\n", (1.2, 0.5)),
        ("0\t1\t1,200\n1\t2\t0.5\n", (1200, 0.5)),
        ('0,1,"1,200.5"\n1,2,3\n', (1200.5, 3)),
        ("0;1;1.200\n1;2;0,5\n", (1200, 0.5)),
        ("0;1;1 200\n1;2;5\n", (1200, 5)),
        (",a,b,c\na,0,2,0\nb,2,0,3\nc,0,3,0\n", (2, 3)),
        ("0 2 0\n0 0 3\n0 0 0\n", (2, 3)),
    ],
)
def test_separators_of_thousands_and_kinds_of_matrix(content, couplings):
    assert parse(content).couplings == couplings


def test_results_keep_the_labels_and_open_with_what_was_read(tmp_path):
    paths = {"json": tmp_path / "a.json", "csv": tmp_path / "a.csv"}
    ncv_torch.measure(
        lattice=CASES / "site_labels.bonds",
        beta=0.1,
        samples=500,
        observables="correlation",
        **paths,
    )
    report = ncv_torch.load_report(paths["json"])
    text = ncv_torch.format_report(report)
    assert report.lattice.labels == ("Cu1", "Cu2", "Cu3")
    assert "S_Cu1.S_Cu3" in text
    assert "3 sites, 3 bonds" in text.splitlines()[0]
    assert "10 on 2 bonds, 5 on 1 bond" in text.splitlines()[1]
    assert ",Cu2,Cu3," in paths["csv"].read_text()


@pytest.mark.parametrize(
    ("spec", "j2", "bonds", "notice"),
    [("triangular:2x3", 0.5, 15, "18 of the J2 bonds"), ("square:2x4", 0, 12, "4 of the J1 bonds")],
)
def test_bonds_that_a_small_torus_loses_are_counted(spec, j2, bonds, notice, caplog):
    assert len(make_lattice(spec, j2).bonds) == bonds
    assert notice in caplog.text


@settings(max_examples=600)
@given(st.randoms(use_true_random=False))
def test_a_random_magnet_in_a_random_layout_never_becomes_another(draw):
    sites = draw.randint(2, 6)
    base = draw.randint(0, 1)
    pairs = {(draw.randrange(k), k) for k in range(1, sites)}
    pairs |= {tuple(sorted(draw.sample(range(sites), 2))) for _ in range(draw.randint(0, 4))}
    uniform = draw.random() < 0.3
    magnet = {
        x: 1 if uniform else draw.choice([1, 2, 3, -0.5, 1200, 0.125, 12.75]) for x in sorted(pairs)
    }
    separator = draw.choice([" ", "\t", ",", ";", ", "])
    label = draw.choice(["", "", "Cu"])
    comma = "," not in separator and draw.random() < 0.3

    def number(x):
        return f"{x:g}".replace(".", ",") if comma else f"{x:g}"

    if draw.random() < 0.15:
        table = [
            [number(magnet.get((min(i, j), max(i, j)), 0)) for j in range(sites)]
            for i in range(sites)
        ]
    else:
        first, second = draw.choice(
            [("i", "j"), ("source", "target"), ("Site 1", "Site 2"), ("I", "J")]
        )
        columns = {
            first: [f"{label}{i + base}" for i, _ in magnet],
            second: [f"{label}{j + base}" for _, j in magnet],
        }
        if not uniform or draw.random() < 0.5:
            columns[draw.choice(["J (K)", "weight", "Coupling", "Jij"])] = list(
                map(number, magnet.values())
            )
        names = list(columns)
        if header := draw.random() < 0.6:
            for extra in draw.sample(["distance", "type", "index", "shell"], draw.randint(0, 2)):
                columns[extra] = [str(draw.randint(0, 3)) for _ in magnet]
            names = draw.sample(list(columns), len(columns))
        table = [list(row) for row in zip(*map(columns.get, names), strict=True)]
        if header:
            table.insert(0, names)
        if not header and draw.random() < 0.3:
            table.insert(0, [str(sites), str(len(magnet))])
    text = "A small magnet for a test\n" if draw.random() < 0.2 else ""
    text += draw.choice(["\n", "\r\n"]).join(separator.join(row) for row in table)
    try:
        lattice = parse(text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16"])))
    except UserError:
        hypothesis.event("refused")
        return
    assert (lattice.sites, couplings_of(lattice)) == (sites, magnet), text


def test_site_1_is_a_title_unless_the_sites_are_named_so():
    assert parse(b"Site 1\tSite 2\nCu0\tCu1").sites == 2
    assert parse(b"site1 site2\nsite3 site4").sites == 4
