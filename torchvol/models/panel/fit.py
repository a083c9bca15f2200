"""The result of fitting the panel's regression."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.base.summary import Summary
from torchvol.choices import Errors
from torchvol.core import Values
from torchvol.errors import check_choice
from torchvol.fitting.fitted import Fitted
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.sanity import is_finite
from torchvol.models.panel.design import KNOTS
from torchvol.models.panel.fitted import FittedPanel, screened
from torchvol.models.panel.regression import covariance_at
from torchvol.models.panel.tails import forecast_columns, standardized_tails, warn_of_few_cases

if TYPE_CHECKING:
    from torchvol.report.view import View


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

    def __init__(self, fitted: Fitted) -> None:
        if not isinstance(fitted, FittedPanel):
            fitted = FittedPanel(*(getattr(fitted, field.name) for field in dataclasses.fields(fitted)))
        super().__init__(fitted)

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

    def _forecast(self, options: ForecastOptions, rows: Values) -> tuple[Values, Tensor]:
        fitted = self._fitted
        params = fitted.estimates.params
        variance = params.new_full((options.horizon, len(params)), torch.nan)
        tails = params.new_full((options.horizon, len(options.levels), 2), torch.nan)
        if fitted.estimates.usable.any():
            design = fitted.design
            columns = torch.arange(len(params), device=params.device)
            origins = fitted.rows_of_observations[(self._panel.lengths - 1).clamp(min=0), columns]
            variance = design.variances(origins, columns, params, options.horizon)
            if options.levels:
                tails, cases = standardized_tails(design, params, len(design.returns), options.horizon, options.levels)
                warn_of_few_cases(cases, options.levels)
        forecasts = forecast_columns(variance, tails[:, None], options.levels)
        is_sound = is_finite(forecasts)
        for values in forecasts.values():
            values.masked_fill_(~is_sound, torch.nan)
        return forecasts, fitted.estimates.usable & ~is_sound

    @functools.cached_property
    def _shared_covariance(self) -> Tensor:
        fitted = self._fitted
        params = fitted.estimates.params[self._first_usable]
        if not fitted.estimates.usable.any() or not fitted.estimated:
            return params[:, None] * params * torch.nan
        columns = torch.arange(len(self._panel.series), device=params.device)
        last_rows = fitted.rows_of_observations[(fitted.fitted_lengths - 1).clamp(min=0), columns]
        return covariance_at(fitted.design, params, int(last_rows[fitted.fitted_lengths > 0].max()) + 1)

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
