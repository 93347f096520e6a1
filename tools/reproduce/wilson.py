"""What Wilson loops reach: large lattices with tensors, and the transformer on XXZ clusters."""

import tempfile
from functools import partial
from pathlib import Path

from .workbench import Bench, Row

RUCL3 = Path(__file__).resolve().parents[2] / "examples/rucl3.toml"
KAGOME = """cell = [[2, 0], [1, 1.7320508]]
site = [{position = [0, 0]}, {position = [0.5, 0]}, {position = [0, 0.5]}]
""" + "".join(
    f"[[bond]]\nsites = {sites}\noffset = {offset}\nJ = 1\ndm = [0, 0, 0.08]\n"
    for sites, far in (([0, 1], [-1, 0]), ([1, 2], [1, -1]), ([2, 0], [0, 1]))
    for offset in ([0, 0], far)
)
KITAEV = """cell = [[1.7320508, 0], [0.8660254, 1.5]]
site = [{position = [0, 0]}, {position = ["1/3", "1/3"]}]
bond = [
    {sites = [0, 1], offset = [-1, 0], J = [-1, 0, 0]},
    {sites = [0, 1], offset = [0, -1], J = [0, -1, 0]},
    {sites = [0, 1], J = [0, 0, -1]},
]
"""
DIRECTIONS = {"across": "1,1,1", "along": "1,1,-2"}
# By name: the magnet file's text or path, its title, and the flags.
CASES: dict[str, tuple[str | Path, str, Row]] = {
    "kitaev": (KITAEV, "Kitaev, K = -1", {"size": "8x8", "temperature": 0.5, "minutes": 2}),
    **{
        f"kagome-{x}": (
            KAGOME,
            "Kagome, J = 1, Dz = 0.08",
            {
                "size": "8x8",
                "temperature": 1,
                "minutes": 1,
                "direction": x,
                "estimator": "loopwise",
            },
        )
        for x in "zx"
    },
    **{
        f"rucl3-{name}-{t}": (
            RUCL3,
            f"`rucl3.toml`, {name} the plane",
            {"size": "6x6", "temperature": t, "minutes": minutes, "direction": DIRECTIONS[name]},
        )
        for name, t, minutes in (("across", 40, 1.5), ("along", 40, 1.5), ("along", 25, 1))
    },
}
CLUSTERS = {"triangle": ("triangular:3x1", 7.3), "tetrahedron": ("triangular:2x2", 3.8)}
DELTA = 0.5
TRAINING_MINUTES = 1


def wilson(bench: Bench) -> None:
    """Run Kitaev, alpha-RuCl3 and kagome with Dzyaloshinskii-Moriya terms, on 72 to 192 sites."""

    def row(name: str) -> Row:
        magnet, _, flags = CASES[name]
        flags = flags | bench.size({}, {"size": "2x2", "minutes": 0.1})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "magnet.toml")
            path.write_text(magnet if isinstance(magnet, str) else magnet.read_text())
            return bench.measure(name, lattice=path, observables=["susceptibility"], **flags)

    for name in CASES:
        bench.row("wilson", name, partial(row, name))


def xxz_transformer(bench: Bench) -> None:
    """Train the paper's transformer on the XXZ triangle and tetrahedron."""

    def row(name: str) -> Row:
        (lattice, beta) = CLUSTERS[name]
        key = f"xxz-{name}"
        run = bench.train(key, TRAINING_MINUTES, lattice=lattice, delta=DELTA, beta=beta)
        return bench.measure(key, run, samples=bench.size(100_000, 2000))

    for name in CLUSTERS:
        bench.row("xxz_transformer", name, partial(row, name))
