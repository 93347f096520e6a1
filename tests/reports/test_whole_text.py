"""The whole text of the main commands. Numbers with noise are checked by other tests."""

import pytest

from ncv_torch import estimate

from helpers import ROOT, wording

MOLECULE = """\
trimer.toml: 3 sites, 2 bonds, seed 1
  H = +J S_i.S_j for each bond, - g muB B sum S^z_i, with g = 2
  J = 10 K: 1 to 2 neighbours
  spins 1/2; a mole in the results counts molecules of 3 magnetic ions

  T [K]  method  sites    energy [K]  molar_susceptibility [cm^3/mol]
  2       exact      3    -3.3055605                       0.18839754
  10      exact      3    -1.4274347                      0.074427888
  50      exact      3   -0.26177065                      0.020976204
  300     exact      3  -0.042010915                     0.0037096281
"""
FIT = """\
trimer.toml: 3 sites, 2 bonds, seed 1
  H = +J S_i.S_j for each bond, - g muB B sum S^z_i, with g = 2
  J = 10 K: 1 to 2 neighbours
  spins 1/2; a mole in the results counts molecules of 3 magnetic ions
  trimer.csv: T (K), chiT (cm3 K/mol); for a mole of formula units
    curve 1: chi T(T), 40 points, from 2 to 300 K

The lowest levels in no field:
  level  energy [K]  states  total spin
  1               0       2         1/2
  2        39.93659       2         1/2
  3        59.90489       4         3/2

The curves: chi^2 = 50.82 for 37 degrees of freedom
  background of trimer.csv = 0.000011(21) cm^3/mol

Refined values:
  J = 39.94(25) K
  g = 2.1487(30)
"""
CHAINS = """\
square:8x8: 64 sites, 128 bonds, seed 1
  H = +J S_i.S_j for each bond, with J = 1
  spins 1/2

beta 4 (T 0.25): 5000 samples
  observable             value
  sign                       1
  energy          -0.66826(48)
  susceptibility   0.05495(79)

note: This magnet is unfrustrated: its sign is exactly 1, and it needs no model.
"""
CRYSTAL = """\
chain: the infinite crystal, seed 1
  H = +J S_i.S_j for each bond, with J = 1
  spins 1/2

  T    method  sites         energy
  0.5     mps      -  -0.341408(11)

note: The sources of the infinite crystal are mps with the bond dimension 27, down to T = 0.5.
note: The work ended after 5 rounds, since every value is precise enough.
"""


@pytest.fixture
def printed(capsys, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")

    def run(words):
        assert estimate.main([*words.split(), "--seed", "1"]) == 0
        return capsys.readouterr().out

    return run


def test_an_exact_curve(printed):
    words = "--lattice trimer.toml --temperature 2 10 50 300 --method exact"
    assert printed(f"{words} --observables susceptibility") == MOLECULE


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("--lattice trimer.toml --measured trimer.csv --refine J --levels 3", FIT),
        ("--lattice square:8x8 --beta 4 --samples 5000 --observables susceptibility", CHAINS),
        ("--lattice chain --size bulk --beta 2 --method mps --rounds 5", CRYSTAL),
    ],
    ids=["a fit", "Monte Carlo", "an infinite chain"],
)
def test_the_words_of_a_command(printed, words, text):
    assert wording(printed(words)) == wording(text)
