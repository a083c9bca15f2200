"""How a correlation model is estimated and forecast: first every asset's margin, and then the correlations."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Sample, Values, nan_where_nan
from torchvol.data import label
from torchvol.engine import tree
from torchvol.errors import EstimationWarning, list_some, warn
from torchvol.fitting.estimates import STATUSES, Estimates
from torchvol.fitting.panel import Panel, counts_before
from torchvol.forecasting.options import ForecastOptions
from torchvol.forecasting.sanity import is_finite
from torchvol.jobs.family import Arrays, Family, FitWindows, Forecasts, JobOptions, Origins, SharedWindows
from torchvol.models.dcc.estimation import FAILURES, estimate_windows
from torchvol.models.dcc.holdings import Holdings, OriginBatch, complete_rows, weighted
from torchvol.models.dcc.margins import Margins, ResidualWindow
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import DCCSpec
from torchvol.models.dcc.scenarios import Scenarios
from torchvol.optim.solution import Status


@dataclass(frozen=True)
class Correlations:
    """The margins in W windows, with the parameters (W, P) of their correlations and the statuses (W,) of those."""

    spec: DCCSpec
    margins: Margins
    params: Tensor
    status: Tensor

    @classmethod
    def estimate(cls, spec: DCCSpec, margins: Margins) -> "Correlations":
        params = margins.fits.estimates.params.new_empty(len(margins.windows), len(spec.space))
        status = torch.zeros_like(params[:, 0], dtype=torch.long)
        for numbers, residuals in margins.residuals():
            windows = torch.from_numpy(numbers).to(params.device)
            params[windows], status[windows] = estimate_windows(spec, residuals, margins.backend)
        return cls(spec, margins, params, status)

    def forecast(self, origins: Origins, assets: Values, holdings: Holdings, options: ForecastOptions) -> Values:
        """Every column for the K portfolios that are held, each (horizon, origins, K).

        A portfolio gets NaN where the correlations failed, or where it holds an asset that has no forecast.

        Args:
            origins: In the order of their windows.
            assets: The (horizon, origins, N) `mean` and `variance` from `Margins.forecast`.
        """
        variance = weighted(assets.variance, assets.variance.new_tensor(holdings.weights))
        names = [*options.columns, *holdings.further_columns]
        columns = Values({name: torch.full_like(variance, torch.nan) for name in names})
        for batch in self.at_origins(origins, assets, options):
            for name, values in holdings.forecast(batch, options).items():
                columns[name][:, batch.origins] = nan_where_nan(values, variance[:, batch.origins])
        return columns

    def at_origins(self, origins: Origins, assets: Values, options: ForecastOptions) -> Iterator[OriginBatch]:
        """What the model knows at each origin, one block of origins at a time. The arguments are as in `forecast`."""
        margins = self.margins
        device = self.params.device
        params = self.params.masked_fill(self.status[:, None] > Status.MAX_ITERATIONS, torch.nan)
        seen = margins.windows.stop[origins.fit] + origins.beyond
        for numbers, residuals in margins.residuals():
            if not residuals.members.shape[-1]:
                continue
            path = residuals.path(self.spec.law(params[torch.from_numpy(numbers).to(device)]), margins.backend)
            scenarios = _ScenarioMaker(margins, origins, residuals, path, options)
            origin_ids = np.flatnonzero(np.isin(origins.fit, numbers))
            window = numbers.searchsorted(origins.fit[origin_ids])
            row = (seen - margins.windows.start[origins.fit])[origin_ids]
            for block, q in path.at_rows(window, row):
                ids, windows = torch.from_numpy(np.array([origin_ids[block], window[block]])).to(device)
                members, target, law = tree.take((residuals.members, path.target, path.law), windows)
                yield OriginBatch(
                    origins=ids,
                    q=q,
                    target=target,
                    law=law,
                    assets=tree.take(assets, (slice(None), ids[:, None], members)),
                    members=members,
                    seen=seen[origin_ids[block]],
                    scenarios=functools.partial(scenarios.at, origin_ids[block], window[block], row[block], q),
                    backend=margins.backend,
                )


class _ScenarioMaker:
    """Makes the joint paths from the origins of a batch of windows. Each origin's are a large job of their own."""

    def __init__(
        self,
        margins: Margins,
        origins: Origins,
        residuals: ResidualWindow,
        path: CorrelationPath,
        options: ForecastOptions,
    ) -> None:
        self._margins = margins
        self._origins = origins
        self._members = residuals.members
        self._path = path
        self._options = options
        self._uncorrelated = functools.cache(lambda window: path[window].uncorrelated())
        self._last_states: dict[int, tuple[tuple[Values, Values], Sample]] = {}

    def at(
        self, origin_ids: np.ndarray, windows: np.ndarray, rows: np.ndarray, q: Tensor, number: int
    ) -> Scenarios | None:
        """The scenarios from the origin so numbered in a block, or None if its window has no estimates."""
        path = self._path[int(windows[number])]
        if not path.law.is_known:
            return None
        origin = int(origin_ids[number])
        fit = self._origins.fit[origin]
        first, stop = self._origins.fit.searchsorted([fit, fit + 1]).tolist()
        # The filters run to all of a window's origins at once, and those origins are asked for in turn.
        if first not in self._last_states:
            filters = self._margins.filters_at(replace(self._origins[first:stop], future=self._origins.future))
            self._last_states = {first: (filters.states(), filters.future(self._options.horizon))}
        states, future = self._last_states[first]

        lanes = (origin - first) * self._margins.present.shape[1] + self._members[windows[number]]
        state, c = tree.take(states, lanes)
        pool = None
        if self._options.shocks == "empirical":
            pool = complete_rows(self._uncorrelated(int(windows[number]))[: rows[number]])
        return Scenarios(self._margins.family.model, state, c, future.of_lanes(lanes), path, q[number], pool)


@dataclass(frozen=True)
class PortfolioFits:
    """A fit for each pair of a portfolio and a window. Portfolios with the same window share its correlations.

    Attributes:
        portfolio, window: (fits,) the column of the holdings, and the window of the `correlations`.
        estimates: The correlations', but a portfolio fails if it holds an asset whose margin did.
    """

    correlations: Correlations
    portfolio: np.ndarray
    window: np.ndarray
    estimates: Estimates

    @property
    def table(self) -> Values:
        margins = self.correlations.margins
        estimates = margins.fits.estimates
        params = estimates.params.masked_fill(estimates.status[:, None] > Status.BOUNDARY, torch.nan)
        of_windows = Values(
            margins=margins.by_window(params),
            margin_status=margins.by_window(estimates.status),
            remarks=margins.by_window(margins.fits.likelihood.remarked(params)).any(1),
        )
        of_fits = tree.take(of_windows, torch.from_numpy(self.window).to(params.device))
        no_loglik = torch.full_like(self.estimates.params[:, 0], torch.nan)
        return Values(of_fits, params=self.estimates.params, status=self.estimates.status, loglik=no_loglik)


@dataclass(frozen=True)
class PortfolioFamily(Family[PortfolioFits]):
    """The family of correlation models, with the margins as `model`. A window is a portfolio's, on the calendar."""

    cut_by = "portfolio"

    spec: DCCSpec
    holdings: Holdings

    def rows_of(self, panel: Panel) -> Values:
        return panel.with_calendar().rows

    def param_names(self, horizon: int) -> list[str]:
        return self.spec.space.names

    def estimate(self, rows: Values, windows: FitWindows, options: JobOptions) -> PortfolioFits:
        margins = self._margins(rows, windows, options, None)
        correlations = Correlations.estimate(self.spec, margins)
        window = margins.windows.stop.searchsorted(windows.stop)
        of_window, portfolio = torch.from_numpy(np.array([window, windows.column])).to(rows.y.device)
        holds_a_failure = (~margins.is_good).double() @ rows.y.new_tensor(np.abs(self.holdings.weights)) > 0
        status = correlations.status[of_window].masked_fill(holds_a_failure[of_window, portfolio], Status.FAILED.value)
        estimates = Estimates.given(correlations.params[of_window], status)
        return PortfolioFits(correlations, windows.column, window, estimates)

    def restore(self, rows: Values, windows: FitWindows, table: Arrays, options: JobOptions) -> PortfolioFits:
        _, first_fit, window = np.unique(windows.stop, return_index=True, return_inverse=True)
        of_assets = {
            name: np.concatenate(table[key][first_fit].swapaxes(0, 1))
            for name, key in (("params", "margins"), ("status", "margin_status"))
        }
        estimates = Estimates.of_table(table, rows.y.device)
        # A portfolio may have failed by a margin alone, so the best status in a window is that of its correlations.
        best_first = np.lexsort((table["status"], window))
        best_fit = best_first[window[best_first].searchsorted(np.arange(len(first_fit)))]
        of_windows = estimates[torch.from_numpy(best_fit).to(rows.y.device)]
        margins = self._margins(rows, windows, options, of_assets)
        correlations = Correlations(self.spec, margins, of_windows.params, of_windows.status)
        return PortfolioFits(correlations, windows.column, window, estimates)

    def _margins(self, rows: Values, windows: FitWindows, options: JobOptions, known: Arrays | None) -> Margins:
        """Every asset's fit in each distinct window: estimated, or else from the `known` table."""
        stop, first_fit, window = np.unique(windows.stop, return_index=True, return_inverse=True)
        start = windows.start[first_fit]
        anchor = window[windows.anchor[first_fit]]
        furthest = np.zeros_like(stop)
        np.maximum.at(furthest, window, windows.furthest)

        present = rows.present.cpu().numpy() > 0
        counts = counts_before(present)
        asset, of_asset = np.indices((present.shape[1], len(stop))).reshape(2, -1)
        of_assets = FitWindows(
            column=asset,
            start=counts[start[of_asset], asset],
            stop=counts[stop[of_asset], asset],
            anchor=asset * len(stop) + anchor[of_asset],
            shared=SharedWindows(start[of_asset], stop[of_asset], stop[anchor[of_asset]]),
        )
        family = self.model.source._family
        if known is None:
            fits = family.estimate(rows, of_assets, options)
        else:
            fits = family.restore(rows, of_assets, known, options)
        distinct = FitWindows(np.zeros_like(stop), start, stop, anchor, furthest=furthest)
        return Margins(family, fits, counts[stop], present, distinct)

    def forecast(self, fits: PortfolioFits, origins: Origins, options: ForecastOptions) -> Forecasts:
        # Portfolios share their origins too, and each origin is worked out once for all of them.
        places, origin = np.unique([fits.window[origins.fit], origins.beyond], axis=1, return_inverse=True)
        distinct = Origins(*places)
        portfolios, portfolio = np.unique(fits.portfolio[origins.fit], return_inverse=True)
        assets = fits.correlations.margins.forecast(distinct, options)
        of_all = fits.correlations.forecast(distinct, assets, self.holdings.of_portfolios(portfolios), options)
        wanted = torch.from_numpy(origin.ravel() * len(portfolios) + portfolio).to(assets.mean.device)
        columns = Values({name: values.flatten(1)[:, wanted] for name, values in of_all.items()})
        return Forecasts(columns, is_finite(columns))

    def reasons(self, panel: Panel, windows: FitWindows, table: Arrays, options: JobOptions) -> list[str]:
        def reason(portfolio: int, status: int, of_margins: np.ndarray) -> str:
            failed = np.flatnonzero((self.holdings.weights[:, portfolio] != 0) & (of_margins > Status.BOUNDARY))
            if named := [f"{label(panel.series[asset])} ({STATUSES[of_margins[asset]]})" for asset in failed]:
                return f"It holds assets whose margins did not converge: {list_some(named)}."
            return f"{FAILURES[status].capitalize()}."

        return list(map(reason, windows.column, table["status"], table["margin_status"]))

    def warn_of_tails(self, name: str, panel: Panel, window: int, options: ForecastOptions) -> None:
        if options.levels and options.shocks == "model" and self.spec.thin_tails:
            warn(f"{name}: {self.spec.thin_tails}", EstimationWarning)
