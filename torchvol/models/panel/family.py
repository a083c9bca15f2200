"""How the panel's regression is estimated and forecast."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Specification, Values
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.fitting.estimates import CONSTANT, TOO_SHORT, Estimates
from torchvol.fitting.panel import Panel, rows_of_observations
from torchvol.fitting.reasons import too_short
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.sanity import is_finite
from torchvol.jobs.family import Arrays, FitWindows, Forecasts, JobOptions, Origins, SharedFamily
from torchvol.models.panel.calendar import weekdays_of
from torchvol.models.panel.design import (
    KNOTS,
    Choice,
    Design,
    forecast_columns,
    knots_for,
    standardized_tails,
    warn_of_few_cases,
)
from torchvol.models.panel.regression import FEWEST_DATES, estimate_at
from torchvol.models.panel.terms import ENTRY
from torchvol.optim.solution import Status

# Every job works out the terms from the first row, so jobs are large.
_DATES_IN_A_CHUNK = 1024
_FORECASTS_IN_A_CHUNK = 1 << 24
_CELLS_AT_ONCE = 1 << 19
# A refit is an anchor each time the rows have grown by this factor. The others start from it, and keep its tails.
_GROWTH = 1.05


@dataclass(frozen=True)
class PanelSpecification(Specification):
    choice: Choice

    @property
    def lags(self) -> int:
        return ENTRY


@dataclass(frozen=True)
class PanelTerms:
    """The regression's terms up to the windows' last origin.

    `row_of` (T, N) says where each series' first, second, ... observation stands in the design.
    """

    design: Design
    windows: FitWindows
    row_of: np.ndarray

    @classmethod
    def of(cls, model: Dynamics, rows: Values, windows: FitWindows, backend: str) -> "PanelTerms":
        """Work out the terms from the rows that `PanelFamily.rows_of` gives."""
        row_of = rows_of_observations(~rows.y.isnan().cpu().numpy())
        stop = int(row_of[windows.stop - 1 + windows.furthest, windows.column].max()) + 1
        rows = tree.take(rows, slice(stop))
        weekday = rows.weekday[:, 0].cpu().numpy().astype(int) if "weekday" in rows else None
        return cls(Design.of(model.recursion.choice, rows.y, rows.get("realized"), weekday, backend), windows, row_of)

    def places(self, origins: Origins) -> Tensor:
        """(3, origins) each origin's fit, its row in the design, and its column."""
        column = self.windows.column[origins.fit]
        row = self.row_of[self.windows.stop[origins.fit] - 1 + origins.beyond, column]
        return torch.from_numpy(np.array([origins.fit, row, column])).to(self.design.returns.device)


@dataclass(frozen=True)
class PanelFits:
    """Each fit has the shared coefficients of its date.

    `tails` (fits, horizon, levels, 2) are standardized. They are None if the levels were not known at the estimation.
    """

    terms: PanelTerms
    estimates: Estimates
    tails: Tensor | None = None

    @property
    def table(self) -> Values:
        params = self.estimates.params
        _, row, column = self.terms.places(Origins.at_ends(len(params)))
        # A series that has yet to move has no fit, but it has forecasts as soon as it does.
        status = torch.where(self.terms.design.moves.level[row, column] > 0, self.estimates.status, CONSTANT)
        no_loglik = torch.full_like(params[:, 0], torch.nan)
        no_remarks = params.new_zeros(len(params), 0, dtype=torch.bool)
        table = Values(status=status, params=params, loglik=no_loglik, remarks=no_remarks)
        return table if self.tails is None else Values(table, tails=self.tails)


@dataclass(frozen=True)
class PanelFamily(SharedFamily[PanelFits]):
    """The problem is convex, so it has no use for starts. A backtest estimates only the knots that it needs."""

    always_expands = True

    def rows_of(self, panel: Panel) -> Values:
        """`y` and any `realized` as (T, N), on the rows where any series has a return, and their `weekday`."""
        has_return = np.any(panel.present, axis=1)
        # A panel with no return at all keeps a row, so that it fails as any short one does.
        has_return[0] |= not has_return.any()
        is_complete = bool((panel.lengths == len(panel.index)).all())
        rows = Values()
        for name, packed in panel.rows.items():
            values = packed if is_complete else packed.new_tensor(panel.unpack(packed)[has_return])
            rows[name] = values.reshape(values.shape[:2])
        if self.model.recursion.choice.calendar:
            rows["weekday"] = panel.rows.y.new_tensor(weekdays_of(panel.index[has_return]))[:, None]
        return rows

    def param_names(self, horizon: int) -> list[str]:
        return self.model.recursion.choice.names(knots_for(horizon))

    def estimate(self, rows: Values, windows: FitWindows, options: JobOptions) -> PanelFits:
        assert windows.shared is not None
        terms = PanelTerms.of(self.model, rows, windows, options.backend)
        stops = np.union1d(windows.shared.stop, windows.shared.anchor)
        date = stops.searchsorted(windows.shared.stop)
        anchor = np.arange(len(stops))
        anchor[date] = stops.searchsorted(windows.shared.anchor)

        knots = list(KNOTS) if options.forecast is None else knots_for(options.forecast.horizon)
        shared = estimate_at(terms.design, stops, anchor, knots, options.optimizer.max_iterations)
        of_each_fit = torch.from_numpy(date).to(rows.y.device)
        if options.forecast is None:
            return PanelFits(terms, shared[of_each_fit])
        tails = _tails_at_anchors(terms.design, shared, stops, anchor, options.forecast)
        return PanelFits(terms, shared[of_each_fit], tails[of_each_fit])

    def restore(self, rows: Values, windows: FitWindows, table: Arrays, options: JobOptions) -> PanelFits:
        terms = PanelTerms.of(self.model, rows, windows, options.backend)
        return PanelFits(terms, Estimates.of_table(table, rows.y.device), rows.y.new_tensor(table["tails"]))

    def forecast(self, fits: PanelFits, origins: Origins, options: ForecastOptions) -> Forecasts:
        params = fits.estimates.params
        tails = _tails_of_all_rows(fits, options) if fits.tails is None else fits.tails
        size = max(256, _CELLS_AT_ONCE * batch_multiple(params.device) // max(options.horizon, params.shape[1]))
        columns = Values({name: params.new_empty(options.horizon, len(origins)) for name in options.columns})
        is_sane = torch.empty_like(columns.mean, dtype=torch.bool)
        for part in (slice(first, first + size) for first in range(0, len(origins), size)):
            fit, row, column = fits.terms.places(origins[part])
            variance = fits.terms.design.variances(row, column, params[fit], options.horizon)
            of_part = forecast_columns(variance, tails[fit].transpose(0, 1), options.levels)
            is_sane[:, part] = is_finite(of_part)
            for name, values in of_part.items():
                columns[name][:, part] = values
        return Forecasts(columns, is_sane, fits.estimates.status)

    def reasons(self, panel: Panel, windows: FitWindows, table: Arrays, options: JobOptions) -> list[str]:
        return list(map(reason_for, table["status"], windows.stop))

    def warn_of_tails(self, name: str, panel: Panel, window: int, options: ForecastOptions) -> None:
        present = panel.present
        first_window = present[present.any(1)][:window]
        warn_of_few_cases(int((first_window.sum(0) - ENTRY).clip(min=0).sum()), options.levels)

    def dates_in_a_job(self, series: int, forecasts_of_a_fit: int, fits_per_anchor: int, multiplier: int) -> int:
        return int(np.clip(_FORECASTS_IN_A_CHUNK // (series * forecasts_of_a_fit), 1, _DATES_IN_A_CHUNK))

    def anchors(self, stops: np.ndarray, fits_per_anchor: int) -> np.ndarray:
        growth = np.floor(np.log(stops / stops[0]) / math.log(_GROWTH))
        return stops[growth.searchsorted(growth)]


def _tails_at_anchors(
    design: Design, shared: Estimates, stops: np.ndarray, anchor: np.ndarray, options: ForecastOptions
) -> Tensor:
    """(dates, horizon, levels, 2) each date's standardized tails, which are those of its anchor."""
    tails = shared.params.new_full((len(stops), options.horizon, len(options.levels), 2), torch.nan)
    if options.levels:
        # An anchor with too few rows has no tails to hand on.
        source = np.where(shared.usable.cpu().numpy()[anchor], anchor, np.arange(len(stops)))
        for date in np.unique(source).tolist():
            of_date, _ = standardized_tails(design, shared.params[date], stops[date], options.horizon, options.levels)
            tails[torch.from_numpy(np.flatnonzero(source == date)).to(tails.device)] = of_date
    return tails


def _tails_of_all_rows(fits: PanelFits, options: ForecastOptions) -> Tensor:
    """(series, horizon, levels, 2) the standardized tails of a fit to the whole panel."""
    params = fits.estimates.params
    design = fits.terms.design
    tails = params.new_full((options.horizon, len(options.levels), 2), torch.nan)
    if options.levels and fits.estimates.usable.any():
        tails, cases = standardized_tails(design, params, len(design.returns), options.horizon, options.levels)
        warn_of_few_cases(cases, options.levels)
    return tails.expand(len(params), -1, -1, -1)


def reason_for(status: int, length: int) -> str:
    if status == TOO_SHORT and length < ENTRY:
        return f"{too_short(length, ENTRY)}."
    if status == TOO_SHORT:
        return f"The panel has under {FEWEST_DATES} dates to learn from, after a series has moved on {ENTRY} days."
    if status == CONSTANT:
        return "The data do not vary."
    return "" if status == Status.CONVERGED else "The search for the shared coefficients stopped short of the optimum."
