"""The result of fitting the panel's regression, and the tensors that follow from its coefficients."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.base.result import Summary
from torchvol.choices import Errors
from torchvol.core import LOG_2PI, Dynamics, Values, nan_where_nan
from torchvol.engine import tree
from torchvol.errors import check_choice
from torchvol.fitting.cluster import Workers
from torchvol.fitting.estimates import CONSTANT, TOO_SHORT, Estimates
from torchvol.fitting.panel import Panel
from torchvol.forecasting.options import ForecastOptions
from torchvol.jobs.family import FitWindows, JobOptions
from torchvol.jobs.fitted import Fitted
from torchvol.models.panel.design import KNOTS
from torchvol.models.panel.family import PanelFamily, PanelFits, PanelTerms, reason_for
from torchvol.models.panel.regression import covariance_at
from torchvol.models.panel.terms import ENTRY
from torchvol.optim.solution import Status

if TYPE_CHECKING:
    from torchvol.report.view import View

_CASES_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class FittedPanel(Fitted):
    """The regression on a whole panel. Its log-likelihood is that of a normal return with the one-step variance."""

    @classmethod
    def estimate(
        cls, model: Dynamics, panel: Panel, options: JobOptions, workers: Workers, advance: Callable[[int], None]
    ) -> Self:
        fitted = super().estimate(model, panel, options, workers, advance)
        return replace(fitted, estimates=screened(fitted.estimates, panel))

    @classmethod
    def at(cls, model: Dynamics, panel: Panel, params: Tensor, backend: str) -> Self:
        status = torch.where(params.isfinite().all(-1), Status.CONVERGED, Status.FAILED)
        return cls(model, panel, screened(Estimates.given(params, status), panel), backend, estimated=False)

    @functools.cached_property
    def fits(self) -> PanelFits:
        rows = tree.outside_inference(PanelFamily(self.model).rows_of(self.panel))
        windows = FitWindows.whole(self.panel.lengths.cpu().numpy())
        return PanelFits(PanelTerms.of(self.model, rows, windows, self.backend), self.estimates)

    @functools.cached_property
    def filtered(self) -> Values:
        terms = self.fits.terms
        row_of = self.panel.lengths.new_tensor(terms.row_of)
        residual = self.panel.rows.y[ENTRY:]
        variance = torch.full_like(residual, torch.nan)
        steps = torch.arange(ENTRY, ENTRY + len(residual), device=residual.device)
        is_forecast = (steps[:, None] < self.panel.lengths) & self.estimates.usable
        of_one_step = self.estimates.params[:, : len(self.model.recursion.choice.names([1]))]
        for part in is_forecast.nonzero().split(_CASES_AT_ONCE) if is_forecast.any() else ():
            step, column = part.unbind(-1)
            origin = row_of[step + ENTRY - 1, column]
            variance[step, column] = terms.design.variances(origin, column, of_one_step[column], 1)[0]
        loglik = -(LOG_2PI + variance.log() + residual**2 / variance) / 2
        return Values(variance=variance, residual=nan_where_nan(residual, variance), loglik=loglik)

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
    """The estimates, without those of the series that are too short or never move."""
    y = panel.rows.y
    is_constant = ((y == y[:1]) | y.isnan()).all(0)
    status = torch.where(panel.lengths < ENTRY, TOO_SHORT, torch.where(is_constant, CONSTANT, estimates.status))
    params = estimates.params.masked_fill((status >= TOO_SHORT)[:, None], torch.nan)
    return Estimates(params, status, estimates.iterations, estimates.starts_at_best)


class PanelFit(Fit):
    """A `Fit` of `PanelVolatility`. Every series' row of `params` has the same coefficients, which have no units.

    `size_2@9` is that of the term `size_2` for 9 rows ahead. `loglik` is that of a normal return with the forecast
    variance. There is no `persistence`, `half_life` or `long_run_volatility`, and it does not `simulate`.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2010":])
        >>> tv.PanelVolatility().fit(returns).coefficients.loc["common_trend_2", [1, 9]].round(1).tolist()
        [-0.2, -0.4]
    """

    _fitted: FittedPanel

    @property
    def _first_usable(self) -> int:
        return int(self._fitted.estimates.usable.cpu().numpy().argmax())

    @property
    def coefficients(self) -> pd.DataFrame:
        """The shared coefficients as a table (term, rows ahead). The calendar's serve at every horizon."""
        return self._by_term(self.params.iloc[self._first_usable])

    def _by_term(self, values: pd.Series) -> pd.DataFrame:
        choice = self._dynamics.recursion.choice
        columns = {
            knot: values[[*(f"{term}@{knot}" for term in choice.terms), *choice.calendar_terms]].to_numpy()
            for knot in KNOTS
        }
        terms = pd.Index([*choice.terms, *choice.calendar_terms], name="term")
        return pd.DataFrame(columns, terms).rename_axis(columns="horizon")

    @property
    def persistence(self) -> pd.Series:
        """NaN: each horizon has its own coefficients."""
        return self._by_series(np.full(len(self._panel.series), np.nan), "persistence")

    @property
    def half_life(self) -> pd.Series:
        """NaN, as `persistence` is."""
        return self.persistence.rename("half_life")

    @property
    def long_run_volatility(self) -> pd.Series:
        """NaN: its far forecasts follow each series' own slow level."""
        return self.persistence.rename("long_run_volatility")

    def _updated(self, fitted: Fitted) -> Self:
        """A series that has now become long enough gets the shared coefficients."""
        if not fitted.estimated:
            return type(self)(fitted)
        shared = fitted.estimates[torch.full_like(fitted.panel.lengths, self._first_usable)]
        return type(self)(dataclasses.replace(fitted, estimates=screened(shared, fitted.panel)))

    def _warn_of_tails(self, options: ForecastOptions) -> None:
        """Its tails are neither simulated nor those of one series, and the family warns of too few cases."""

    @functools.cached_property
    def _shared_covariance(self) -> Tensor:
        fitted = self._fitted
        params = fitted.estimates.params[self._first_usable]
        if not fitted.estimates.usable.any() or not fitted.estimated:
            return params[:, None] * params * torch.nan
        terms = fitted.fits.terms
        lengths = fitted.fitted_lengths.cpu().numpy()
        last_rows = terms.row_of[lengths - 1, np.arange(len(lengths))]
        return covariance_at(terms.design, params, int(last_rows[lengths > 0].max()) + 1)

    def _covariance(self, kind: str) -> Tensor:
        check_choice("the kind of errors of PanelVolatility", kind, ("robust",))
        return torch.where(self._fitted.estimates.usable[:, None, None], self._shared_covariance, torch.nan)

    def _std_errors(self, kind: str) -> tuple[pd.DataFrame, list[str]]:
        check_choice("the kind of errors of PanelVolatility", kind, ("robust",))
        errors = self._shared_covariance.diagonal().sqrt()
        reasons = []
        if errors.isnan().any() and not errors.isnan().all():
            reasons.append(
                "no standard error for the far horizons: with so short a history, they repeat a nearer one's values"
            )
        return self._by_parameter(torch.where(self._fitted.estimates.usable[:, None], errors, torch.nan)), reasons

    def _with_errors(self, kind: str) -> tuple[pd.DataFrame, list[str]]:
        """The coefficients as text, and why any has no error."""
        errors, reasons = self._std_errors(kind)
        in_brackets = self._by_term(errors.iloc[self._first_usable]).map(" ({:.2g})".format).replace(" (nan)", "")
        return self.coefficients.map("{:.3f}".format) + in_brackets, reasons

    def summary(self, kind: Errors = "robust") -> Summary:
        table, reasons = self._with_errors(kind)
        heading = f"{self.model!r} on {len(self._panel.series):,} series, with {kind} standard errors in brackets"
        notes = [*self._notes(), *reasons]
        if not self._fitted.estimated:
            notes.append("the parameters were given, not estimated")
        return Summary.of(heading, table, *(f"Note: {note}." for note in notes))

    def _overview(self) -> Summary:
        return Summary.of(repr(self)[1:-1], self.coefficients, *self._notes(), digits=3)

    def _view(self) -> "View":
        from torchvol.models.panel.report import PanelView

        return PanelView(self)
