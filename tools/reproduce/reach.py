"""How cold each method goes: the lowest temperature at which one minute gives chi to 1%."""

from functools import partial

from ...commands import api
from ...reports.report import Result
from .workbench import Bench, Row, seed_of

ACCURACY = 0.01
LADDER = tuple(2.5 * 0.9**k for k in range(28))  # T / J for spins 1/2, down to 0.145
# The flags of each crystal, and the torus on which the chains run.
MAGNETS: dict[str, tuple[Row, str]] = {
    "triangular": ({"lattice": "triangular"}, "12x12"),
    "kagome": ({"lattice": "kagome"}, "7x7"),
    "pyrochlore": ({"lattice": "pyrochlore"}, "3x3x4"),
    "square": ({"lattice": "square", "j2": 0.1}, "12x12"),
    "triangular-large-spins": ({"lattice": "triangular", "spin": 2.5}, "6x6"),
}
ESTIMATORS = ("plain", "loopwise")
METHODS = ("series", "auto")


def _temperatures(flags: Row) -> list[float]:
    """Return the ladder, scaled with S(S + 1)."""
    spin = flags.get("spin", 0.5)
    return [x * spin * (spin + 1) / 0.75 for x in LADDER]


def _point(result: Result) -> Row:
    chi = result["susceptibility"]
    return {"T": 1 / result.beta, "chi": chi.mean, "error": chi.total_error}


def is_within(point: Row, accuracy: float) -> bool:
    return None not in (point["chi"], point["error"]) and point["error"] <= accuracy * point["chi"]


def _chains(bench: Bench, name: str, estimator: str) -> Row:
    """Go down the ladder with one run for each temperature, until a run misses the accuracy."""
    (flags, size) = MAGNETS[name]
    points = list[Row]()
    on_torus: Row = flags | {"lattice": f"{flags['lattice']}:{size}"}
    for step, temperature in enumerate(_temperatures(flags)[: bench.size(None, 1)]):
        expected = points[-1]["chi"] if points else 0.05
        [result] = api.measure(
            **on_torus, temperature=temperature,
            estimator=estimator, observables="susceptibility", minutes=bench.size(1, 0.1),
            target="susceptibility", target_error=0.9 * ACCURACY * expected,
            seed=seed_of(f"reach-{name}-{estimator}-{step}"), quiet=True,
        ).results  # fmt: skip
        points.append(_point(result))
        if not is_within(points[-1], ACCURACY):
            break
    return {"points": points}


def _crystal(bench: Bench, name: str, method: str) -> Row:
    """Give the whole ladder to one run for the infinite crystal."""
    flags, _ = MAGNETS[name]
    report = api.measure(
        **flags, size="bulk", method=method, temperature=_temperatures(flags), quiet=True,
        observables="susceptibility", minutes=bench.size(1, 0.2), seed=seed_of(f"reach-{name}"),
    )  # fmt: skip
    return {"points": sorted(map(_point, report.results), key=lambda x: -x["T"])}


def reach(bench: Bench) -> None:
    """Find the lowest temperature of each method, on five frustrated magnets."""
    for name in list(MAGNETS)[: bench.size(None, 1)]:
        for estimator in ESTIMATORS:
            bench.row("reach", f"{name}-{estimator}", partial(_chains, bench, name, estimator))
        for method in METHODS:
            bench.row("reach", f"{name}-{method}", partial(_crystal, bench, name, method))
