"""Resummed stochastic series expansion for many chains at once (the paper's section III)."""

import copy
import logging
import math
from typing import Any

import torch
from torch import Tensor

from ..lattices.lattice import Lattice
from .batch import Batch, trim
from .channels import ChannelFinder
from .field import FieldWalks
from .sizes import check_size, cutoff_for
from .streams import make_generator
from .tables import Tables, lookup_for
from .tempering import exchange, ladder_for
from .tilt import LEVEL, Tilt
from .triangles import TriangleBias
from .walks import Walks
from .wiring import Wiring

log = logging.getLogger("ncv_torch")
WATCHED_CHAINS = 256  # acceptance is counted on these


class Sampler:
    """C independent chains. All start from the empty string, so warm them up before use.

    With `fixed_shapes`, the default off the CPU, a sweep reads nothing back from its device.
    """

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        chains: int,
        seed: int,
        device: torch.device | str = "cpu",
        fixed_shapes: bool | None = None,
        tables: bool = True,
        zeeman: float = 0.0,
        tilt: Tilt = LEVEL,
    ) -> None:
        check_size(lattice, beta, chains * len(ladder_for(lattice, beta, zeeman).factors))
        self.lattice, self.beta, self.device = lattice, beta, torch.device(device)
        self.fixed_shapes = self.device.type != "cpu" if fixed_shapes is None else fixed_shapes
        # Each chain has a column for each rung of the ladder. The first C columns are the samples.
        self.ladder = ladder_for(lattice, beta, zeeman)
        self.rungs = len(self.ladder.factors)
        self._factors = torch.tensor(self.ladder.factors, dtype=torch.float64)[:, None].to(
            self.device
        )
        self._source: Tensor | None = None  # of an exchange that the next sweep carries out
        self._exchanges, chains = 0, chains * self.rungs
        self.zeeman, self.wiring = zeeman, Wiring(lattice, self.device)
        self._lookup = lookup_for(lattice) if tables and not zeeman else None
        self.generator = make_generator(seed, self.device)
        self.rate = beta * lattice.total_coupling / 2
        self.empty = self.wiring.bonds
        self._edges: Tensor | None = None
        if len(set(self.wiring.strengths)) > 1:
            edges = torch.tensor([0.0, *self.wiring.strengths], dtype=torch.float64).cumsum(0)
            self._edges = (edges / edges[-1]).to(self.device)
        self.sweeps = 0  # summed over the chains
        cutoff = cutoff_for(0.7 * self.rate, (0.7 * self.rate) ** 0.5)
        slots = torch.full((cutoff, chains), self.empty, device=self.device)
        # The permutations that make each ion's spins 1/2 symmetric. They come before the slots.
        self.turns = self.slots = slots.new_full((len(self.wiring.turns), chains), self.empty).int()
        self.tilt = tilt
        self.boost: Tensor | None = None  # [C], a further factor of beta for each chain
        self._adopt(slots, torch.ones(chains, device=self.device))

    def bias(self, tilt: Tilt, boost: Tensor | None = None) -> None:
        """Sample with this bias from now on."""
        self.tilt, self.boost = tilt, boost
        self._captured: torch.cuda.CUDAGraph | None = None

    def _adopt(self, slots: Tensor, sign: Tensor) -> None:
        """Take over a state of any shape. A sweep then works in place, as a CUDA graph needs."""
        self.slots = slots.int().contiguous()
        self.cutoff, columns = slots.shape
        self.chains = columns // self.rungs
        # Row p of each record is the state after slot p, and the last row is the present one.
        self._signs = sign.repeat(self.cutoff, 1)
        self._free = (slots == self.empty).sum(0).float().repeat(self.cutoff, 1)
        self._ratios, self._accepted = torch.ones_like(self._free), torch.zeros_like(self._free)
        self._draws = torch.empty_like(self._free, dtype=torch.float64)
        self._turn_draws = torch.empty_like(self.turns, dtype=torch.float64)
        self._finder: ChannelFinder
        if self._lookup:
            self._finder = Tables(self._lookup, columns, self.device)
        elif self.zeeman:
            beta_h = self.beta * self.zeeman * self._factors
            self._finder = FieldWalks(self.wiring, columns, self.fixed_shapes, beta_h)
        else:
            self._finder = Walks(self.wiring, columns, self.fixed_shapes)
        self._captured = None
        self._may_capture = self.device.type == "cuda" and torch.cuda.is_available()

    @property
    def order(self) -> Tensor:
        """The number of operators in each chain, [C]."""
        return self.cutoff - self._free[-1, : self.chains].double()

    @property
    def sign(self) -> Tensor:
        """The sign of each chain, [C]."""
        return self._signs[-1, : self.chains].double()

    def sweep(self, count: int = 1) -> None:
        """Propose an insertion or a removal at every slot of every chain, `count` times."""
        for _ in range(count):
            self._draws.uniform_(generator=self.generator)
            if self.wiring.turns:
                self._turn_draws.uniform_(generator=self.generator)
            self.sweeps += self.chains
            self._exchange()
            if self._captured is not None:
                self._captured.replay()
            else:
                self._update()
            if self._may_capture:
                self._capture()
            if self.rungs > 1:
                self._propose_exchange()

    def _propose_exchange(self) -> None:
        uniform = self._factors.new_empty(self.rungs, self.chains).uniform_(
            generator=self.generator
        )
        order, beta_h = self.cutoff - self._free[-1].double(), self.beta * self.zeeman
        self._exchanges += 1
        self._source = exchange(
            self._finder.pairing(), order, self._factors, beta_h, self._exchanges % 2, uniform
        )

    def _exchange(self) -> None:
        """This waits for the next change of the chains, so that a sweep's records stay whole."""
        if self._source is not None:
            for state in (self.slots, self.turns, self._signs[-1:], self._free[-1:]):
                state.copy_(state.index_select(1, self._source))
            self._source = None

    def _capture(self) -> None:
        """Record `_update` without running it. Its random numbers are drawn outside the graph."""
        self._may_capture = False
        try:
            captured = torch.cuda.CUDAGraph()
            with torch.cuda.device(self.device), torch.cuda.graph(captured):
                self._update()
            self._captured = captured
        except RuntimeError as error:
            log.warning("The sweep runs without a CUDA graph, since capture failed: %s", error)

    def _proposals(self, draws: Tensor) -> tuple[Tensor, Tensor]:
        """Split each 53-bit draw into a bond, of probability |J| / sum |J|, and a uniform rest."""
        if self._edges is None:
            scaled = draws * self.wiring.real
            return scaled.int(), scaled.frac_().float()
        bond = torch.bucketize(draws, self._edges[1:-1], right=True, out_int32=True)
        low, high = self._edges.index_select(0, bond), self._edges.index_select(0, bond + 1)
        return bond, ((draws - low) / (high - low)).float()

    def _weight(self, ratio: Tensor) -> Tensor:
        """From 2^change to the ratio of the weights, with the tilt and the field."""
        if self.tilt.y != 2:
            ratio = ratio.log().mul_(math.log2(self.tilt.y)).exp_()
        return ratio if self._finder.bias is None else ratio * self._finder.bias

    def _permute(self, sign: Tensor) -> Tensor:
        """Propose a swap in each empty turn, and the removal of the swap in each other one."""
        turns = zip(self.turns, self._turn_draws, self.wiring.turns, strict=True)
        for turn, draws, (first, count) in turns:
            full, scaled = turn != self.empty, draws * count
            bond = torch.where(full, turn, scaled.int() + first)
            ratio = self._finder.ratio(bond)
            odds = self._weight(ratio) * count
            # A heat bath. Under Metropolis's rule, some turns of a free ion would flip at every
            # sweep.
            accepted = scaled.frac() * (1 + odds) < torch.where(full, 1.0, odds)
            sign, kept = torch.where(accepted & (ratio == 1), -sign, sign), full ^ accepted
            self._finder.advance(turn.copy_(bond.masked_fill(~kept, self.empty)), kept.int())
        return sign

    def _update(self) -> None:
        """The Metropolis rule, the paper's P_ins and P_rem, with sum |J| in place of N_b."""
        finder, free, sign = self._finder, self._free[-1], self._signs[-1]
        finder.begin(torch.cat([self.turns, self.slots]) if self.wiring.turns else self.slots)
        sign = self._permute(sign)
        # Arithmetic stands in for comparisons and `where`, and tensors for Python numbers:
        # on a CPU each is several times faster.
        empty, one = self.slots.new_full((), self.empty), free.new_ones(())
        rate, half = one * (self.rate * self.tilt.z), one / 2
        rate = rate if self.boost is None else rate * self.boost
        if self.rungs > 1:
            rate = (rate * self._factors.float()).expand(-1, self.chains).reshape(-1)
        tilt, triangles = self.tilt, None
        if (tilt.two, tilt.three) != (1, 1) and len(self.wiring.triangles):
            triangles = TriangleBias(self.wiring.triangles, tilt.two, tilt.three, self.slots)
        records = (self.slots, self._draws, self._ratios, self._accepted, self._free, self._signs)
        for slot, draws, ratio, accepted, next_free, next_sign in zip(*records, strict=True):
            full = (empty - slot).sign_()
            proposed, uniform = self._proposals(draws)
            bond = proposed.addcmul_(full, slot - proposed)
            ratio.copy_(finder.ratio(bond))
            removes = full.float()
            with_operator, without = self._weight(ratio) * rate, free + removes
            if triangles:
                with_operator *= triangles.factor(bond, removes)
            old = without.lerp(with_operator, removes)
            new = with_operator.lerp_(without, removes)
            torch.sign(new.addcmul_(uniform, old, value=-1), out=accepted).relu_()
            free = torch.addcmul(free, accepted, removes.sub_(half), value=2, out=next_free)
            twist = (ratio - one).abs_().sign_().sub_(one).mul_(accepted)  # -1 if it was accepted
            sign = torch.addcmul(sign, sign, twist, value=2, out=next_sign)
            kept = full.bitwise_xor_(accepted.int())
            finder.advance(torch.addcmul(empty, kept, bond - empty, out=slot), kept)
            if triangles:
                triangles.advance(kept)

    def strings(self) -> Tensor:
        """The chains' strings [C, L], without their empty slots, padded on the right with -1."""
        return self._packed(self.slots[:, : self.chains])

    def _packed(self, slots: Tensor) -> Tensor:
        full = (self.empty - slots).sign_()
        dense = slots.new_full((self.cutoff + 1, slots.shape[1]), -1)
        dense.scatter_(0, full.cumsum(0).mul_(full), slots)
        return trim(dense[1:].T).contiguous().long()

    def pairing(self) -> Tensor:
        """The pairing [2N, C] of each chain's string, as the last sweep left it."""
        return self._finder.pairing()[:, : self.chains]

    def batch(self, strings: bool = True, pairing: bool = False, means: bool = False) -> Batch:
        """The state after the last sweep, with the parts that are asked for."""
        sweep_means, turns = None, self.turns[:, : self.chains].T
        if means:  # every step keeps the distribution, so each is as good a sample as the last
            order, signs = self.cutoff - self._free[:, : self.chains], self._signs[:, : self.chains]
            weighted = order * signs
            parts = [signs, weighted, weighted * order]
            exact = torch.float32 if self.cutoff**3 < 1 << 24 else torch.float64
            sweep_means = torch.stack([x.sum(0, dtype=exact) for x in parts], 1).double()
            sweep_means /= self.cutoff
        return Batch(
            self.order,
            self.sign,
            self.strings() if strings else None,
            self.pairing() if pairing else None,
            sweep_means,
            turns.masked_fill(turns == self.empty, -1) if strings and self.wiring.turns else None,
        )

    def reached_cutoff(self) -> Tensor:
        """Whether any string filled all its slots during the last sweep."""
        return self._free.amin() == 0

    def channel_counts(self) -> Tensor:
        """Proposed and accepted moves [2, 3] of the last sweep, by the channel of the insertion."""
        ratios, accepted = (
            x[:, : min(WATCHED_CHAINS, self.chains)] for x in (self._ratios, self._accepted)
        )
        kinds = torch.stack([ratios == ratio for ratio in (0.5, 1.0, 2.0)])
        return torch.stack([kinds.sum((1, 2)), (kinds * accepted).sum((1, 2)).long()])

    def grow(self, cutoff: int) -> None:
        """Raise the cutoff. The empty slots are spread anew, which keeps the equilibrium."""
        self._exchange()
        strings, columns = self._packed(self.slots).T, self.slots.shape[1]
        keys = torch.rand(cutoff, columns, generator=self.generator, device=self.device)
        full = keys.argsort(0) < self.cutoff - self._free[-1]
        place = (full.cumsum(0) * full).clamp(max=len(strings))
        padded = torch.cat([strings.new_full((1, columns), self.empty), strings])
        self._adopt(padded.gather(0, place), self._signs[-1])

    def take(self, batch: Batch) -> None:
        """Start from these strings, which are near equilibrium already."""
        assert batch.strings is not None

        def as_slots(strings: Tensor) -> Tensor:
            return strings.masked_fill(strings < 0, self.empty).T.repeat(1, self.rungs).int()

        self.turns = as_slots(batch.strings[:, :0] if batch.turns is None else batch.turns)
        padded = torch.nn.functional.pad(batch.strings, [0, 1], value=-1)  # one slot at least
        self._adopt(as_slots(padded), batch.sign.float().repeat(self.rungs))

    def detach(self, count: int, seed: int) -> "Sampler":
        """Move the last `count` chains to a sampler of their own, with its own random stream."""
        self._exchange()
        other = copy.copy(self)
        other.generator, other.sweeps = make_generator(seed, self.device), 0
        states = [
            x.unflatten(-1, (self.rungs, self.chains))
            for x in (self.turns, self.slots, self._signs[-1])
        ]
        for sampler, part in ((other, slice(-count, None)), (self, slice(-count))):
            sampler.turns, slots, sign = (x[..., part].flatten(-2).clone() for x in states)
            sampler._adopt(slots, sign)
        return other

    def state_dict(self) -> dict[str, Any]:
        """All that a later sweep depends on."""
        self._exchange()
        return {
            "slots": self.slots.to("cpu", torch.int16 if self.empty < 1 << 15 else torch.int32),
            "turns": self.turns.cpu(),
            "sign": self._signs[-1].to("cpu", torch.int8),
            "random": self.generator.get_state(),
            "sweeps": self.sweeps,
            "exchanges": self._exchanges,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        self.turns = state.get("turns", state["slots"][:0]).to(self.device, torch.int32)
        self._adopt(state["slots"].to(self.device), state["sign"].to(self.device).float())
        self.generator.set_state(state["random"])
        self.sweeps, self._exchanges = state["sweeps"], state.get("exchanges", 0)
