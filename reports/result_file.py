"""The result file: strict JSON, with the bins that a merge needs."""

from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..analysis.alerts import Alert
from ..analysis.bins import Bins, Probes
from ..analysis.layout import COLUMNS
from ..analysis.value import Estimate
from ..magnets.lattice import Lattice
from ..magnets.observables import OF_PAIRS
from ..readers.curve import Curve
from ..storage import files
from .fit_results import Comparison, Minimum, Refinement
from .record import Record, no_bins
from .report import Ion, IonLevel, Level, Report, Result, TorusValues

FORMAT = 6


def record_to_dict(record: Record) -> dict[str, Any]:
    bins = {"count": record.bins.count.long().tolist()} | {
        k: v.T.tolist() for k, v in record.bins.sums.items()
    }
    stored = {item.name: getattr(record, item.name) for item in fields(Record)} | {"bins": bins}
    stored |= {"columns": list(record.bins.names), "parts": list(map(record_to_dict, record.parts))}
    if probes := record.bins.probes:
        values = {name: x.T.tolist() for name, x in probes.values.items()}
        stored["probes"] = {"chance": probes.chance.tolist()} | values
    return stored


def _columns(stored: dict[str, Any], lead: str) -> tuple[Tensor, dict[str, Tensor]]:
    """Return the entry `lead` [rows], and the others as [rows, columns]."""
    first = torch.tensor(stored[lead], dtype=torch.float64)
    values = {
        name: torch.tensor(stored[name], dtype=torch.float64).view(len(stored[name]), len(first)).T
        for name in ("improved", *stored)
        if name != lead
    }
    return first, {name: x.contiguous() for name, x in values.items()}


def _bins(stored: dict[str, Any]) -> Bins:
    if stored.get("method", "qmc") != "qmc" or {"directions", "rounds"} & {*stored.get("own", ())}:
        return no_bins()
    count, sums = _columns(stored["bins"], "count")
    if not (len(count) and (count > 0).all()):
        raise ValueError("a bin is empty")
    probes = Probes(*_columns(stored["probes"], "chance")) if "probes" in stored else None
    # Formats 1 and 2 have their columns in a fixed order, with no names.
    known = COLUMNS if stored.get("field") else COLUMNS[: min(sums["improved"].shape[1], 4)]
    return Bins(count, sums, probes, tuple(stored.get("columns", known)))


def record_from_dict(stored: dict[str, Any]) -> Record:
    values = {item.name: stored[item.name] for item in fields(Record) if item.name in stored}
    # Format 1 names no estimator, but only a model has a training.
    values.setdefault("estimator", "plain" if stored["training_seconds"] is None else "model")
    values["parts"] = list(map(record_from_dict, stored.get("parts", ())))
    values["bins"] = _bins(stored)
    return Record(**values)


def _entry(estimate: Estimate) -> dict[str, Any]:
    return {
        k: value
        for k, value in vars(estimate).items()
        if value is not None
        or k not in ("sites", "q", "component", "best", "series", "series_error", "paper_gain")
    }


def _estimate(entry: dict[str, Any]) -> Estimate:
    tuples: dict[str, Any] = {key: tuple(entry[key]) for key in ("sites", "q") if key in entry}
    return Estimate(**entry | tuples)


def _torus_to_dict(torus: TorusValues) -> dict[str, Any]:
    values = {name: {"mean": x.mean, "error": x.error} for name, x in torus.observables.items()}
    return vars(torus) | {"observables": values}


def _torus(stored: dict[str, Any]) -> TorusValues:
    values = {name: Estimate(**x) for name, x in stored["observables"].items()}
    return TorusValues(
        stored["sites"], stored["periods"], stored["method"], values, stored["share"]
    )


def _comparison_to_dict(found: Comparison) -> dict[str, Any]:
    """`asdict` would copy each number of a long curve by itself, which takes seconds."""
    long = {"curve": vars(found.curve), "fitted": found.fitted, "residuals": found.residuals}
    bare = replace(
        found, curve=replace(found.curve, x=[], y=[], errors=None), fitted=[], residuals=[]
    )
    return asdict(bare) | long


def _comparison(stored: dict[str, Any]) -> Comparison:
    fitted: dict[str, Any] = {
        key: stored[key] and Estimate(**stored[key]) for key in ("g", "background")
    }
    fitted["warnings"] = [Alert(**x) for x in stored.get("warnings", ())]
    fitted["terms"] = {name: Estimate(**x) for name, x in stored.get("terms", {}).items()}
    fitted["curve"] = Curve(**stored["curve"])
    return Comparison(**stored | fitted)


def _refinement(stored: dict[str, Any]) -> Refinement:
    parts: dict[str, Any] = {
        key: {name: Estimate(**x) for name, x in stored[key].items()}
        for key in ("values", "combinations")
    }
    parts["minima"] = [Minimum(**x) for x in stored["minima"]]
    parts["warnings"] = [Alert(**x) for x in stored["warnings"]]
    return Refinement(**stored | parts)


def report_to_dict(report: Report) -> dict[str, Any]:
    results = []
    for result in report.results:
        observables: dict[str, Any] = {
            name: _entry(value) for name, value in result.observables.items()
        }
        observables |= {
            name: list(map(_entry, getattr(result, name)))
            for name in OF_PAIRS
            if getattr(result, name)
        }
        shown = {
            "beta": result.beta,
            "samples": result.samples,
            "observables": observables,
            "warnings": [asdict(alert) for alert in result.warnings],
            "tori": list(map(_torus_to_dict, result.tori)),
            "net_gain": result.net_gain,
            "payback_seconds": {name: result.payback_seconds(name) for name in result.net_gain},
        }
        results.append(shown | record_to_dict(result.record))
    compared = list(map(_comparison_to_dict, report.comparisons))
    return {
        "format": FORMAT,
        "lattice": report.lattice.to_dict(),
        "model": report.model,
        "seed": report.seed,
        "interrupted": report.interrupted,
        "bulk": report.bulk,
        "rounds": report.rounds,
        "comparison": compared[0] if compared else None,
        "comparisons": compared,
        "refined": {name: _entry(x) for name, x in report.refined.items()} or None,
        "refinement": report.refinement and asdict(report.refinement),
        "series": report.series,
        "levels": list(map(asdict, report.levels)),
        "ions": list(map(asdict, report.ions)),
        "request": report.request,
        "budget": report.budget,
        "results": results,
    }


def save_report(report: Report, path: str | PathLike[str]) -> None:
    """Write a result file."""
    files.write_json(Path(path), report_to_dict(report))


def load_report(path: str | PathLike[str]) -> Report:
    """Open a result file, with every number as it was written."""
    stored = files.read_json(Path(path), FORMAT)
    with files.reading(Path(path)):
        results = []
        for entry in stored["results"]:
            found = entry["observables"]
            scalars = {
                name: _estimate(value) for name, value in found.items() if name not in OF_PAIRS
            }
            correlation, structure_factor = (
                list(map(_estimate, found.get(name, []))) for name in OF_PAIRS
            )
            warnings = [Alert(**alert) for alert in entry["warnings"]]
            results.append(
                Result(
                    record_from_dict({"sites": stored["lattice"]["sites"]} | entry),
                    scalars,
                    correlation,
                    structure_factor,
                    warnings,
                    entry["net_gain"],
                    tuple(map(_torus, entry.get("tori", ()))),
                )
            )
        interrupted = stored.get("interrupted", any(x.record.interrupted for x in results))
        lattice = Lattice.from_dict(stored["lattice"])
        compared = stored.get("comparisons") or filter(None, [stored.get("comparison")])
        if (refined := stored.get("refinement")) and "units" not in refined and lattice.laboratory:
            refined["units"] = dict.fromkeys(
                refined["values"].keys() - {"g"}, lattice.laboratory.unit
            )
        return Report(
            lattice,
            stored["model"],
            stored["seed"],
            results,
            interrupted,
            comparisons=list(map(_comparison, compared)),
            refinement=stored.get("refinement") and _refinement(stored["refinement"]),
            bulk=stored.get("bulk", False),
            levels=[Level(**x) for x in stored.get("levels", ())],
            request=stored.get("request", {}),
            budget=stored.get("budget", {}),
            ions=[
                Ion(x["label"], x["spin"], [IonLevel(**y) for y in x["levels"]])
                for x in stored.get("ions", ())
            ],
        )
