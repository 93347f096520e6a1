"""Where the default transformer starts: the ideal logits, with a guess for what is unknown.

The ideal logit of a bond is the log of the total weight of all strings that go on with it and end
in the right parity. That is a series over the r operators still to come, whose first two terms
the look-ahead gives. The later ones are taken as geometric, and the network corrects them.
"""

import math

import torch
from torch import Tensor, nn


class Priors(nn.Module):
    def __init__(self, order_max: int, traced: bool) -> None:
        super().__init__()
        self.order_max = order_max
        self.log_growth = nn.Parameter(torch.zeros(()))  # of the weight, by one operator
        self.logit_survival = nn.Parameter(torch.tensor(1.1))  # of the mean sign, likewise
        # With tensors, the mean sign of going on is a mix of three signed weights, by the clock.
        self.mix = nn.Linear(4, 6) if traced else None
        for values in self.mix.parameters() if self.mix else ():
            nn.init.zeros_(values)

    def series(self, rate: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the series for the bond after t operators, at rate = beta sum |J| / 2.

        The log weight of going on and its mean sign, [2, T] for the denominator and the
        numerator, and the inputs [T, 4] that tell the network where in the series it is.
        """
        device = self.log_growth.device
        done = torch.arange(1, steps + 1, device=device).double()[:, None]
        more = torch.arange(1, self.order_max + 1, device=device).double()
        term = more * rate.log() + (more - 1) * self.log_growth
        term = term + torch.lgamma(done + 1) - torch.lgamma(done + more + 1)
        term = torch.stack([term, term + ((done + more) / done).log()])
        share = term.softmax(2)
        survival = share @ ((more - 1) * nn.functional.logsigmoid(self.logit_survival)).exp()
        weight = term.logsumexp(2)
        clock = [
            share[0, :, 0],
            survival[0],
            (weight[0] / 4).tanh(),
            (rate / done[:, 0]).log().tanh(),
        ]
        return weight.float(), survival.float(), torch.stack(clock, 1).float()

    def forward(
        self,
        ahead: Tensor,
        parity: Tensor,
        rate: Tensor,
        series: tuple[Tensor, Tensor, Tensor],
        bonds: Tensor,
        ending: Tensor,
        signed: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Return the logits of the bonds [4, B, Z] and of EOS [4, Z], from the tower's outputs for
        them.

        `ahead` [4, B, Z] is each bond's log step and sign flip, and the next operator's log weight
        and mean sign. With tensors, the `signed` weights [3, B, Z] replace both signs.
        """
        count, steps = parity.shape
        weight = series[0].repeat(1, count)[:, None]
        survival = series[1].repeat(1, count)[:, None]
        later = 1 - series[2][:, 0].repeat(count)
        done = torch.arange(steps, device=parity.device).float().repeat(count)
        log_step, flip, log_total, mean_sign = ahead.unbind(0)

        # The numerator differs from the denominator by a small correction of its own.
        bonds = bonds * later
        growth = log_total + 0.6 * later * (log_total - self.log_growth) + 0.3 * bonds[0]
        growth = weight + torch.stack([growth, growth.add(bonds[2], alpha=0.03)])
        even = 1 - 2 * parity.flatten().float()
        if self.mix is not None and signed is not None:
            even = even * (even > -2)
            sectors = torch.stack([torch.ones_like(even), -torch.ones_like(even)])
            mix = self.mix(series[2]).t().repeat(1, count).view(2, 3, 1, -1)
            lean = (survival * signed[1] + later * (mix * signed).sum(1)) * (weight - growth).exp()
            lean = lean.add(bonds[1], alpha=0.1)
            lean = torch.stack([lean[0], lean[1].add(bonds[3], alpha=0.03)]).clamp(-0.999, 0.999)
            # A string with no trace ends under both distributions, with half its weight.
            wanted = sectors * even
            toward = sectors[:, None]
            ends = (0.5 + 0.5 * toward * signed[0]).clamp(min=1e-30).log()
            halves = (wanted.abs() - 1) * math.log(2)
        else:
            lean = mean_sign.add(bonds[1], alpha=0.3)
            lean = survival * torch.stack([lean, lean.add(bonds[3], alpha=0.03)])
            lean = lean.clamp(-0.999, 0.999)
            wanted = torch.stack([even, -even])  # +1 where the prefix has the distribution's parity
            toward = wanted[:, None] * flip
            ends = (toward - 1) * 50
            halves = 0 * wanted
        going_on = growth[:, None] + (0.5 + 0.5 * toward * lean[:, None]).log()
        logits = torch.logaddexp(going_on, ends) + log_step
        # Both sides carry their weight in the series, and the numerator its factor n.
        step = torch.stack([(rate / (done + 1)).log(), rate.log().float().expand_as(done)])
        stop = torch.stack([torch.zeros_like(done), done.clamp(min=1e-3).log()])
        stop = stop[:, None] + halves + ending.view(2, 2, -1) * 2 * (-wanted).relu()
        return (logits + step[:, None, None]).flatten(0, 1), stop.flatten(0, 1)
