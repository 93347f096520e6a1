"""Qiao and Wang's neural control variates (arXiv:2605.26814), from top to bottom.

    python examples/paper_in_one_file.py [SECONDS]

The magnet is the triangle of spins 1/2 at beta = 6. Only its samples come from ncv_torch. Equations
and sections are those of the paper. Two things differ from it: the four models share one small
transformer, and step 4 adds a term to the loss, so that it trains in a minute and not in hours.

Shapes: S strings, T steps, B bonds, H the hidden width, and 4 models. Those are q+ and q- of the
denominator <s>, and then q+ and q- of the numerator <n s>.
"""

import math
import sys
import time
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # for a checkout with no install

import ncv_torch

LATTICE = "triangular:3x1"
SITES = 3
BETA = 6.0
PAIRS = ncv_torch.sample(lattice=LATTICE, beta=BETA, samples=1, device="cpu").lattice.bonds
BONDS = len(PAIRS)
EOS = BONDS  # the token that ends a string
WIDTH = 32
BATCH = 256
LEARNING_RATE = 1e-2


# 1. The samples (section III). Each is a string of n bonds, drawn with the probability |W| / Z.


def draw(count: float, seed: int) -> ncv_torch.Samples:
    return ncv_torch.sample(lattice=LATTICE, beta=BETA, samples=count, seed=seed, device="cpu")


def exchange(i: int, j: int) -> Tensor:
    """Return S_i.S_j as a matrix."""
    raising = torch.tensor([[0.0, 1.0], [0.0, 0.0]])
    z = torch.tensor([[0.5, 0.0], [0.0, -0.5]])

    def product(first: Tensor, second: Tensor) -> Tensor:
        factors = [first if k == i else second if k == j else torch.eye(2) for k in range(SITES)]
        return reduce(torch.kron, factors)

    flip = product(raising, raising.T.contiguous())
    return product(z, z) + (flip + flip.T) / 2


# The trace of a product of these operators is sign * 2^loops, which is the weight of Eq. (18)
# without its factor (beta / 2)^n / n!. A cluster this small needs no tracing of loops.
OPERATORS = torch.stack([torch.eye(2**SITES) / 2 - 2 * exchange(i, j) for i, j in PAIRS])


# 2. What the network is told about each prefix of a string (section IV A).


class Batch(NamedTuple):
    tokens: Tensor  # [S, T]: the bonds, and then EOS
    parity: Tensor  # [S, T]: 1 where the prefix before this step has a negative sign
    candidates: Tensor  # [S, T, B]: the change in the number of loops by each next bond, plus 1
    order: Tensor  # [S]: n
    sign: Tensor  # [S]
    log_weight: Tensor  # [S]: ln |W|

    def rows(self, index: Tensor) -> "Batch":
        """Return some strings, without the steps that none of them reaches."""
        steps = int(self.order[index].max()) + 1
        return Batch(*(x[index, :steps] if x.dim() > 1 else x[index] for x in self))


def describe(samples: ncv_torch.Samples) -> Batch:
    tokens = nn.functional.pad(samples.strings, [0, 1], value=-1) % (BONDS + 1)
    identity = torch.eye(2**SITES)
    with_eos = torch.cat([OPERATORS, identity[None]])
    product = identity.expand(len(tokens), -1, -1)
    parities = []
    candidates = []
    for token in tokens.T:
        trace = product.diagonal(0, 1, 2).sum(1)
        next_traces = torch.einsum("sij,bji->sb", product, OPERATORS)
        parities.append((trace < 0).long())
        candidates.append((next_traces / trace[:, None]).abs().log2().round().long() + 1)
        product = product @ with_eos[token]
    known = (samples.order, samples.sign, samples.log_weight)
    return Batch(tokens, torch.stack(parities, 1), torch.stack(candidates, 1), *known)


# 3. The autoregressive models, Eqs. (21) to (24).


class Models(nn.Module):
    """The four models, which give strings of `shortest` to `longest` operators: n_min and n_max."""

    def __init__(self, shortest: int, longest: int) -> None:
        super().__init__()
        self.shortest = shortest
        self.longest = longest
        self.token = nn.Embedding(BONDS + 2, WIDTH)
        self.position = nn.Embedding(longest + 1, WIDTH)
        self.parity = nn.Embedding(2, WIDTH)
        self.change = nn.Embedding(3, WIDTH)
        self.layer = nn.TransformerEncoderLayer(
            WIDTH, 1, 2 * WIDTH, 0.0, "gelu", batch_first=True, norm_first=True
        )
        self.norm = nn.LayerNorm(WIDTH)
        self.base = nn.Linear(WIDTH, 4 * (BONDS + 1))
        self.from_hidden = nn.Linear(WIDTH, WIDTH)
        self.candidate = nn.Embedding(3 * BONDS, WIDTH)
        self.residual = nn.Linear(WIDTH, 4)

    def logits(self, tokens: Tensor, parity: Tensor, candidates: Tensor) -> Tensor:
        """Return [S, T, 4, B + 1]. Each step sees only the tokens before it."""
        steps = tokens.shape[1]
        earlier = nn.functional.pad(tokens[:, :-1] + 1, [1, 0])
        change = candidates.gather(2, tokens.clamp(max=BONDS - 1)[..., None])[..., 0]
        change = nn.functional.pad(change[:, :-1], [1, 0], value=1)
        # Eq. (22): the input holds the token, its place, the parity and the change in loops.
        hidden = self.token(earlier) + self.position.weight[:steps]
        hidden = hidden + self.parity(parity) + self.change(change)
        causal = nn.Transformer.generate_square_subsequent_mask(steps)
        hidden = self.norm(self.layer(hidden, causal, is_causal=True))
        # Eq. (23): a residual MLP corrects each bond's logit by the change that it would make.
        each_bond = self.candidate(candidates + 3 * torch.arange(BONDS))  # [S, T, B, H]
        mixed = nn.functional.gelu(self.from_hidden(hidden)[:, :, None] + each_bond)
        correction = nn.functional.pad(self.residual(mixed).mT, [0, 1])
        return self.base(hidden).unflatten(2, (4, -1)) + correction

    def forward(self, strings: Batch) -> Tensor:
        """Return log q [S, 4], which is the logarithm of Eq. (21)."""
        tokens, parity, candidates = (x[:, : self.longest + 1] for x in strings[:3])
        step = torch.arange(tokens.shape[1])[:, None]
        # Eq. (24): EOS needs the model's own parity and n >= n_min, and is forced at n_max.
        must_end = step == self.longest
        may_end = (parity[..., None] == torch.tensor([0, 1, 0, 1])) & (step >= self.shortest)
        may_go_on = (~must_end)[..., None].expand(len(tokens), -1, 4, BONDS)
        allowed = torch.cat([may_go_on, (may_end | must_end)[..., None]], 3)
        logits = self.logits(tokens, parity, candidates).masked_fill(~allowed, -math.inf)
        taken = tokens[..., None, None].expand(-1, -1, 4, 1)
        log_steps = logits.double().log_softmax(3).gather(3, taken)[..., 0]
        return log_steps.masked_fill(step > strings.order[:, None, None], 0.0).sum(1)


# 4. The training, Eqs. (25) and (26).


def loss(models: Models, strings: Batch, alpha: float) -> Tensor:
    """Return the negative log likelihood of each model on its sector. A numerator's weighs n."""
    log_q = models(strings)
    is_even = strings.sign > 0
    order = strings.order
    target = torch.stack([is_even, ~is_even, order * is_even, order * ~is_even], 1)
    share = target / target.sum(0)
    # Not in the paper: reweighted by q / |W|, the samples stand for q itself. Their gradient then
    # has the mean zero, and cancels the noise of the likelihood's as q comes near its target.
    reweighted = (log_q.detach() - strings.log_weight[:, None]).softmax(0)
    return -((share - alpha * reweighted) * log_q.nan_to_num(neginf=0.0)).sum()


def train(strings: Batch, seconds: float) -> Models:
    models = Models(int(strings.order.min()), int(strings.order.max()))
    optimizer = torch.optim.Adam(models.parameters(), betas=(0.9, 0.99))
    begun = time.monotonic()
    while (progress := (time.monotonic() - begun) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - progress)
        batch = strings.rows(torch.randint(len(strings.sign), [BATCH]))
        optimizer.zero_grad()
        loss(models, batch, alpha=0.9 * min(10 * progress, 1)).backward()
        nn.utils.clip_grad_norm_(models.parameters(), 1.0)
        optimizer.step()
    return models.eval()


# 5. The control variates h = (q+ - q-) / |W| of Eqs. (7) and (11), whose mean is zero by Eq. (8).


@torch.no_grad()
def log_ratios(models: Models, strings: Batch) -> Tensor:
    """Return log(q / |W|) as [S, 4]."""
    chunks = torch.arange(len(strings.sign)).split(1024)
    return torch.cat([models(strings.rows(x)) for x in chunks]) - strings.log_weight[:, None]


def controls(log_ratio: Tensor, centre: Tensor) -> Tensor:
    """Return h and h_O as [S, 2]. The constant `centre` brings them near 1 (section II A)."""
    ratio = (log_ratio - centre).exp()
    return ratio[:, 0::2] - ratio[:, 1::2]


# 6. The coefficients, from samples that are independent of those that they improve.


def best_coefficients(h: Tensor, target: Tensor) -> Tensor:
    """Solve Eq. (5) for the controls `h` [S, G]. With one control that is c* of Eq. (3)."""
    return torch.linalg.solve(h.T @ h, h.T @ (target - target.mean()))


def energy_coefficients(h: Tensor, strings: Batch) -> Tensor:
    """Fit both controls to X = n s - R s of Eq. (12). Return those of s and of n s, as [2]."""
    columns = torch.stack([strings.sign, strings.order * strings.sign], 1)
    coefficients = torch.zeros(2, dtype=torch.float64)
    for _ in range(20):  # R improves with the coefficients, and they with R.
        denominator, numerator = (columns - coefficients * h).mean(0)
        ratio = numerator / denominator
        joint = best_coefficients(h, columns[:, 1] - ratio * columns[:, 0])
        coefficients = torch.stack([-joint[0] / ratio, joint[1]])
    return coefficients


# 7. The estimates, with errors from the jackknife over the independent chains.


def jackknife(formula, columns: Tensor, chain: Tensor) -> tuple[float, float]:
    """Return a formula of the means of the `columns` [S, Q], and its error."""
    counts = chain.bincount()
    sums = torch.stack([chain.bincount(x) for x in columns.T])
    without_each = formula((sums.sum(1, keepdim=True) - sums) / (len(chain) - counts))
    error = ((len(counts) - 1) * without_each.var(correction=0)).sqrt()
    return float(formula(columns.mean(0))), float(error)


def energy(means: Tensor) -> Tensor:
    """Return E / N from <s> and <n s>, by Eq. (1)."""
    return (BONDS / 4 - means[1] / means[0] / BETA) / SITES


def main(seconds: float = 60.0) -> dict[str, tuple[float, float]]:
    torch.manual_seed(1)
    models = train(describe(draw(3e5, seed=1)), seconds)

    pilot = describe(draw(3e4, seed=2))
    pilot_ratios = log_ratios(models, pilot)
    centre = pilot_ratios[:, :2].amax(1).median()
    pilot_h = controls(pilot_ratios, centre)
    of_sign = best_coefficients(pilot_h[:, :1], pilot.sign)
    of_energy = energy_coefficients(pilot_h, pilot)

    fresh = draw(2e5, seed=3)
    h = controls(log_ratios(models, describe(fresh)), centre)
    raw = torch.stack([fresh.sign, fresh.order * fresh.sign], 1)
    found = {
        "raw sign": jackknife(lambda x: x[0], raw, fresh.chain),
        "improved sign": jackknife(lambda x: x[0], raw - of_sign * h, fresh.chain),
        "raw energy": jackknife(energy, raw, fresh.chain),
        "improved energy": jackknife(energy, raw - of_energy * h, fresh.chain),
    }
    for name, (mean, error) in found.items():
        print(f"{name}: {mean:.6f} +- {error:.6f}")
    levels = torch.linalg.eigvalsh(sum(exchange(i, j) for i, j in PAIRS).double())
    print(f"exact energy: {levels @ (-BETA * levels).softmax(0) / SITES:.6f}")
    print(f"gain of the sign: {(found['raw sign'][1] / found['improved sign'][1]) ** 2:.0f}")
    return found


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
