"""The matrix product state beside TeNPy's purification, and the growth of its time with 1 / T."""

import importlib.util
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ...commands import api
from ...magnets.anisotropy import Array
from .command import estimate
from .setting import BenchSettings

CHAIN = "cell = [[1.0]]\nsite = [{{position = [0.0], spin = {}}}]\nbond = [{{distance = 1, J = 1}}]"
LADDER = """cell = [[1.0]]
site = [{position = [0.0], label = "A"}, {position = [0.1], label = "B"}]
bond = [
  {sites = ["A", "B"], offset = [0], J = 1},
  {sites = ["A", "A"], offset = [1], J = 1},
  {sites = ["B", "B"], offset = [1], J = 1},
]"""
# The magnet file, the spin, the legs, and the lowest temperature of one curve and of M(B).
MAGNETS = {
    "Heisenberg chain": (CHAIN.format(0.5), 0.5, 1, 0.1, 0.2),
    "ladder": (LADDER, 0.5, 2, 0.5, 1.0),
    "chain of spins 1": (CHAIN.format(1), 1.0, 1, 0.5, 1.0),
}
ACCURACY = 1e-4  # of E along one curve and of M along an isotherm, over their largest values
TEMPERATURES = 10  # of one curve, evenly spaced in beta
FIELDS = 30
TRUE_ROUNDS = {"E(T)": 9, "M(B)": 7}  # of our run against which both programs are judged
# TeNPy's bond dimension and its steps to each temperature of a curve, from cheap to dear.
PEER_SETTINGS = ((16, 2), (16, 4), (24, 4), (32, 4), (32, 8), (48, 8), (64, 8), (64, 16), (96, 16))


def _by_tenpy(spin: float, legs: int, beta: float, field: float, most: int, steps: int) -> Array:
    """Return E at each temperature, or only the last M in a field. S^z is conserved."""
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models.model import NearestNeighborModel
    from tenpy.models.spins import SpinModel
    from tenpy.networks.purification_mps import PurificationMPS

    shape = {"lattice": "Chain" if legs == 1 else "Ladder", "L": 2, "bc_MPS": "infinite"}
    model = SpinModel(shape | {"S": spin, "conserve": "Sz", "hz": field})
    if legs > 1:
        model.group_sites(legs)
    bonds = NearestNeighborModel.from_MPOModel(model)
    sites = model.H_MPO.sites
    state = PurificationMPS.from_infiniteT(sites, bc="infinite", unit_cell_width=2)
    engine = PurificationTEBD(state, bonds, {"trunc_params": {"chi_max": most, "svd_min": 1e-8}})
    step = beta / TEMPERATURES / steps / 2
    engine.calc_U(2, step, type_evo="imag")
    if field:
        engine.evolve(steps * TEMPERATURES, step)
        state.canonical_form()
        names = ["Sz"] if legs == 1 else ["Sz0", "Sz1"]
        return np.array([np.mean([state.expectation_value(x) for x in names])])
    energies = []
    for _ in range(TEMPERATURES):
        engine.evolve(steps, step)
        state.canonical_form()
        energies.append(np.mean(bonds.bond_energies(state)) / legs)
    return np.array(energies)


def _ours(path: Path, betas: Sequence[float], fields: Sequence[float], rounds: int) -> Array:
    results = api.measure(
        lattice=path,
        size="bulk",
        method="mps",
        beta=betas,
        field=fields,
        rounds=rounds,
        target_error=1e-12,
        quiet=True,
    ).results
    results = sorted(results, key=lambda x: (x.field, x.beta))
    return np.array([x["magnetization" if x.field else "energy"].mean for x in results], float)


def _first_within(attempts: Iterator[tuple[object, Callable[[], Array]]], truth: Array) -> str:
    """Time the first attempt that is accurate enough."""
    for setting, attempt in attempts:
        begun = time.monotonic()
        deviation = abs(attempt() - truth).max() / abs(truth).max()
        seconds = time.monotonic() - begun
        found = f"{seconds:.2f} s with {setting}, off by {deviation:.1e}"
        if deviation < ACCURACY:
            return found
    return f"{found}, which is not accurate enough"


def _curve(spin: float, legs: int, beta: float, fields: Sequence[float], *setting: int) -> Array:
    return np.concatenate([_by_tenpy(spin, legs, beta, x, *setting) for x in fields])


def chains(setup: BenchSettings) -> None:
    """Time the way to one accuracy.

    Our seconds include all earlier rounds, which give the error bars.
    """
    if importlib.util.find_spec("tenpy") is None:
        print("This needs TeNPy: pip install physics-tenpy")
        return
    for name, (text, spin, legs, coldest, isotherm) in MAGNETS.items():
        betas = (np.arange(1, TEMPERATURES + 1) / TEMPERATURES / coldest).tolist()
        fields = np.linspace(0.1, 4 * spin + legs, FIELDS).tolist()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "magnet.toml")
            path.write_text(text)
            for label, points in (("E(T)", (betas, [0.0])), ("M(B)", ([1 / isotherm], fields))):
                ours = partial(_ours, path, points[0], points[1])
                most = TRUE_ROUNDS[label]
                truth = ours(most)
                by_rounds = ((f"{k} rounds", partial(ours, k)) for k in range(3, most))
                print(f"{name}, {label}: ours {_first_within(by_rounds, truth)}", flush=True)
                # TeNPy's setting is found on five of the fields, and then timed on all.
                peer = partial(_curve, spin, legs, points[0][-1])
                some = slice(None, None, 6 if label == "M(B)" else 1)
                for setting in PEER_SETTINGS:
                    apart = abs(peer(points[1][some], *setting) - truth[some]).max()
                    if apart < ACCURACY * abs(truth).max():
                        break
                timed = _first_within(iter([(setting, partial(peer, points[1], *setting))]), truth)
                print(f"  TeNPy {timed}", flush=True)


def chain_growth(setup: BenchSettings) -> None:
    """Time whole commands on the Heisenberg chain, at a fixed bond dimension and by default."""
    flags = ("--lattice", "chain", "--size", "bulk", "--observables", "susceptibility")
    for beta in (10, 20, 40, 80):
        found = estimate(setup, *flags, "--beta", beta, "--method", "mps", "--bond-dimension", 64)
        print(f"beta {beta}: {found.result['seconds']['sampling']:.1f} s, {found.megabytes:.0f} MB")
    found = estimate(setup, *flags, "--beta", 50)
    print(f"beta 50 by default: {found.seconds:.1f} s, {found.megabytes:.0f} MB")
