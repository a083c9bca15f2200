"""Estimates the panel's regression at many dates at once, each from the outcomes that were known by then.

With η = b · x and u = outcome / (A² exp η), it minimizes mean[η + ρ(u)] + (5 / D) |slopes|² / 2 over all series and the
D dates. ρ(u) is u up to 15, and grows like ln u beyond. That is QLIKE, made robust, and it is convex.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.evaluation.comparison import block_length, long_run_covariance
from torchvol.fitting.estimates import TOO_SHORT, Estimates
from torchvol.models.panel.design import KNOTS, Design
from torchvol.models.panel.terms import LARGEST_MOVE
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Status

_KNEE = 15.0
_RIDGE = 5.0
# Outcomes that span more rows than this overlap so much that the ridge grows in proportion.
_WIDEST_PLAIN_SPAN = 27
# ρ leaves the forecasts too low, so the intercept is then raised to match the mean of u, capped at this.
_LARGEST_RATIO = 100.0
# A knot needs this many dates, and this many spans of its outcome. Otherwise it takes the coefficients of the one
# before.
FEWEST_DATES = 10
_FEWEST_SPANS = 10
# ln(π/2), the intercept of a normal return with no dynamics.
_FIRST_INTERCEPT = 0.45
_TOLERANCE = 1e-12
_MOST_ITERATIONS = 200
_CASES_AT_ONCE = 1 << 14
_CELLS_AT_ONCE = 1 << 18


def estimate_at(
    design: Design, stops: np.ndarray, anchor: np.ndarray, knots: list[int], max_iterations: int | None
) -> Estimates:
    """A row for each of the rising `stops`, which count the panel's rows. Each starts from its `anchor` among them."""
    width = len(design.choice.terms)
    first = _Regression(design, *KNOTS[1], stops, with_calendar=True)
    estimates, gain_of_calendar = first.solved(anchor, max_iterations or _MOST_ITERATIONS)
    parts = [estimates.params]
    before = estimates.params[:, :width]
    for knot in knots[1:]:
        regression = _Regression(design, *KNOTS[knot], stops, with_calendar=False)
        further = regression.solved(anchor, max_iterations or _MOST_ITERATIONS)[0]
        # The calendar's factor is a little above 1 on average, which this intercept has counted already.
        further.params[:, 0] -= gain_of_calendar
        has_own = further.status != TOO_SHORT
        before = torch.where(has_own[:, None], further.params, before)
        estimates.status = torch.where(has_own, torch.maximum(estimates.status, further.status), estimates.status)
        parts.append(before)
    estimates.params = torch.cat(parts, 1).masked_fill(~estimates.usable[:, None], torch.nan)
    return estimates


def covariance_at(design: Design, params: Tensor, stop: int) -> Tensor:
    """(P, P) the sandwich of each knot's coefficients, with NaN between knots.

    Scores are added up by date, since the series move together, and have Newey and West's weights over time.
    """
    choice = design.choice
    covariance = params.new_full((len(params), len(params)), torch.nan)
    start = 0
    for knot, (nearest, farthest) in KNOTS.items():
        regression = _Regression(design, nearest, farthest, np.array([stop]), with_calendar=knot == 1)
        place = slice(start, start + len(choice.terms) + (len(choice.calendar_terms) if knot == 1 else 0))
        if regression.has_enough[0]:
            covariance[place, place] = regression.sandwich(params[place])
        start = place.stop
    return covariance


@dataclass(frozen=True)
class _Regression:
    """The regression of the mean square from `nearest` to `farthest` rows ahead. A case is a series at an origin."""

    design: Design
    nearest: int
    farthest: int
    stops: np.ndarray
    with_calendar: bool

    @property
    def _span(self) -> int:
        return self.farthest - self.nearest + 1

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """(fits,) how many first rows have an outcome that is known."""
        return (self.stops - self.farthest).clip(min=0)

    @functools.cached_property
    def _log_outcomes(self) -> Tensor:
        """(origins, N) ln(outcome / A²), which is -inf for an outcome of 0, and NaN where there is no case."""
        moves = self.design.moves
        origins = int(self.origins[-1])
        sizes = torch.minimum(self.design.returns.abs(), LARGEST_MOVE * moves.scale)

        def over_the_span(values: Tensor) -> Tensor:
            if self.nearest == self.farthest:
                return values[self.nearest :][:origins]
            sums = values.cumsum(0)
            return (sums[self.farthest :][:origins] - sums[self.nearest - 1 :][:origins]).clamp_(min=0)

        # Until a series has a scale, nothing would cap its outcome.
        is_case = (moves.is_ready & moves.is_traded)[:origins] & moves.scale[1:][:origins].isfinite()
        outcome = over_the_span(sizes.square_().masked_fill_(~moves.is_traded, 0.0))
        outcome = outcome / over_the_span(moves.is_traded.double())
        return outcome.div_(moves.level[:origins] ** 2).log_().masked_fill_(~is_case, torch.nan)

    def _blocks(self, origins: int, cases: int) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """About so many cases at a time: their rows, (rows, N, K) terms and (rows, N) log outcomes.

        Where there is no case, the terms are 0 and the outcome is 0, which adds nothing to any sum.
        """
        size = max(1, cases // self.design.returns.shape[1])
        for first in range(0, origins, size):
            rows = slice(first, min(first + size, origins))
            is_missing = self._log_outcomes[rows].isnan()
            x = self.design.terms(rows, slice(None), with_calendar=self.with_calendar)
            yield rows, x.mul_(~is_missing[..., None]), self._log_outcomes[rows].masked_fill(is_missing, -torch.inf)

    @functools.cached_property
    def _sums(self) -> tuple[Tensor, Tensor]:
        """For each fit, the (K, K) sum of x xᵀ, and its number of dates."""
        origins = torch.from_numpy(self.origins).to(self.design.returns.device)
        width = self.design.terms(slice(0, 1), slice(0, 1), with_calendar=self.with_calendar).shape[-1]
        none = self.design.returns.new_zeros(1, width, width)
        by_date = torch.cat([none, *(x.mT @ x for _, x, _ in self._blocks(int(self.origins[-1]), _CASES_AT_ONCE))])
        return by_date.cumsum(0)[origins], (by_date[:, 0, 0] > 0).cumsum(0)[origins]

    @functools.cached_property
    def has_enough(self) -> np.ndarray:
        return self._sums[1].cpu().numpy() >= max(FEWEST_DATES, _FEWEST_SPANS * self._span)

    @functools.cached_property
    def _ridge(self) -> Tensor:
        """(fits, K), with 0 for the intercept."""
        products, dates = self._sums
        strength = _RIDGE * max(1, self._span / _WIDEST_PLAIN_SPAN)
        ridge = (strength / dates.clamp(min=1).double())[:, None].repeat(1, products.shape[-1])
        ridge[:, 0] = 0.0
        return ridge

    def _log_ratios(self, b: Tensor, fits: np.ndarray) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """For (n, K) coefficients of rising fits, block by block: the first fit that has the block, the (cases, K)
        terms, ln u (cases, the fits from that one on), and the mask of the cases that a fit does not have yet.
        """
        origins = self.origins[fits]
        on_device = torch.from_numpy(origins).to(b.device)
        for rows, x, outcome in self._blocks(int(origins[-1]), min(_CASES_AT_ONCE, _CELLS_AT_ONCE // len(fits))):
            first, first_whole = origins.searchsorted([rows.start + 1, rows.stop]).tolist()
            log_u = torch.addmm(outcome.reshape(-1, 1), x.flatten(0, 1), b[first:].T, alpha=-1)
            is_later = (
                torch.arange(rows.start, rows.stop, device=b.device)[:, None, None] >= on_device[first:first_whole]
            )
            log_u.view(len(x), x.shape[1], -1)[..., : first_whole - first].masked_fill_(is_later, -torch.inf)
            yield first, x, log_u, is_later

    def _loss(self, b: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
        """(n,) values and (n, K) gradients."""
        sums = self._sums[0][fits, 0]
        value = (sums * b).sum(-1)
        gradient = sums.clone()
        for first, x, log_u, _ in self._log_ratios(b, fits.cpu().numpy()):
            capped = log_u.clamp(max=math.log(_KNEE)).exp_()
            beyond = log_u.sub_(math.log(_KNEE)).relu_()
            value[first:] += beyond.mul_(_KNEE).add_(capped).sum(0)
            gradient[first:] -= capped.T @ x.flatten(0, 1)
        pull = self._ridge[fits] * b
        return value / sums[:, 0] + (pull * b).sum(-1) / 2, gradient / sums[:, :1] + pull

    def solved(self, anchor: np.ndarray, max_iterations: int) -> tuple[Estimates, Tensor]:
        """A row for each fit, and ln of the mean factor that its calendar terms give."""
        products = self._sums[0]
        device = products.device
        status = torch.full((len(products),), TOO_SHORT, device=device)
        estimates = Estimates.given(torch.zeros_like(products[:, 0]), status)
        estimates.params[:, 0] = _FIRST_INTERCEPT
        gain_of_calendar = products.new_zeros(len(products))
        if not self.has_enough.any():
            return estimates, gain_of_calendar

        # The Hessian is near the mean of x xᵀ, so the search runs in coordinates where that is the identity.
        hessian = products / products[:, :1, :1].clamp(min=1) + torch.diag_embed(self._ridge)
        hessian[:, 0, 0] = 1.0
        root = torch.linalg.cholesky(hessian)
        to_b = torch.linalg.inv(root).mT

        def objective(points: Tensor, fits: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = self._loss((to_b[fits] @ points[..., None])[..., 0], fits)
            return value, (gradient[:, None] @ to_b[fits])[:, 0]

        box = products.new_tensor([[-math.inf], [math.inf]]).expand(-1, products.shape[-1])
        descent = Descent(objective, box, _TOLERANCE, math.sqrt(_TOLERANCE), max_iterations, "eager", largest_dense=0)
        is_anchor = anchor == np.arange(len(anchor))
        for chosen in (np.flatnonzero(self.has_enough & stage) for stage in (is_anchor, ~is_anchor)):
            if len(chosen):
                fits = torch.from_numpy(chosen).to(device)
                start = estimates.params[torch.from_numpy(anchor[chosen]).to(device)]
                best = descent.from_points((start[:, None] @ root[fits])[:, 0], fits)
                b = (to_b[fits] @ best.point[..., None])[..., 0]
                reached = (best.status == Status.CONVERGED.value).long()
                estimates.put(fits, Estimates(b, best.status.long(), best.iterations.long(), reached))

        chosen = np.flatnonzero(self.has_enough)
        fits = torch.from_numpy(chosen).to(device)
        mean_ratio, mean_factor = self._calibration(estimates.params[fits], chosen) / products[fits, 0, 0]
        estimates.params[fits, 0] += mean_ratio.log()
        gain_of_calendar[fits] = mean_factor.log1p()
        return estimates, gain_of_calendar

    def _calibration(self, b: Tensor, fits: np.ndarray) -> Tensor:
        """(2, n) the sums of the capped u, and of the calendar's factor less 1."""
        width = len(self.design.choice.terms)
        sums = b.new_zeros(2, len(b))
        for first, x, log_u, is_later in self._log_ratios(b, fits):
            sums[0, first:] += log_u.clamp_(max=math.log(_LARGEST_RATIO)).exp_().sum(0)
            if b.shape[1] > width:
                logs = x[..., width:] @ b[first:, width:].T
                logs[..., : is_later.shape[-1]].masked_fill_(is_later, 0.0)
                sums[1, first:] += logs.expm1_().sum((0, 1))
        return sums

    def sandwich(self, b: Tensor) -> Tensor:
        """(K, K) for a lone fit."""
        count = self._sums[0][0, 0, 0]
        hessian = torch.diag(self._ridge[0]) * count
        scores = []
        for _, x, log_u, _ in self._log_ratios(b[None], np.array([0])):
            u = log_u.exp().view(len(x), -1, 1)
            hessian += (x * torch.where(u < _KNEE, u, 0.0)).flatten(0, 1).T @ x.flatten(0, 1)
            scores.append((x * (1 - u.clamp(max=_KNEE))).sum(1))
        by_date = torch.cat(scores).cpu().numpy()
        lags = block_length(len(by_date), 2 * (self.farthest - 1)) - 1
        inverse = torch.linalg.inv(hessian)
        return inverse @ b.new_tensor(long_run_covariance(by_date - by_date.mean(0), lags)) @ inverse
