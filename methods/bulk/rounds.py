"""The loop that gives each round to a source. It alone looks at the clock, and only to stop."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ...runtime.progress import Progress
from ..budget import Budget
from ..context import Context
from .findings import Finding
from .joining import Joining
from .options import BulkOptions, Step
from .source import Done, Offer, Source

PROMPT_WORK = 2.0  # the work up to which a first round counts as short
LEAST_USED = 0.5  # the share of the time before which a round is tried even if it looks too long
MAY_FIT = 1.2  # the most time that a late round may be expected to take, over the time that is left


@dataclass
class PieceProgress:
    """A connected piece of the crystal, with its sources and all that they have found."""

    share: float
    sources: list[Source]
    known: Joining


@dataclass
class Outcome:
    rounds: int = 0
    seconds: float = 0.0
    work: float = 0.0
    reason: str = ""  # why it ended: precise, exhausted, rounds, work, time or signal
    abandoned: str = ""  # the source whose round the clock has ended
    steps: list[Step] = field(default_factory=list)  # that repeat the findings, for `replay`


class Rounds:
    def __init__(self, context: Context, pieces: Sequence[PieceProgress], budget: Budget) -> None:
        self.context = context
        self.pieces = pieces
        self.budget = budget
        self.options = context.options_of(BulkOptions)
        self.history: list[dict[str, Any]] = []
        self.paces: dict[str, float] = {}  # the seconds that a unit of work last took, by source
        for stored in context.state.get("rounds", ()):
            self._record(stored)

    def _source(self, step: Step) -> Source:
        return next(x for x in self.pieces[step["piece"]].sources if x.name == step["source"])

    def _record(self, stored: dict[str, Any]) -> None:
        step = stored["step"]
        findings = list(map(Finding.from_dict, stored["findings"]))
        self._source(step).done.append(Done(step, stored["work"], findings))
        piece = self.pieces[step["piece"]]
        piece.known = piece.known.with_findings(findings)
        self.history.append(stored)

    def _next_offer(self) -> Offer | None:
        """Choose the next round. Each source gets work in proportion to the looseness it serves."""
        number = len(self.history)
        if replay := self.options.replay:
            return (
                Offer(replay[number], replay[number]["work"], self.pieces[0].known.looseness)
                if replay[number:]
                else None
            )
        best = None
        best_score = 0.0
        for place, piece in enumerate(self.pieces):
            for source in (x for x in piece.sources if x.is_owed or piece.known.looseness.any()):
                offer = source.offer(piece.known)
                if offer is None or not offer.serves.any():
                    continue
                step = offer.step | {"piece": place, "source": source.name, "number": number + 1}
                step["work"] = offer.work
                if source.is_prompt and not source.done and offer.work <= PROMPT_WORK:
                    return offer._replace(step=step)
                worth = piece.share * source.priority * offer.serves.sum()
                score = worth / (source.spent + offer.work)
                if score > best_score:
                    best = offer._replace(step=step)
                    best_score = score
        return best

    def _reason_to_stop(self, offer: Offer | None, begun: float) -> str:
        if self.context.stop.signalled:
            return "signal"
        if offer is None:
            return "exhausted" if any(x.known.looseness.any() for x in self.pieces) else "precise"
        if self.options.replay or not self.history:
            return ""
        if self.options.rounds:
            return "rounds" if len(self.history) >= self.options.rounds else ""
        if self.budget.deadline == math.inf:
            is_open = self.budget.target_error or self._source(offer.step).is_owed
            total = sum(x["work"] for x in self.history) + offer.work
            if total <= self.options.work_to_reach and any(x.known.withholds for x in self.pieces):
                return ""
            return "work" if total > self.options.work and not is_open else ""
        left = self.budget.seconds
        is_late = left < (1 - LEAST_USED) * (self.budget.deadline - begun)
        expected = self.paces.get(offer.step["source"], 0.0) * offer.work
        return "time" if not left or (is_late and expected > MAY_FIT * left) else ""

    def _attempt(self, offer: Offer) -> bool:
        """Do one round, and keep its findings unless a signal or the clock ends it."""
        context = self.context
        inner = context.within(f"round {offer.step['number']}")
        inner = replace(inner, repeat=offer.step["number"], show=False, with_exact=False)
        is_sure = not self.history and offer.work <= PROMPT_WORK  # Every request gets some values.
        begun = time.monotonic()
        with context.stop.at(math.inf if is_sure else self.budget.deadline):
            findings = self._source(offer.step).run(offer.step, inner)
        if context.stop.cut_short:
            return False
        seconds = time.monotonic() - begun
        self.paces[offer.step["source"]] = seconds / max(offer.work, 1e-3)
        stored = {"step": offer.step, "work": offer.work, "seconds": seconds}
        self._record(stored | {"findings": [x.to_dict() for x in findings]})
        context.forget(inner.stage)
        is_due = bool(context.ranks.largest([context.checkpoint.due])[0])
        context.keep({"rounds": self.history}, save=is_due)
        return True

    def run(self) -> Outcome:
        context = self.context
        begun = time.monotonic()
        outcome = Outcome()
        with Progress("the infinite crystal", context.show and context.ranks.first) as bar:
            while not outcome.reason:
                offer = context.ranks.on_first(self._next_offer)
                reasons = context.ranks.gather(self._reason_to_stop(offer, begun))
                outcome.reason = "signal" if "signal" in reasons else reasons[0]
                if outcome.reason or offer is None:
                    break
                bar.show(
                    self._progress(begun), f"round {offer.step['number']}: {offer.step['source']}"
                )
                if not self._attempt(offer):
                    is_signal = context.ranks.largest([context.stop.signalled])[0]
                    outcome.reason = "signal" if is_signal else "time"
                    outcome.abandoned = "" if is_signal else offer.step["source"]
        context.stop.cut_short = outcome.reason == "signal" or (
            bool(outcome.abandoned) and context.stop()
        )
        if outcome.reason == "signal":
            context.keep({"rounds": self.history})
        outcome.rounds = len(self.history)
        outcome.seconds = sum(x["seconds"] for x in self.history)
        outcome.work = sum(x["work"] for x in self.history)
        essential = [x for piece in self.pieces for y in piece.sources for x in y.essential()]
        outcome.steps = sorted(essential, key=lambda x: x["number"])
        return outcome

    def _progress(self, begun: float) -> float:
        if self.options.rounds:
            return len(self.history) / self.options.rounds
        if self.budget.deadline < math.inf:
            return (time.monotonic() - begun) / max(self.budget.deadline - begun, 1e-9)
        return float(sum(x["work"] for x in self.history) / self.options.work)
