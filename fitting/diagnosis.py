"""What the residuals of a fit say about its model."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..analysis.alerts import Alert
from ..analysis.value import Estimate
from .fit import Fit
from .objective import BACKGROUND, Misfit
from .sample import Term, in_its_unit

BAD_FIT = 1e-4  # the chance of so large a chi^2
# Shares of a curve's height. Real samples miss their models by up to the first, which the errors
# allow for. No magnetometer scatters by as much as the second.
TOLERATED = 0.01
HOPELESS = 0.05
USUAL_G = 1.25  # the factor within which a fitted g lies of the magnet file's
LARGE_BACKGROUND = 0.25  # the share of a curve past which a background can imitate a coupling
CLEAR_GAIN = 25.0  # of chi^2, and half of what there is: a term that gains both is named
FAR_BEYOND = 5  # stated errors, by which the points miss if those errors cannot explain them


class Residuals:
    """The measured curves less the fitted ones, and their smooth part."""

    def __init__(self, fit: Fit, curves: Tensor, slopes: Tensor) -> None:
        from scipy.special import chdtrc

        self.fit = fit
        self.curves = curves
        self.slopes = slopes
        objective = fit.objective()
        self.backgrounds = objective.columns @ objective.linear(curves)
        apart = objective.y - curves - self.backgrounds
        parts = list(zip(fit.noises, apart.split([len(x.x) for x in fit.data]), strict=True))
        self.smooth = [
            x.weights[-1] * x.misfit_shape @ torch.linalg.solve(x.covariance, y) for x, y in parts
        ]
        self.chi_square = sum(float((y**2 / (x.scatter + x.ours**2)).sum()) for x, y in parts)
        is_unlikely = chdtrc(max(len(apart) - fit.unknowns, 1), self.chi_square) < BAD_FIT
        self.largest = max(
            float(y.abs().max()) / x.height for x, y in zip(fit.data, self.smooth, strict=True)
        )
        self.is_bad = is_unlikely and (self.largest > TOLERATED or not fit.estimates_errors)
        for noise, rows in parts:  # with few points, a misfit may pass for scatter
            share = (
                float((rows**2 - 4 * noise.ours**2).mean().clamp(min=0).sqrt()) / noise.data.height
            )
            errors = noise.data.errors
            beyond = errors is not None and bool((rows / errors).square().mean() > FAR_BEYOND**2)
            self.is_bad |= share > HOPELESS or (beyond and share > TOLERATED)
            self.largest = max(self.largest, share)

    def _candidates(self) -> dict[str, Tensor]:
        """Return how each term that the model lacks would change the curves."""
        fit = self.fit
        sample = self.fit.sample
        g = self.curves.new_tensor([sample.parameters.scalars[0, 0] or 2.0])
        found = {}
        parts = list(zip(fit.data, self.curves.split([len(x.x) for x in fit.data]), strict=True))
        is_magnetic = torch.cat([torch.full_like(y, x.curve.quantity != "C") for x, y in parts])
        if not sample.parameters.scalars[:, 1:].any():
            per_field = [
                y / in_its_unit(x, y**0).clamp(min=1e-9) if x.curve.quantity != "C" else y
                for x, y in parts
            ]
            advice = 'Add mean_field = "zJ" or weiss = "theta" to the magnet file, and refine it'
            cause = "a coupling between molecules"
            if max(sample.parameters.lattice.halves) > 1 and not sample.parameters.ions.any():
                cause += ", or a single-ion anisotropy"
            found[f"{cause}. {advice}"] = is_magnetic * self.curves * torch.cat(per_field)
            weiss = torch.cat([y / x.temperatures * (x.curve.quantity != "M") for x, y in parts])
            found[f'{cause}. Add weiss = "theta" to the magnet file, and refine it'] = (
                is_magnetic * weiss
            )
        if not sample.options.free_spins:
            free = torch.cat([sample.free_spins(x, g) for x in fit.data])
            found["a share of uncoupled ions. Add --free-spins"] = free - self.curves
        options = [sample.options.of(x) for x in fit.curves]
        phonons = max(x.phonons for x in options)
        if all(x.background is not None for x in options):
            ones = [in_its_unit(x, y**0) if x.curve.quantity != "C" else y**0 for x, y in parts]
            found["another background. Use --background fit"] = torch.cat(ones)
        elif not any(x.heat_constant for x in options):
            found["a constant in C. Add --background fit"] = 1 - is_magnetic
        powers = torch.cat([x.x ** (3 + 2 * phonons) for x in fit.data])
        found[f"the lattice's heat. Add --phonons {phonons + 1}"] = (1 - is_magnetic) * powers
        return found

    def large_backgrounds(self) -> list[Alert]:
        """Name each curve of which the constants and the phonons carry a large share."""
        data = self.fit.data
        found = []
        for curve, part in zip(data, self.backgrounds.split([len(x.x) for x in data]), strict=True):
            held = self.fit.sample.options.of(curve.curve).background
            if held and curve.curve.quantity != "C":
                part = part + in_its_unit(curve, torch.full_like(part, held))
            share = float(part.abs().sum() / curve.y.abs().sum().clamp(min=1e-300))
            if share > LARGE_BACKGROUND:
                found.append(f"{share:.0%} of curve {curve.curve.number}")
        if not found:
            return []
        message = (
            f"The background carries {' and '.join(found)}, so the couplings depend on its form. "
            "If you know it, subtract it, or narrow the --temperature-range."
        )
        return [Alert("large_background", message)]

    def missing_term(self) -> list[Alert]:
        """Name the term that would explain most of the residuals, by a linear score test."""
        fit = self.fit
        rough = [x.with_misfit(0.0) for x in fit.noises]
        objective = Misfit(fit.forward, fit.sample, rough)
        rows = torch.stack(
            [objective.y - self.curves, *(candidates := self._candidates()).values()]
        )
        rows = objective.projected(rows)
        slopes = objective.projected(self.slopes)
        slopes = torch.nn.functional.normalize(slopes)
        left, *columns = rows - rows @ torch.linalg.pinv(slopes, rtol=1e-7) @ slopes
        gains = {
            name: float((left @ x) ** 2 / (x @ x))
            for name, x, whole in zip(candidates, columns, rows[1:], strict=True)
            if x.norm() > 1e-6 * whole.norm()
        }
        name = max(gains, key=gains.__getitem__, default="")
        if not name or gains[name] < max(CLEAR_GAIN, float(left @ left) / 2):
            return []
        return [Alert("missing_term", f"The residuals look like {name}. The couplings may change.")]


def doubts(
    residuals: Residuals, others: Mapping[Term, Estimate], g: float, freedom: int
) -> list[Alert]:
    """Return the warnings of a fit, whose unknowns beside the couplings are the `others`."""
    fit = residuals.fit
    found = []
    if freedom < 1:
        found.append(
            Alert("too_few_points", "There are no more points than unknowns, so any model fits.")
        )
    elif residuals.is_bad:
        message = f"The model misses the data by up to {residuals.largest:.1%} of a curve's height."
        found.append(
            Alert("bad_fit", f"{message} The errors allow for that, but the model may be wrong.")
        )
    found += residuals.missing_term()
    found += residuals.large_backgrounds()
    for (term, name), value in others.items():
        mean = value.mean or 0.0
        error = value.error or 0.0
        if term == "background" and abs(mean) > 10 * BACKGROUND * max(fit.sample.ions, 1):
            message = (
                f"The background of {name} comes out at {value} cm^3/mol, which no sample has."
            )
            found.append(Alert("unphysical_background", message))
        if term == "free spins" and not -3 * error < mean < 0.5:
            found.append(
                Alert("unphysical_share", f"The share of free spins comes out at {value}.")
            )
    ratio = float(fit.sample.ratio(fit.best))
    check = "Check the couplings, the spins, the masses and what a mole counts"
    if fit.sample.fits_g and ratio in fit.bounds[:, fit.sample.count]:
        message = (
            f"The fit did not converge: g ran from {g / ratio:g} to the end of its range, {g:.3g}."
        )
        found.append(
            Alert(
                "not_converged",
                f"{message} {check}. If such a g is right, put it in the magnet file.",
            )
        )
    elif not 1 / USUAL_G < ratio < USUAL_G:
        found.append(
            Alert(
                "unphysical_g",
                f"g comes out at {g:.3g}, far from the file's {g / ratio:g}. {check}.",
            )
        )
    return found
