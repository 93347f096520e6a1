"""Independent truths, and small tools that the tests share."""

import csv
import itertools
import math
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from ncv_torch.estimators.network import Network
from ncv_torch.magnets.lattice import Lattice

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT.parent / "shared" / "samples"
CASES = ROOT / "tests/cases"
SAWTOOTH = ROOT / "examples/sawtooth6.bonds"
RING = ROOT / "examples/ferro_j1j2_ring8.bonds"
needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason="the authors' sample files are absent"
)

# Unequal couplings of both signs, on frustrated cycles.
MIXED_TRIANGLE = Lattice("mixed triangle", 3, ((0, 1), (1, 2), (2, 0)), (0.7, -1.3, -0.4))
MIXED_FIVE = Lattice(
    "mixed five", 5, ((0, 1), (1, 2), (2, 0), (2, 3), (3, 4)), (1.0, -0.6, -1.4, 0.8, 0.3)
)


def trace(lattice, string):
    """Loop count and sign, by colouring the loops of the space-time graph one leg at a time."""
    last = list(range(lattice.sites))  # each site's present segment of world line
    links = []
    vertices = []
    segments = lattice.sites
    for bond in string:
        (i, j) = lattice.bonds[bond]
        antiferro = lattice.couplings[bond] > 0
        below_i = last[i]
        below_j = last[j]
        above_i = segments
        above_j = segments + 1
        last[i] = above_i
        last[j] = above_j
        segments = segments + 2
        if antiferro:
            links += [(below_i, below_j, -1), (above_i, above_j, -1)]
            vertices.append((below_i, above_i))
        else:
            links += [(below_i, above_j, 1), (below_j, above_i, 1)]
    links += [(site, last[site], 1) for site in range(lattice.sites)]
    around = [[] for _ in range(segments)]
    for a, b, relation in links:
        around[a].append((b, relation))
        around[b].append((a, relation))
    spin = {}
    loops = 0
    for start in range(segments):
        loops += start not in spin
        pending = [(start, 1)]
        while pending:
            segment, value = pending.pop()
            if segment not in spin:
                spin[segment] = value
                pending += [(other, value * relation) for other, relation in around[segment]]
    return loops, (-1) ** sum(spin[below] != spin[above] for below, above in vertices)


def weight(lattice, string, beta):
    """The signed weight W of a string."""
    loops, sign = trace(lattice, string)
    couplings = math.prod(abs(lattice.couplings[bond]) for bond in string)
    return sign * (beta / 2) ** len(string) / math.factorial(len(string)) * 2**loops * couplings


def pad(strings):
    length = max(map(len, strings))
    return torch.tensor([[*x] + [-1] * (length - len(x)) for x in strings], dtype=torch.long).view(
        len(strings), length
    )


def all_strings(lattice, orders, beta):
    """Every string of these orders: padded, with |W| and the sign."""
    bonds = range(len(lattice.bonds))
    strings = [x for order in orders for x in itertools.product(bonds, repeat=order)]
    weights = torch.tensor([weight(lattice, x, beta) for x in strings], dtype=torch.float64)
    return pad(strings), weights.abs(), weights.sign()


def random_strings(lattice, count, longest, seed=0):
    generator = torch.Generator().manual_seed(seed)
    strings = torch.randint(len(lattice.bonds), (count, longest), generator=generator)
    order = torch.randint(longest + 1, (count, 1), generator=generator)
    return strings.masked_fill(torch.arange(longest) >= order, -1)


def scrambled(model, size=0.3):
    """The model with random weights everywhere, also where they start at zero."""
    generator = torch.Generator().manual_seed(1)
    for parameter in model.parameters():
        parameter.data += size * torch.randn(parameter.shape, generator=generator)
    return model.eval().requires_grad_(False)


def assert_agrees(estimate, largest_error, exact=None):
    """Within four errors of the truth, with an error small enough for that to mean something."""
    exact = estimate.exact if exact is None else exact
    assert 0 < estimate.error < largest_error, f"{estimate} is too loose to catch a fault"
    assert abs(estimate.mean - exact) < 4 * estimate.error, f"{estimate}, but exactly {exact}"


def codes(result):
    return {alert.code for alert in result.warnings}


def start(*words, **options):
    """A Python process in the checkout, with one thread and its output piped."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, words)], env=environment, **{"cwd": ROOT} | pipes | options
    )


def finish(process):
    try:
        output, errors = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


def snapshot(folder):
    """Every file beneath a folder, with its bytes."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def at_call(monkeypatch, owner, name, number, action):
    """Do `action` with its first argument, just before this call of a function."""
    original = getattr(owner, name)
    calls = []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == number:
            action(arguments[0])
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)


def reference(name):
    """The rows of a table of exact values, from another program's diagonalization."""
    return list(csv.DictReader((ROOT / f"tests/reference/{name}.csv").read_text().splitlines()))


def spoil(monkeypatch, change):
    healthy = Network.weigh

    def spoiled(*arguments):
        samples = healthy(*arguments)
        samples.controls.values.add_(change(samples.controls.values))
        return samples

    monkeypatch.setattr(Network, "weigh", spoiled)


def flags_of(row):
    lattice = CASES / row["magnet"] if row["magnet"].endswith(".toml") else row["magnet"]
    return {
        "lattice": lattice,
        "size": row["size"] or None,
        "delta": float(row["delta"] or 1),
        "direction": row["direction"],
        **{name: float(row[name]) for name in ("beta", "field")},
    }


def wording(text):
    """Return the lines of an output without their numbers, and without a verdict of the clock."""
    text = re.sub(r"\((training pays|the model does not pay).*", "", text)
    text = re.sub(r"(?<![\w.])[-+]?\d[\d.]*(e[-+]?\d+)?(\([\d.]+\))?(\[\d+\])?(e-\d+)?", "#", text)
    return [" ".join(line.split()) for line in text.splitlines() if line.strip()]
