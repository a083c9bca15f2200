"""The panel's regression with its coefficients, and the tensors that follow from them."""

import functools
from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import LOG_2PI, Dynamics, Specification, Values
from torchvol.engine.tree import outside_inference
from torchvol.fitting.cluster import run_tasks
from torchvol.fitting.estimates import CONSTANT, TOO_SHORT, Estimates
from torchvol.fitting.fitted import FitRequest, Fitted
from torchvol.fitting.panel import Panel, rows_of_observations
from torchvol.fitting.reasons import too_short
from torchvol.models.panel.calendar import weekdays_of
from torchvol.models.panel.design import KNOTS, Choice, Design
from torchvol.models.panel.regression import FEWEST_DATES, estimate_at
from torchvol.models.panel.terms import ENTRY
from torchvol.optim.solution import Status

_CASES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class PanelSpecification(Specification):
    choice: Choice

    @property
    def lags(self) -> int:
        return ENTRY


def rows_by_date(model: Dynamics, panel: Panel) -> Values:
    """The panel's `y` and any `realized` as (T, N) on the rows where any series has a return, and their `weekday`."""
    has_return = panel.present.any(1)
    is_complete = bool((panel.lengths == len(panel.index)).all())
    rows = Values()
    for name, packed in panel.rows.items():
        values = packed if is_complete else packed.new_tensor(panel.unpack(packed)[has_return])
        rows[name] = values.reshape(values.shape[:2])
    if model.recursion.choice.calendar:
        rows["weekday"] = panel.rows.y.new_tensor(weekdays_of(panel.index[has_return]))[:, None]
    return rows


def design_of(model: Dynamics, rows: Values, backend: str, stop: int | None = None) -> Design:
    """From `rows_by_date`, up to a row."""
    rows = Values({name: values[:stop] for name, values in outside_inference(rows).items()})
    weekday = rows.weekday[:, 0].cpu().numpy().astype(int) if "weekday" in rows else None
    return Design.of(model.recursion.choice, rows.y, rows.get("realized"), weekday, backend)


def reason_for(status: int, length: int) -> str:
    if status == TOO_SHORT and length < ENTRY:
        return f"{too_short(length, ENTRY)}."
    if status == TOO_SHORT:
        return f"The panel has under {FEWEST_DATES} dates to learn from, after a series has moved on {ENTRY} days."
    if status == CONSTANT:
        return "The data do not vary."
    return "" if status == Status.CONVERGED else "The search for the shared coefficients stopped short of the optimum."


def _estimate(model: Dynamics, backend: str, max_iterations: int | None, rows: Values) -> list[Tensor]:
    stops = np.array([len(rows.y)])
    found = estimate_at(design_of(model, rows, backend), stops, np.zeros(1, int), list(KNOTS), max_iterations)
    return [tensor.cpu() for tensor in vars(found).values()]


@dataclass(frozen=True)
class FittedPanel(Fitted):
    """Its log-likelihood is that of a normal return with the one-step variance."""

    @classmethod
    def estimated_on(cls, model: Dynamics, panel: Panel, request: FitRequest) -> "FittedPanel":
        """The problem is convex, so it has no use for starts."""
        shared = Estimates.given(torch.full((1, len(model.space)), torch.nan).double(), torch.tensor([TOO_SHORT]))
        if panel.lengths.any():
            work = functools.partial(_estimate, model, request.backend, request.optimizer.max_iterations)
            ((_, found),) = run_tasks([(0, work, rows_by_date(model, panel))], request.client, request.device)
            shared = Estimates(*found)
        for_each = shared[torch.zeros(len(panel.series), dtype=torch.long)]
        estimates = Estimates(*(values.to(panel.lengths.device) for values in vars(for_each).values()))
        return cls(model, panel, screened(estimates, panel), request.backend, options=asdict(request.optimizer))

    @classmethod
    def at(cls, model: Dynamics, panel: Panel, params: Tensor, backend: str) -> "FittedPanel":
        status = torch.where(params.isfinite().all(-1), Status.CONVERGED, Status.FAILED)
        return cls(model, panel, screened(Estimates.given(params, status), panel), backend, estimated=False)

    @functools.cached_property
    def design(self) -> Design:
        return design_of(self.model, rows_by_date(self.model, self.panel), self.backend)

    @functools.cached_property
    def rows_of_observations(self) -> Tensor:
        """(T, N) where each packed row stands in the design."""
        present = self.panel.present
        return torch.tensor(rows_of_observations(present[present.any(1)]), device=self.panel.lengths.device)

    @functools.cached_property
    def filtered(self) -> Values:
        residual = self.panel.rows.y[ENTRY:]
        variance = torch.full_like(residual, torch.nan)
        steps = torch.arange(ENTRY, ENTRY + len(residual), device=residual.device)
        is_forecast = (steps[:, None] < self.panel.lengths) & self.estimates.usable
        of_one_step = self.estimates.params[:, : len(self.model.recursion.choice.names([1]))]
        for part in is_forecast.nonzero().split(_CASES_AT_ONCE) if is_forecast.any() else ():
            step, column = part.unbind(-1)
            origin = self.rows_of_observations[step + ENTRY - 1, column]
            variance[step, column] = self.design.variances(origin, column, of_one_step[column], 1)[0]
        loglik = -(LOG_2PI + variance.log() + residual**2 / variance) / 2
        return Values(variance=variance, residual=residual + 0 * variance, loglik=loglik)

    @property
    def loglik(self) -> Tensor:
        return torch.where(self.estimates.usable, self.filtered.loglik.nansum(0), torch.nan)

    @functools.cached_property
    def reasons(self) -> list[str]:
        reasons = list(map(reason_for, self.estimates.status.tolist(), self.panel.lengths.tolist()))
        failed = (self.estimates.status == Status.FAILED).tolist()
        given = "Its parameters were not given."
        return [
            given if is_failed and not self.estimated else why for why, is_failed in zip(reasons, failed, strict=True)
        ]

    @functools.cached_property
    def not_estimated(self) -> Tensor:
        """The further knots have no part in the likelihood."""
        mask = torch.ones_like(self.estimates.params, dtype=torch.bool)
        mask[:, : len(self.model.recursion.choice.names([1]))] = False
        return mask


def screened(estimates: Estimates, panel: Panel) -> Estimates:
    """Without the parameters of the series that are too short or never move."""
    y = panel.rows.y
    is_constant = ((y == y[:1]) | y.isnan()).all(0)
    status = torch.where(panel.lengths < ENTRY, TOO_SHORT, torch.where(is_constant, CONSTANT, estimates.status))
    params = estimates.params.masked_fill((status >= TOO_SHORT)[:, None], torch.nan)
    return Estimates(params, status, estimates.iterations, estimates.starts_at_best)
