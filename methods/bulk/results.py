"""The results of an infinite crystal, from its pieces."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...analysis.alerts import INTERRUPTED, Alert
from ...analysis.observables import assemble
from ...analysis.value import Estimate
from ...magnets.anisotropy import Array
from ...magnets.momenta import reported_momenta
from ...magnets.observables import OF_PAIRS
from ...magnets.problem import Problem
from ...magnets.symmetry import pair_orbits
from ...reports.record import Record
from ...reports.report import Result, TorusValues
from ..context import Task
from .findings import Finding, columns_of
from .joining import BARE, Joining
from .rounds import Outcome, PieceProgress

ENDINGS = {
    "precise": "every value is precise enough",
    "exhausted": "nothing more can be done",
    "rounds": "--rounds asked for no more",
    "work": "the default amount of work is done",
    "time": "the next one would not fit into --minutes",
    "signal": "a signal came",
}
# What would help a value that is withheld, by the reason for which the rounds ended.
ADVICE = {
    "rounds": "More --rounds may resolve them.",
    "work": "--minutes 10 may resolve them.",
    "time": "More --minutes may resolve them.",
}


def blank_result(task: Task, beta: float, field: float) -> Result:
    """Return a result that has every observable of the task, as unknown."""
    lattice = task.lattice

    def unknown(name: str) -> list[Estimate]:
        if name == "correlation":
            return [Estimate()] * (int(pair_orbits(lattice)[1].max()) + 1)
        return [Estimate()] * (len(reported_momenta(lattice)) if name in OF_PAIRS else 1)

    found = assemble(Problem(lattice, beta, field), task.wanted, unknown, None)
    record = Record(beta, estimator=None, field=field, method="bulk")
    return Result(record, found.scalars, found.correlation, found.structure_factor, [], {})


def _summed(pieces: Sequence[PieceProgress], name: str) -> list[Estimate]:
    """Return one observable at each asked node. The pieces may share their size errors."""
    parts = []
    for piece in pieces:
        known = piece.known
        mean, error, size_error = known.joint[name]
        mean = np.where(known.is_useful[name], mean, math.nan)
        parts.append(piece.share * np.array(known.grid.at_asked(mean, error, size_error)))
    means, errors, size_errors = np.stack(parts, 1)
    rows = np.array([means.sum(0), np.linalg.norm(errors, axis=0), size_errors.sum(0)]).T
    if BARE.get(name, name) in ("specific_heat", "susceptibility", "entropy"):
        rows[:, 0] = rows[:, 0].clip(0)  # A spline may dip below zero between two nodes.
    return [
        Estimate(mean, error, uncorrected_mean=mean, size_error=size_error)
        if math.isfinite(mean + error + size_error)
        else Estimate()
        for mean, error, size_error in rows.tolist()
    ]


def _leaders(known: Joining) -> list[Finding | None]:
    """Return at each node the finding with the least error in the task's last observable."""
    names = [x for x in known.names if x not in BARE]
    name = [x for x in names if x not in ("entropy", "magnetization")][-1]
    count = len(known.grid.nodes)
    options = [*(x.values(name, count) for x in known.whole), known.large[name], known.small[name]]
    errors = np.nan_to_num(
        [x.total_error + 0 * x.mean for x in options], nan=math.inf, posinf=math.inf
    )
    found = []
    for node, order in enumerate(errors.argsort(0, kind="stable").T):
        large = known.sampled.get(node, [None])[0]
        findings = [*known.whole, large, known.groups[0][0] if known.groups else None]
        found.append(next(filter(None, (findings[k] for k in order)), None))
    return found


def _tori(piece: PieceProgress) -> list[list[TorusValues]]:
    """Return the tori of each asked node. One that is interpolated gets only the largest few."""
    known = piece.known
    grid = known.grid
    large = {x.periods: x for tori in known.sampled.values() for x in tori}
    is_dense = any(x not in grid.index for x in grid.asked)
    small = [x for group in known.groups[: 1 if is_dense else None] for x in group]
    found: list[list[TorusValues]] = [[] for _ in grid.asked]
    for torus in [*([] if is_dense else large.values()), *small]:
        columns: dict[str, list[list[float]]] = {
            name: np.array(grid.at_asked(*x)).T.tolist() for name, x in torus.columns.items()
        }
        periods = list(map(list, torus.periods))
        for node, tori in enumerate(found):
            values = {
                k: Estimate(x[node][0], x[node][1])
                for k, x in columns.items()
                if math.isfinite(sum(x[node]))
            }
            if values:
                tori.append(
                    TorusValues(torus.sites or 0, periods, torus.method, values, piece.share)
                )
    return found


def _coldest(known: Joining, energy: Array) -> str:
    betas = known.grid.betas[np.isfinite(energy)]
    return f"down to T = {1 / betas.max():.3g}" if len(betas) else "at no temperature"


def _sources(known: Joining) -> list[str]:
    """Describe each source of a piece."""
    found = [
        f"{x.method} {x.detail}, {_coldest(known, x.columns['energy'][0])}" for x in known.whole
    ]
    if largest := [tori[0] for tori in known.sampled.values()]:
        sites = sorted({x.sites or 0 for x in largest})
        span = " to ".join(map(str, dict.fromkeys((sites[0], sites[-1]))))
        methods = " and ".join(sorted({x.method for x in largest}))
        found.append(f"{methods} on {span} sites, {_coldest(known, known.large['energy'].mean)}")
    if groups := known.groups:
        sizes = ", ".join(str(x.sites) for x in groups[0])
        found.append(
            f"{groups[0][0].method} on tori of {sizes} sites, with a size error from tori down to "
            f"{min(x.sites or 0 for x in groups[-1])} sites"
        )
    return found


def _notes(pieces: Sequence[PieceProgress], outcome: Outcome) -> list[str]:
    notes = []
    for piece in pieces:
        whose = (
            f"a piece with {piece.share:.0%} of the sites" if pieces[1:] else "the infinite crystal"
        )
        if sources := _sources(piece.known):
            notes.append(f"The sources of {whose} are {'; '.join(sources)}.")
        notes += [note for source in piece.sources for note in source.notes]
    rounds = "1 round" if outcome.rounds == 1 else f"{outcome.rounds} rounds"
    if outcome.abandoned:
        ending = (
            f"A further one, of the {outcome.abandoned}, did not fit into --minutes and was "
            "abandoned."
        )
        return [*notes, f"The work ended after {rounds}. {ending}"]
    return [*notes, f"The work ended after {rounds}, since {ENDINGS[outcome.reason]}."]


def _why_withheld(known: Joining, node: int, outcome: Outcome) -> Alert:
    advice = ADVICE.get(outcome.reason, "")
    if known.may_order[node]:
        message = (
            f"The crystal may order below T = {known.ordering:.3g}, where a small torus cannot "
            "vouch for it. Values that no large one backs are withheld."
        )
        return Alert("may_order", f"{message} {advice if known.sampled else ''}".strip())
    if {x.method for x in known.findings} == {"series"}:
        message = (
            "The series' approximants disagree at some temperatures, and those values are withheld."
        )
        return Alert("series_too_cold", f"{message} --method auto goes colder.")
    if any(x.method == "mps" for x in known.whole):
        message = (
            "The matrix product state has not converged at some temperatures, and those values "
            "are withheld."
        )
        return Alert("mps_unconverged", f"{message} {advice}".strip())
    message = (
        "At some temperatures the tori differ too much to describe the infinite crystal, and those "
        "values are withheld. The result file and the plot have each torus's own."
    )
    if not (known.groups or known.sampled):
        message = "At some temperatures no two tori have been solved, so those values are withheld."
    return Alert("size_unresolved", f"{message} {advice}".strip())


def results_of(task: Task, pieces: Sequence[PieceProgress], outcome: Outcome) -> list[Result]:
    blanks = {
        bool(field): blank_result(task, beta, field)
        for beta, field in {x[1]: x for x in task.nodes}.values()
    }
    names = list(columns_of(next(iter(blanks.values()))))
    values = {name: _summed(pieces, name) for name in names}
    places = [piece.known.grid.nearest() for piece in pieces]
    leaders = [_leaders(piece.known) for piece in pieces]
    tori = [_tori(piece) for piece in pieces]
    findings = [x for piece in pieces for x in piece.known.findings]
    notes = _notes(pieces, outcome)
    provenance = {"rounds": outcome.rounds, "sources": sorted({x.method for x in findings})}
    if len(pieces) == 1:
        provenance |= {
            key: item
            for x in pieces[0].known.whole
            for key, item in x.extra.items()
            if key == "series"
        }
    results = []
    for number, (beta, field) in enumerate(task.nodes):
        nodes = [x[number] for x in places]
        leading = [x for by_node, k in zip(leaders, nodes, strict=True) if (x := by_node[k])]
        found = {name: x[number] for name, x in values.items()}
        warnings = {
            code: Alert(code, message)
            for piece, node in zip(pieces, nodes, strict=True)
            for finding in piece.known.findings
            for where, code, message in finding.warnings
            if where == node
        }
        if outcome.reason == "signal":
            warnings[INTERRUPTED.code] = INTERRUPTED
        elif any(x.mean is None for x in found.values()) and "mean_field_order" not in warnings:
            piece, node = max(
                zip(pieces, nodes, strict=True), key=lambda x: x[0].known.looseness[x[1]]
            )
            alert = _why_withheld(piece.known, node, outcome)
            warnings[alert.code] = alert
        record = Record(
            beta,
            seconds={"sampling": outcome.seconds / len(task.nodes), "model": 0.0},
            notes=notes,
            interrupted=outcome.reason == "signal",
            estimator=None,
            own=provenance,
            field=field,
            method="+".join(sorted({x.method for x in leading})) or "bulk",
            sites=max((x.sites for x in leading if x.sites), default=None),
        )
        blank = blanks[bool(field)]
        pairs = [
            [
                replace(found[f"{name} {k}"], sites=x.sites, q=x.q, component=x.component)
                for k, x in enumerate(getattr(blank, name))
            ]
            for name in OF_PAIRS
        ]
        scalars = {name: found.get(name, x) for name, x in blank.observables.items()}
        own_tori = tuple(x for by_node in tori for x in by_node[number])
        results.append(
            Result(record, scalars, pairs[0], pairs[1], list(warnings.values()), {}, own_tori)
        )
    return results
