"""The binary sample files of the authors' Fortran sampler. docs/formats.md has the layout."""

import hashlib
import logging
import math
import struct
from array import array
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import limits
from ..errors import SampleFileError
from ..magnets.families import build
from ..magnets.lattice import Lattice
from .sizes import check_size
from .topology.graph import Graph

log = logging.getLogger("ncv_torch")

HEADER = struct.Struct("<4s6i2d")
VERSIONS = {b"RSS4": 4, b"RSS3": 3, b"RSSE": 2}
Bytes = NDArray[np.uint8]


@dataclass(frozen=True)
class SampleFile:
    """One Markov chain. The operators stay in `content`, which is mapped from the disk."""

    name: str
    lattice: Lattice
    beta: float
    cutoff: int
    identity: str  # of the chain: a copy, or the same file grown longer, has the same
    truncated: bool
    order: Tensor  # [records]
    sign: Tensor  # [records]
    content: Bytes
    starts: NDArray[np.int64]  # of each record's operators
    bond_of: NDArray[np.int64]  # our bond for each of the file's

    def __len__(self) -> int:
        return len(self.order)

    def strings(self, start: int, stop: int) -> Tensor:
        """Return records `start` to `stop` as strings [S, L], padded on the right with -1."""
        order = self.order[start:stop].numpy()
        place = np.arange(order.max(initial=0))
        real = place < order[:, None]
        codes = _words(self.content, (self.starts[start:stop, None] + 4 * place)[real])
        wrong = (codes % 2 != 0) | (codes < 2) | (codes > 2 * len(self.bond_of))
        if wrong.any():
            record = start + int(np.nonzero(real)[0][wrong.argmax()]) + 1
            raise SampleFileError(
                f"{self.name}, record {record}: {codes[wrong][0]} is no operator of this lattice. "
                "The file is damaged: write it again."
            )
        strings = np.full(real.shape, -1)
        strings[real] = self.bond_of[codes // 2 - 1]
        return torch.from_numpy(strings)


def read_sample_file(path: Path) -> SampleFile:
    """Read and verify a whole file."""
    try:
        size = path.stat().st_size
        limits.check(f"The size of {path}", size, limits.SAMPLE_FILE_BYTES, "Write shorter files.")
        content = np.memmap(path, np.uint8, "r") if size else np.zeros(0, np.uint8)
    except OSError as error:
        raise SampleFileError(f"Cannot read the sample file {path}: {error.strerror}.") from error
    return parse_samples(content, path.name)


def parse_samples(content: Bytes, name: str) -> SampleFile:
    """Index the records, and check each one's stored topology against our own."""
    if len(content) < HEADER.size or bytes(content[:4]) not in VERSIONS:
        raise SampleFileError(
            f"{name} is not an RSSE sample file, which starts with RSS4, RSS3 or RSSE and a whole "
            "header. Give --data a file from the authors' sampler."
        )
    magic, version, lx, ly, sites, bonds, cutoff, beta, flavours = HEADER.unpack_from(content.data)
    if version != VERSIONS[magic]:
        raise SampleFileError(f"{name} has version {version}, which {magic.decode()} never had.")
    if flavours != 2:
        raise SampleFileError(f"{name} holds SU({flavours:g}) samples. Only SU(2) is supported.")
    if not (math.isfinite(beta) and beta > 0 and cutoff > 0):
        raise SampleFileError(f"{name} has beta = {beta} and M = {cutoff}. Its header is damaged.")
    limits.check(f"The number of sites in {name}", sites, limits.SITES, "Is its header damaged?")
    limits.check(f"The cutoff in {name}", cutoff, 2 * limits.ORDER, "Is its header damaged?")
    lattice, bond_of = _lattice(lx, ly)
    if (lattice.sites, len(bond_of)) != (sites, bonds):
        raise SampleFileError(
            f"{name} claims {sites} sites and {bonds} bonds, but its lattice {lattice.name} has "
            f"{lattice.sites} and {len(bond_of)}. Its header is damaged."
        )
    check_size(lattice, beta)

    heads, truncated = _index(content, name, version, cutoff)
    order = _words(content, heads)
    starts = heads + (12 if version == 3 else 8) + (order if version == 2 else 0)
    if version == 2:
        parity = np.where(order > 0, content[starts - 1], 0).astype(np.int64)
    else:
        parity = _words(content, starts - 4)
    first_records = int(starts[:8][-1] + 4 * order[:8][-1])
    identity = hashlib.sha256(content[:first_records].tobytes()).hexdigest()[:16]
    sign = torch.from_numpy(1.0 - 2 * parity)
    file = SampleFile(
        name,
        lattice,
        beta,
        cutoff,
        identity,
        truncated,
        torch.from_numpy(order),
        sign,
        content,
        starts,
        bond_of,
    )
    _verify(file, heads, version)
    if truncated:
        log.warning("%s ends in mid-record. Its %d whole records are used.", name, len(file))
    return file


def _words(content: Bytes, places: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the int32 at each byte offset, which need not be aligned."""
    words: NDArray[np.int32] = np.ndarray((len(content) - 3,), "<i4", content, strides=(1,))
    return words[places].astype(np.int64)


def _lattice(lx: int, ly: int) -> tuple[Lattice, NDArray[np.int64]]:
    if ly < 0 or (lx, ly) == (3, 1):
        lattice = build("triangular", (lx, abs(ly)), notices=False)
        return lattice, np.arange(len(lattice.bonds))
    # The authors' square lattice keeps both bonds across a side of 2. That is one bond of J = 2.
    lattice = build("square", (lx, ly), notices=False)
    place = {frozenset(bond): index for index, bond in enumerate(lattice.bonds)}
    sites = range(lattice.sites)
    pairs = [(k, k - k % lx + (k + 1) % lx) for k in sites] + [
        (k, (k + lx) % len(sites)) for k in sites
    ]
    bond_of = [place[frozenset(pair)] for pair in pairs if pair[0] != pair[1]]
    copies = Counter(bond_of)
    couplings = tuple(float(copies[bond]) for bond in range(len(lattice.bonds)))
    return replace(lattice, couplings=couplings), np.array(bond_of)


def _index(content: Bytes, name: str, version: int, cutoff: int) -> tuple[NDArray[np.int64], bool]:
    """Return where each whole record starts, and whether a partial one follows."""
    fixed = 12 if version == 3 else 8
    per_operator = 5 if version == 2 else 4
    heads = array("q")
    place = HEADER.size
    data = content.data
    read = struct.Struct("<i").unpack_from
    while place + fixed <= len(data):
        (order,) = read(data, place)
        if not 0 <= order <= cutoff:
            raise SampleFileError(
                f"{name}, record {len(heads) + 1}: {order} operators do not fit the cutoff of "
                f"{cutoff}. The file is damaged: write it again."
            )
        if (end := place + fixed + per_operator * order) > len(data):
            break
        heads.append(place)
        place = end
    if not heads:
        raise SampleFileError(f"{name} holds no whole record. Let the sampler run longer.")
    return np.array(heads), place != len(data)


def _verify(file: SampleFile, heads: NDArray[np.int64], version: int) -> None:
    graph = Graph(file.lattice)
    chunk = max(1, (1 << 21) // (file.cutoff * (graph.bonds + graph.sites)))
    for start in range(0, len(file), chunk):
        strings = file.strings(start, start + chunk)
        here = heads[start : start + chunk]
        ours = graph(strings)
        disputes = {"parity": 1 - 2 * ours.parity[:, -1] != file.sign[start : start + chunk]}
        if version < 4:
            disputes["loop count"] = ours.loops != torch.from_numpy(_words(file.content, here + 4))
        if version == 2:
            places = (here[:, None] + 8 + np.arange(strings.shape[1])).clip(
                max=len(file.content) - 1
            )
            stored = torch.from_numpy(np.array(file.content[places]))
            disputes["prefix parity"] = ((ours.parity[:, 1:] != stored) & (strings >= 0)).any(1)
        for what, wrong in disputes.items():
            if wrong.any():
                record = start + int(wrong.int().argmax()) + 1
                raise SampleFileError(
                    f"{file.name}, record {record}: the stored {what} "
                    f"is not that of its operators on {file.lattice.name}. The file is damaged, or "
                    "its sampler numbers the bonds in another way."
                )
