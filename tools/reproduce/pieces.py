"""The pieces of the reproduction, and the processes that share their rows."""

from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

from ...runtime.device import keep_freed_memory
from . import (
    approximations,
    crystals,
    edge,
    exact_crystals,
    grid,
    lanczos_grid,
    large,
    loop_network,
    own_sequences,
    paper,
    preset,
    reach,
    refining,
    tensor_grid,
    wilson,
)
from .workbench import Bench

PIECES = {
    piece.__name__: piece
    for piece in (
        paper.tables,
        preset.headline,
        preset.paper_preset,
        paper.log_weights,
        paper.mixing,
        paper.bias,
        paper.ablations,
        loop_network.scaling,
        wilson.xxz_transformer,
        reach.reach,
        large.large_lattices,
        large.exponents,
        large.kagome_map,
        wilson.wilson,
        crystals.bulk,
        crystals.largest_tori,
        grid.grid,
        tensor_grid.tensor_grid,
        grid.barely_resolved,
        edge.edge,
        own_sequences.sequence_errors,
        lanczos_grid.lanczos_grid,
        tensor_grid.lanczos_tensors,
        approximations.series_errors,
        approximations.continuation_errors,
        exact_crystals.exact_crystals,
        exact_crystals.exact_chains,
        crystals.size_errors,
        crystals.ordering,
        refining.refined_molecules,
        refining.refined_crystals,
    )
}
ONLY_BY_NAME = "paper_preset"  # It alone trains for up to ten hours.


def _run_on_one_core(names: Sequence[str], bench: Bench) -> None:
    torch.set_num_threads(1)
    keep_freed_memory()
    for name in names:
        PIECES[name](bench)


def run_pieces(names: Sequence[str], bench: Bench, workers: int) -> None:
    """Make all missing rows. Each worker takes those that no other is working on."""
    if workers > 1:
        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            list(pool.map(_run_on_one_core, [names] * workers, [bench] * workers))
    # A worker also passes over a row whose network another one is still training.
    _run_on_one_core(names, bench)
