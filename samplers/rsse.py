"""Resummed stochastic series expansion for many chains at once (the paper's section III).

A sweep always runs one way, since going back and forth adds more variance than it saves time. Loop
updates between sweeps would not help, since the order and the sign decorrelate in about one sweep.
"""

import copy
import logging
import math
from typing import Any

import torch
from torch import Tensor

from ..magnets.lattice import Lattice
from .batch import Batch, trim
from .channels import ChannelFinder, blocks_of
from .field import FieldHalving
from .halving import Halving
from .metropolis import Rule, rule_for
from .pairings import pairing_of
from .proposals import Proposals
from .sizes import check_size, cutoff_for, is_traced
from .streams import make_generator, restore
from .sweep_record import SweepRecord
from .tables import Tables, lookup_for
from .tempering import FEWEST_EXCHANGES, exchange, ladder_for
from .tilt import LEVEL, Tilt
from .triangles import TriangleBias
from .wilson import TraceHalving, slot_times
from .wiring import Wiring

log = logging.getLogger("ncv_torch")
SWEEPS_BEFORE_CAPTURE = 2  # a graph costs a sweep to record, and goes with the tilt or the cutoff


class Sampler:
    """C independent chains. All start from the empty string, so warm them up before use.

    A sweep reads nothing back from its device.
    """

    def __init__(
        self,
        lattice: Lattice,
        beta: float,
        chains: int,
        seed: int,
        device: torch.device | str = "cpu",
        tables: bool = True,
        zeeman: float = 0.0,
        tilt: Tilt = LEVEL,
    ) -> None:
        check_size(lattice, beta, chains * len(ladder_for(lattice, beta, zeeman).factors))
        self.lattice = lattice
        self.beta = beta
        self.device = torch.device(device)
        # Each chain has a column for each rung of the ladder. The first C columns are the samples.
        self.ladder = ladder_for(lattice, beta, zeeman)
        self.rungs = len(self.ladder.factors)
        self._factors = torch.tensor(self.ladder.factors, dtype=torch.float64)[:, None].to(
            self.device
        )
        self._source: Tensor | None = None  # of an exchange that the next sweep carries out
        self._exchanges = 0
        chains = chains * self.rungs
        self.zeeman = zeeman
        self.wiring = Wiring(lattice, self.device)
        self._lookup = (
            lookup_for(lattice) if tables and not (zeeman or is_traced(lattice)) else None
        )
        self.generator = make_generator(seed, self.device)
        self.rate = beta * lattice.total_coupling / 2
        self.empty = self.wiring.bonds
        self.sweeps = 0  # summed over the chains
        cutoff = cutoff_for(0.7 * self.rate, (0.7 * self.rate) ** 0.5)
        slots = torch.full((cutoff, chains), self.empty, device=self.device)
        # The permutations that make each ion's spins 1/2 symmetric. They come before the slots.
        self.turns = self.slots = slots.new_full((len(self.wiring.turns), chains), self.empty).int()
        self.tilt = tilt
        self._may_capture = self.device.type == "cuda"
        self.boost: Tensor | None = None  # [C], a further factor of beta for each chain
        self._adopt(slots, torch.ones(chains, device=self.device))

    def bias(self, tilt: Tilt, boost: Tensor | None = None) -> None:
        """Sample with this bias from now on."""
        self.tilt = tilt
        self.boost = boost
        self._forget_graph()

    def _forget_graph(self) -> None:
        self._captured: torch.cuda.CUDAGraph | None = None
        self._eager_sweeps = 0

    def _adopt(self, slots: Tensor, sign: Tensor) -> None:
        """Take over a state of any shape. A sweep then works in place, as a CUDA graph needs."""
        self.slots = slots.int().contiguous()
        self.cutoff, columns = slots.shape
        self.chains = columns // self.rungs
        self._sign = sign.clone()
        self._free = (slots == self.empty).sum(0).float()
        self._record = SweepRecord(self.slots, self.chains)
        self._proposals = Proposals(self.wiring, self.turns, self.slots)
        self._finder: ChannelFinder
        if self._lookup:
            self._finder = Tables(self._lookup, columns, self.device)
        elif is_traced(self.lattice, self.zeeman):
            self._finder = TraceHalving(self.wiring, columns, self.beta * self.zeeman)
        elif self.zeeman:
            beta_h = self.beta * self.zeeman * self._factors
            self._finder = FieldHalving(self.wiring, len(self._proposals.bonds), columns, beta_h)
        else:
            self._finder = Halving(self.wiring, columns)
        self._forget_graph()
        # Between each rung and the next hotter one: the exchanges that were tried, and accepted.
        self._exchanged = self._free.new_zeros(2, self.rungs - 1, dtype=torch.long)

    @property
    def order(self) -> Tensor:
        """Return the number of operators in each chain, [C]."""
        return self.cutoff - self._free[: self.chains].double()

    @property
    def sign(self) -> Tensor:
        """Return the sign of each chain, [C]."""
        return self._sign[: self.chains].double()

    def sweep(self, count: int = 1) -> None:
        """Propose an insertion or a removal at every slot of every chain, `count` times."""
        for _ in range(count):
            self.sweeps += self.chains
            self._exchange()
            self._proposals.draw(self.generator)
            if self._captured is not None:
                self._captured.replay()
            else:
                self._update()
                self._eager_sweeps += 1
                if self._may_capture and self._eager_sweeps == SWEEPS_BEFORE_CAPTURE:
                    self._capture()
            if self.rungs > 1:
                self._propose_exchange()

    def _propose_exchange(self) -> None:
        uniform = self._factors.new_empty(self.rungs, self.chains).uniform_(
            generator=self.generator
        )
        order = self.cutoff - self._free.double()
        beta_h = self.beta * self.zeeman
        self._exchanges += 1
        self._source = exchange(
            self._pairing(), order, self._factors, beta_h, self._exchanges % 2, uniform
        )
        in_place = torch.arange(len(self._source), device=self.device)
        self._exchanged[0, self._exchanges % 2 :: 2] += self.chains
        self._exchanged[1] += (self._source > in_place).view(self.rungs, -1)[:-1].sum(1)

    def exchange_rates(self) -> list[float]:
        """Return the rates of parallel tempering since the warm-up, coldest first,
        where enough were tried.
        """
        tried, accepted = self._exchanged.tolist()
        return [a / t for t, a in zip(tried, accepted, strict=True) if t >= FEWEST_EXCHANGES]

    def _exchange(self) -> None:
        """Exchange replicas.

        This waits for the next change of the chains, so that records stay whole.
        """
        if self._source is not None:
            for state in (self.slots, self.turns, self._sign, self._free):
                state.copy_(state.index_select(-1, self._source))
            self._source = None

    def _capture(self) -> None:
        """Record `_update` without running it. Its random numbers are drawn outside the graph."""
        try:
            captured = torch.cuda.CUDAGraph()
            with torch.cuda.device(self.device), torch.cuda.graph(captured):
                self._update()
            self._captured = captured
        except RuntimeError as error:
            self._may_capture = False
            log.warning("The sweep runs without a CUDA graph, since capture failed: %s", error)

    def _weight(self, ratio: Tensor) -> Tensor:
        """Turn 2^change into the ratio of the weights, with the tilt and the field."""
        if self.tilt.y != 2:
            ratio = ratio.log().mul_(math.log2(self.tilt.y)).exp_()
        return ratio if self._finder.bias is None else ratio * self._finder.bias

    def _permute(self, sign: Tensor) -> Tensor:
        """Propose a swap in each empty turn, and the removal of the swap in each other one."""
        bonds = self._proposals.bonds
        uniforms = self._proposals.uniform
        for turn, bond, uniform, (_, count) in zip(
            self.turns, bonds, uniforms, self.wiring.turns, strict=False
        ):
            full = turn != self.empty
            ratio = self._finder.ratio(bond)
            odds = self._weight(ratio) * count
            # A heat bath. Under Metropolis's rule, some turns of a free ion would flip at every
            # sweep.
            accepted = uniform * (1 + odds) < torch.where(full, 1.0, odds)
            sign = torch.where(accepted & (ratio == 1), -sign, sign)
            kept = full ^ accepted
            self._finder.advance(turn.copy_(bond.masked_fill(~kept, self.empty)), accepted.int())
        return sign

    def _update(self) -> None:
        whole = torch.cat([self.turns, self.slots]) if self.wiring.turns else self.slots
        self._finder.begin(whole, self._proposals.bonds)
        self._sign.copy_(self._permute(self._sign))
        rate = self._free.new_ones(()) * (self.rate * self.tilt.z)
        rate = rate if self.boost is None else rate * self.boost
        if self.rungs > 1:
            rate = (rate * self._factors.float()).expand(-1, self.chains).reshape(-1)
        tilt = self.tilt
        triangles = None
        if (tilt.two, tilt.three) != (1, 1) and len(self.wiring.triangles):
            triangles = TriangleBias(self.wiring.triangles, tilt.two, tilt.three, self.slots)
        self._record.clear()
        for block in blocks_of(self.slots):
            steps = self._decide(block, rate, triangles)
            sign = self._sign
            self._record.watch(block, steps[:2])
            ratios, accepted, free = steps.unbind(0)
            signs = torch.eq(ratios, 1, out=ratios).mul_(accepted)  # 1 at each accepted twist
            for row in signs.unbind(0):
                sign = torch.addcmul(sign, sign, row, value=-2, out=row)
            self._sign.copy_(sign)
            self._free.copy_(free[-1])
            self._record.add(signs, free)

    def _decide(self, block: slice, rate: Tensor, triangles: TriangleBias | None) -> Tensor:
        """Visit each slot of a block: find the channel, accept or reject, and carry out the move.

        Returns [3, V, C]: each slot's ratio, whether its move was accepted, and the free slots
        after it.
        """
        finder = self._finder
        slots = self.slots[block]
        turns = len(self.turns)
        bonds = self._proposals.bonds[turns:][block]
        drawn = self._proposals.uniform[turns:][block]
        rules = map(Rule, *(x.unbind(0) for x in rule_for(slots, bonds, drawn, rate, self.empty)))
        free = self._free
        zero = drawn.new_zeros(())
        records = drawn.new_empty(3, *drawn.shape)
        rows = (x.unbind(0) for x in (slots, bonds, *records.unbind(0)))
        for rule, slot, bond, ratio, accepted, free_after in zip(rules, *rows, strict=True):
            weight = self._weight(ratio.copy_(finder.ratio(bond)))
            if triangles:
                weight = weight * triangles.factor(bond, rule.removes)

            toggled = torch.gt(rule.margin(weight, free), zero, out=accepted).int()

            free = torch.addcmul(free, accepted, rule.added, value=-1, out=free_after)
            finder.advance(slot.addcmul_(rule.change, toggled), toggled)
            if triangles:
                triangles.advance(accepted * rule.added)
        return records

    def strings(self) -> Tensor:
        """Return the chains' strings [C, L], without their empty slots,
        padded on the right with -1.
        """
        return self._packed(self.slots[:, : self.chains])

    def _packed(self, slots: Tensor) -> Tensor:
        full = (self.empty - slots).sign_()
        dense = slots.new_full((self.cutoff + 1, slots.shape[1]), -1)
        dense.scatter_(0, full.cumsum(0).mul_(full), slots)
        return trim(dense[1:].T).contiguous().long()

    def pairing(self, most: int | None = None) -> Tensor:
        """Return the pairing [2N, C] of each chain's string after a sweep,
        or of the first `most`.
        """
        return self._pairing(min(self.chains, most or self.chains))

    def _pairing(self, columns: int | None = None) -> Tensor:
        if isinstance(self._finder, Tables):
            return self._finder.pairing()[:, :columns]
        return pairing_of(
            self.wiring, torch.cat([x[:, :columns] for x in (self.turns, self.slots)])
        )

    def batch(self, strings: bool = True, pairing: bool = False, means: bool = False) -> Batch:
        """Return the state after the last sweep, with the parts that are asked for."""
        turns = self.turns[:, : self.chains].T
        return Batch(
            self.order,
            self.sign,
            self.strings() if strings else None,
            self.pairing() if pairing else None,
            self._record.means() if means else None,
            turns.masked_fill(turns == self.empty, -1) if strings and self.wiring.turns else None,
            self._times() if strings and self.zeeman and self.lattice.has_tensors else None,
        )

    def _times(self) -> Tensor:
        """Return the times [C, M] of the operators as the chains took them,
        and then of the empty slots.
        """
        empty = (self.slots == self.empty).T.to(torch.int8)
        return slot_times(self.cutoff, self.device)[empty.argsort(dim=1, stable=True)]

    def reached_cutoff(self) -> Tensor:
        """Tell whether any string filled all its slots during the last sweep."""
        return self._record.fewest == 0

    def channel_counts(self) -> Tensor:
        """Count the proposed and accepted moves [2, 3] of the last sweep,
        by the channel of the insertion.
        """
        return self._record.channel_counts()

    def grow(self, cutoff: int) -> None:
        """Raise the cutoff. The empty slots are spread anew, which keeps the equilibrium."""
        self._exchange()
        keys = torch.rand(cutoff, len(self._free), generator=self.generator, device=self.device)
        slots = torch.empty_like(keys, dtype=torch.int32)
        for block in blocks_of(keys.T):
            strings = self._packed(self.slots[:, block]).T
            full = keys[:, block].argsort(0) < self.cutoff - self._free[block]
            place = (full.cumsum(0) * full).clamp(max=len(strings))
            padded = torch.nn.functional.pad(strings, [0, 0, 1, 0], value=self.empty)
            slots[:, block] = padded.gather(0, place)
        self._adopt(slots, self._sign)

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
        other.generator = make_generator(seed, self.device)
        other.sweeps = 0
        states = [
            x.unflatten(-1, (self.rungs, self.chains)) for x in (self.turns, self.slots, self._sign)
        ]
        for sampler, part in ((other, slice(-count, None)), (self, slice(-count))):
            sampler.turns, slots, sign = (x[..., part].flatten(-2).clone() for x in states)
            sampler._adopt(slots, sign)
        return other

    def state_dict(self) -> dict[str, Any]:
        """Return all that a later sweep depends on."""
        self._exchange()
        return {
            "slots": self.slots.to("cpu", torch.int16 if self.empty < 1 << 15 else torch.int32),
            "turns": self.turns.cpu(),
            "sign": self._sign.to("cpu", torch.int8),
            "random": self.generator.get_state(),
            "sweeps": self.sweeps,
            "exchanges": self._exchanges,
            "exchanged": self._exchanged.cpu(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from `state_dict`."""
        self.turns = state.get("turns", state["slots"][:0]).to(self.device, torch.int32)
        self._adopt(state["slots"].to(self.device), state["sign"].to(self.device).float())
        restore(self.generator, state["random"])
        self.sweeps = state["sweeps"]
        self._exchanges = state.get("exchanges", 0)
        self._exchanged = state.get("exchanged", self._exchanged).to(self.device)
