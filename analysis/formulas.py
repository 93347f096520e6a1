"""Observables as formulas of the column means, as docs/method.md has them."""

import torch
from torch import Tensor

from ..lattices.problem import Problem
from .jackknife import Formula
from .layout import MOMENT, ORDER, ORDER_MOMENT, ORDER_SQUARED, SIGN, WINDING


def ratio(means: Tensor, column: int) -> Tensor:
    return means[..., [column]] / means[..., [SIGN]]


def scalar_formulas(problem: Problem) -> dict[str, Formula]:
    """Each maps means [..., Q] to [..., 1]. All but the first two are ratios over the sign."""
    sites, beta, zeeman = problem.lattice.sites, problem.beta, problem.zeeman

    def magnetization(means: Tensor) -> Tensor:
        return ratio(means, MOMENT) if zeeman else torch.zeros_like(means[..., [SIGN]])

    def energy(means: Tensor) -> Tensor:
        exchange = problem.lattice.total_coupling / 4 - ratio(means, ORDER) / beta
        return exchange / sites - zeeman * magnetization(means)

    def susceptibility(means: Tensor) -> Tensor:
        return beta * (ratio(means, WINDING) / 4 - sites * magnetization(means) ** 2)

    def specific_heat(means: Tensor) -> Tensor:
        order = ratio(means, ORDER)
        heat = (ratio(means, ORDER_SQUARED) - order**2 - order) / sites
        if not zeeman:
            return heat
        together = ratio(means, ORDER_MOMENT) - order * magnetization(means)
        return heat + beta * zeeman * (2 * together + zeeman * susceptibility(means))

    return {
        "sign": lambda means: means[..., [SIGN]],
        "order_sign": lambda means: means[..., [ORDER]],
        "energy": energy,
        "specific_heat": specific_heat,
        "susceptibility": susceptibility,
        "magnetization": magnetization,
    }


def single_events(problem: Problem) -> dict[str, float]:
    """How far one unusual sample lies from the usual ones, by observable.

    It has another sign, one operator more, or one quantum of spin across a gap.
    """
    per_site, beta = 1 / problem.lattice.sites, problem.beta
    gap = beta * abs(problem.zeeman)
    return {
        "sign": 2.0 * problem.lattice.frustrated,
        "order_sign": 1.0,
        "energy": (1 + gap) * per_site / beta,
        "specific_heat": (2 + gap**2) * per_site,
        "susceptibility": 2 * beta * per_site,
        "magnetization": per_site * bool(gap),
        "correlation": 3 * per_site,
        "structure_factor": 6 * per_site,
    }
