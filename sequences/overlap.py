"""Recognizing the samples of a training, which an estimate must not use again.

A single sequence may recur by chance, and in a small space every one does. But a run of successive
ones recurs only if it is the same stretch of a chain. So a control keeps the hashes of such runs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .data import Sequences

BY_CHANCE = 1e-3  # the share of the runs that may recur within the training samples themselves
REUSED = 0.02  # the share of an estimate's runs past which it is no chance
FEWEST_MATCHES = 8
MOST_KEPT = 1 << 15  # of the hashes. The smallest are kept, which is a fair draw of all
LONGEST_RUN = 256
PRIME = (1 << 61) - 1


class Fingerprint(NamedTuple):
    run: int  # the number of sequences that one hash stands for
    hashes: Tensor
    total: int  # a hash of all samples that does not depend on their order


def _mixed(hashes: Tensor) -> Tensor:
    """Scramble 64 bits. Products wrap around, as they are meant to."""
    hashes = hashes * PRIME
    return (hashes ^ (hashes >> 29)) * 6364136223846793005 + 1


def hashes_of(tokens: Tensor) -> Tensor:
    """Return a hash [S] of each sequence of `tokens` [S, L]."""
    hashes = torch.zeros(len(tokens), dtype=torch.long)
    for step in tokens.T:
        hashes = _mixed(hashes + step)
    return hashes


def _of_samples(data: Sequences) -> Tensor:
    return hashes_of(data.tokens[data.chain.argsort(stable=True)])


def _of_runs(hashes: Tensor, run: int) -> Tensor:
    """Hash each `run` of different sequences. A rejected move repeats one, and says nothing."""
    hashes = hashes.unique_consecutive()
    reach = 1
    while reach < run:
        hashes = _mixed(_mixed(hashes[:-reach]) + hashes[reach:])
        reach *= 2
    return hashes


def fingerprint_of(data: Sequences) -> Fingerprint:
    hashes = _of_samples(data)
    run = 1
    while run <= LONGEST_RUN:
        runs = _of_runs(hashes, run)
        distinct = runs.unique()
        if len(runs) - len(distinct) <= BY_CHANCE * len(runs):
            # Twice the length makes a match by chance far rarer still.
            longer = _of_runs(hashes, 2 * run).unique()
            kept, run = (distinct, 1) if run == 1 else (longer, 2 * run)
            return Fingerprint(run, kept[:MOST_KEPT].clone(), int(hashes.sum()))
        run *= 2
    return Fingerprint(run, hashes[:0], int(hashes.sum()))


def reused_share(data: Sequences, training: Fingerprint) -> float:
    """Return the share of these samples that the training had, or zero if that may be chance."""
    hashes = _of_samples(data)
    if int(hashes.sum()) == training.total:
        return 1.0
    runs = _of_runs(hashes, training.run)
    if len(training.hashes) == MOST_KEPT:
        runs = runs[runs <= training.hashes[-1]]
    matches = int(torch.isin(runs, training.hashes).sum())
    return matches / len(runs) if matches >= max(REUSED * len(runs), FEWEST_MATCHES) else 0.0
