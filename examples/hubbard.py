"""The paper's control variate on a determinant QMC of the Hubbard triangle.

    python examples/hubbard.py --slices 8 --minutes 1

H = -t sum (c+_i c_j + h.c.) + U sum (n_up - 1/2)(n_down - 1/2), with t = 1. That is mu = U / 2.
Each time slice has an Ising field on every site, and its token holds those fields as bits. The
weight W = det(1 + B_up) det(1 + B_down) can be negative, with B the product over the slices.

A network alone gains less and less as the sequences grow. So the last few slices, the window, are
summed exactly, and the network learns only what is left: the first slices, with the weight sum |W|
and the mean sign sum W / sum |W|. The Monte Carlo is plain PyTorch, and the last function has all
that ncv_torch adds.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # for a checkout with no install

import ncv_torch

WARM_UP = 10  # sweeps


class Hubbard:
    """A cluster in which all sites are joined."""

    def __init__(self, slices: int, sites: int = 3, u: float = 4.0, beta: float = 4.0) -> None:
        self.slices = slices
        self.vocabulary = 2**sites
        self.identity = torch.eye(sites, dtype=torch.float64)
        self.bits = (torch.arange(self.vocabulary)[:, None] >> torch.arange(sites) & 1).double()
        step = beta / slices
        coupling = math.acosh(math.exp(step * u / 2))  # of the Hubbard-Stratonovich fields
        hopping = torch.matrix_exp(step * (1 - self.identity))
        fields = coupling * (2 * self.bits - 1)
        # The propagator of one slice has the axes token, spin, site and site.
        self.propagators = torch.stack([fields, -fields], 1).exp()[..., None] * hopping

    def sweep(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Update each slice of all chains by a heat bath. Return W and the double occupancy."""
        later = [self.identity.expand(len(tokens), 2, -1, -1)]
        for k in range(self.slices - 1, 0, -1):
            later.append(later[-1] @ self.propagators[tokens[:, k]])
        earlier = later[0]
        for k in range(self.slices):
            others = (earlier @ later.pop())[:, None]
            weights = torch.linalg.det(self.identity + self.propagators @ others).prod(2)
            tokens[:, k] = torch.multinomial(weights.abs(), 1)[:, 0]
            earlier = self.propagators[tokens[:, k]] @ earlier
        density = 1 - torch.linalg.inv(self.identity + earlier).diagonal(0, 2, 3)
        return torch.linalg.det(self.identity + earlier).prod(1), density.prod(1).mean(1)

    def draw(self, chains: int, sweeps: int) -> ncv_torch.Sequences:
        """Run new chains, and keep one sample of each after every sweep."""
        tokens = torch.randint(self.vocabulary, (chains, self.slices))
        rows = [(*self.sweep(tokens), tokens.clone()) for _ in range(WARM_UP + sweeps)]
        weight, double, tokens = map(torch.cat, zip(*rows[WARM_UP:], strict=True))
        chain = torch.arange(chains).repeat(sweeps)
        return ncv_torch.Sequences(
            tokens, weight.sign(), weight.abs().log(), chain, self.vocabulary, {"double": double}
        )


class Window:
    """The exact sum over the last `size` slices.

    det(1 + B) is the trace of the matrix of all minors of B, which is B in the Fock space of one
    spin. So the determinants of all windows behind one prefix are a single matrix product.
    """

    def __init__(self, model: Hubbard, size: int) -> None:
        self.model = model
        self.size = size
        self.minors = self._minors(model.propagators)  # [token, spin, state, state]
        products = self.minors
        for _ in range(size - 1):
            products = (self.minors[:, None] @ products).flatten(0, 1)
        self.up, self.down = products.mT.flatten(2).unbind(1)  # each [window, state state]
        self.both = self.up.T @ self.down  # The signed sum is linear, and is done once.

    def _minors(self, matrices: Tensor) -> Tensor:
        occupied = [row.nonzero()[:, 0] for row in self.model.bits]
        found = matrices.new_zeros(*matrices.shape[:2], len(occupied), len(occupied))
        for i, rows in enumerate(occupied):
            for j, columns in enumerate(occupied):
                if len(rows) == len(columns):
                    found[..., i, j] = torch.linalg.det(matrices[..., rows, :][..., columns])
        return found

    def sums(self, prefixes: Tensor) -> Tensor:
        """Return sum |W|, sum W and sum W d over the window behind each prefix, as [3, S]."""
        found = []
        for part in prefixes.split(128):
            product = self.minors[part[:, 0]]
            for tokens in part.T[1:]:
                product = self.minors[tokens] @ product
            up, down = product.flatten(2).unbind(1)
            absolute = ((up @ self.up.T) * (down @ self.down.T)).abs().sum(1)
            signed = (up @ self.both * down).sum(1)
            # With the number operator of each site before the first slice: [S, site, state state]
            n_up, n_down = (product[:, :, None] * self.model.bits.T[:, None]).flatten(3).unbind(1)
            double = (n_up @ self.both * n_down).sum(2).mean(1)
            found.append(torch.stack([absolute, signed, double]))
        return torch.cat(found, 1)

    def summed(self, data: ncv_torch.Sequences) -> ncv_torch.Sequences:
        """Return the same samples as sequences of the slices before the window."""
        prefixes = data.tokens[:, : -self.size]
        absolute, signed, double = self.sums(prefixes)
        return ncv_torch.Sequences(
            prefixes,
            signed / absolute,
            absolute.log(),
            data.chain,
            data.vocabulary,
            values={"double": double / signed},
            weigh=lambda tokens: self.sums(tokens)[0].log(),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--slices", type=int, default=8)
    parser.add_argument("--window", type=int, help="default: half the slices, and at most 4")
    parser.add_argument("--minutes", type=float, default=1.0, help="of the training")
    parser.add_argument("--sweeps", type=int, default=100, help="of each of 1,000 chains")
    parser.add_argument("--seed", type=int, default=1)
    flags = parser.parse_args()
    torch.manual_seed(flags.seed)
    model = Hubbard(flags.slices)
    size = min(flags.slices // 2, 4) if flags.window is None else flags.window
    summed = Window(model, size).summed if size else lambda data: data

    training = summed(model.draw(1000, flags.sweeps))
    control = ncv_torch.train_control(training, minutes=flags.minutes, seed=flags.seed)

    begun = time.process_time()
    fresh = model.draw(1000, flags.sweeps)
    sampled = time.process_time()
    shortened = summed(fresh)
    windowed = time.process_time()
    found = ncv_torch.improve(shortened, control)
    ended = time.process_time()

    plain = ncv_torch.improve(fresh)
    print(f"{flags.slices} slices, of which {size} are summed exactly; {len(fresh)} samples")
    for name, value in found.items():
        print(f"{name} = {value}, and with no help {plain[name]}")
        for title, error, end in (
            ("the window alone", value.raw_error, windowed),
            ("window and network", value.error, ended),
        ):
            if error and plain[name].error:
                gain = (plain[name].error / error) ** 2
                net = gain * (sampled - begun) / (end - begun)
                print(f"  {title}: gain {gain:.3g}, and {net:.3g} after its cost")
    for warning in found.warnings:
        print(f"WARNING {warning.code}: {warning.message}")


if __name__ == "__main__":
    main()
