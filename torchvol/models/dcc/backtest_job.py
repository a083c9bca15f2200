"""The work of one chunk of a portfolio backtest: fit all margins, then their correlations, and price each portfolio."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.backtesting.job import Arrays, Job, judged, on_device, to_numpy
from torchvol.backtesting.schedule import Chunk
from torchvol.backtesting.setup import JobSettings, ModelData
from torchvol.core import Values
from torchvol.data import label
from torchvol.engine.modes import plain_autograd
from torchvol.errors import list_some
from torchvol.fitting.estimates import STATUSES, estimate
from torchvol.fitting.panel import Panel
from torchvol.fitting.pooling import Pools
from torchvol.forecasting.sanity import is_finite
from torchvol.models.dcc.backtest_origins import PortfolioOrigins, counts_before
from torchvol.models.dcc.estimation import FAILURES, estimate_windows
from torchvol.models.dcc.holdings import Holdings
from torchvol.models.dcc.recursion import DCCSpec
from torchvol.optim.solution import Status


def portfolio_jobs(spec: DCCSpec, data: ModelData, settings: JobSettings) -> Iterator["PortfolioJob"]:
    """Portfolios that have returns on the same rows share their fits."""
    assets = data.fitted_to
    has_return = data.panel.present[assets.present.any(1)]
    patterns, group = np.unique(has_return, axis=1, return_inverse=True)
    for number in dict.fromkeys(group.ravel().tolist()):
        calendar = np.flatnonzero(patterns[:, number])
        columns = np.flatnonzero(group == number)
        earlier = None if data.earlier is None else data.earlier.of_one_series(columns[0])
        lengths = np.array([len(calendar)])
        for chunk in settings.chunks(data.dynamics, lengths, earlier, len(assets.series), data.holdings.first_origin):
            copies = Chunk.joined(replace(chunk, column=chunk.column + column) for column in columns)
            yield PortfolioJob(data.dynamics, copies, *settings.of_every_job, spec, calendar, data.holdings)


@dataclass(frozen=True)
class PortfolioJob(Job):
    """`model` is the margins. The chunk repeats one list of windows for each of its columns, which are portfolios.

    Its rows are counted along `calendar`, which gives their places in `present`.
    """

    spec: DCCSpec
    calendar: np.ndarray
    holdings: Holdings

    @property
    def names(self) -> list[str]:
        return self.spec.space.names

    def data(self, panel: Panel) -> Values:
        return panel.rows

    def is_listed(self, origin: np.ndarray) -> np.ndarray:
        return self.holdings.holds_anything(self.calendar[origin])

    def summed_outcomes(self, origin: np.ndarray, target: np.ndarray, forecasts: Arrays) -> np.ndarray | None:
        return self.holdings.summed_outcomes(self.calendar[origin], self.calendar[target], forecasts)

    def _origins(
        self, rows: Values, windows: Chunk, fit: np.ndarray, beyond: np.ndarray, columns: np.ndarray
    ) -> PortfolioOrigins:
        """As yet with no estimates of the margins."""
        first = self.calendar[windows.start]
        stop = self.calendar[windows.stop - 1] + 1
        before = counts_before(rows.present).cpu().numpy()
        own = Values({n: x for n, x in rows.items() if n != "present"})
        series = np.arange(before.shape[1]).repeat(len(windows))
        likelihood = self._likelihood(own, series, before[first].T.ravel(), before[stop].T.ravel())
        reach = self.calendar[windows.stop[fit] - 1 + beyond] + 1
        weights = rows.y.new_tensor(self.holdings.weights[:, columns])
        return PortfolioOrigins(
            likelihood,
            weights[:0],
            rows.present,
            first,
            stop,
            fit,
            reach,
            self.holdings,
            weights,
            self.forecast_options,
        )

    @plain_autograd()
    def run(self, rows: Values) -> tuple[Arrays, Arrays]:
        columns = np.unique(self.chunk.column)
        series = rows.y.shape[1]
        windows = self.chunk[self.chunk.column == columns[0]]
        fit, number = windows.origin_numbers()
        origins = self._origins(rows, windows, fit, number * self.step, columns)
        likelihood = origins.likelihood
        anchor = (len(windows) * np.arange(series)[:, None] + windows.anchor).ravel()
        window = np.tile(np.arange(len(windows)), series)
        pools = Pools(window, windows.anchor[window], np.ones(len(window), bool))
        found = estimate(likelihood, self.optimizer, anchor, pools=pools)
        is_good = found.status <= Status.BOUNDARY
        margins = found.params.masked_fill(~is_good[:, None], torch.nan)
        params, status, forecasts = self._price(replace(origins, params=margins))

        def by_window(values: Tensor) -> Tensor:
            return values.unflatten(0, (series, len(windows))).transpose(0, 1)

        lacking = by_window(~is_good).double() @ origins.weights.abs() > 0
        status = torch.where(lacking, Status.FAILED.value, status[:, None])
        shared = {"params": params, "margins": by_window(margins), "margin_status": by_window(found.status)}
        shared |= {"loglik": params[:, 0] * torch.nan, "remarks": by_window(likelihood.remarked(margins)).any(1)}
        fits = {name: torch.cat([values] * len(columns)) for name, values in shared.items()}
        flat = Values({name: values.mT.flatten(1) for name, values in forecasts.items()})
        checks = Values(sane=is_finite(flat), status=status[fit].T.flatten())
        of_fits, of_origins, checked = to_numpy(Values(fits, status=status.T.flatten()), flat, checks)
        return of_fits, judged(of_origins, checked["sane"], checked["status"])

    def run_on(self, rows: Values, old: Chunk, fits: Arrays, fit: np.ndarray, beyond: np.ndarray) -> Arrays:
        params, margins = on_device(rows, fits["params"], fits["margins"])
        order = fit.argsort(kind="stable")
        columns, which = np.unique(old.column[fit], return_inverse=True)
        origins = self._origins(rows, old, fit[order], beyond[order], columns)
        found = self._price(replace(origins, params=margins.transpose(0, 1).flatten(0, 1)), params)[2]
        own = Values({name: values[:, order.argsort(), which] for name, values in found.items()})
        forecasts, checks = to_numpy(own, Values(sane=is_finite(own)))
        return judged(forecasts, checks["sane"], np.zeros_like(fit))

    def _price(self, origins: PortfolioOrigins, given: Tensor | None = None) -> tuple[Tensor, Tensor, Values]:
        """The correlations' (W, P) parameters, unless those are given, their (W,) statuses, and the forecasts."""
        space = self.spec.space
        params = origins.weights.new_empty(len(origins.first), len(space)) if given is None else given
        status = torch.zeros_like(params[:, 0], dtype=torch.long)
        forecasts = Values({name: values * torch.nan for name, values in origins.unpriced.items()})
        for numbers, windows in origins.batches():
            own = torch.from_numpy(numbers).to(params.device)
            if given is None:
                params[own], status[own] = estimate_windows(self.spec, windows, self.backend)
            if not windows.members.shape[-1]:
                continue
            usable = params[own].masked_fill(status[own, None] > Status.MAX_ITERATIONS, torch.nan)
            for its_origins, columns in origins.forecast(numbers, windows, space.named(usable), self.backend):
                for name, values in columns.items():
                    forecasts[name][:, its_origins] = values
        return params, status, forecasts

    def reasons(self, bad: Chunk, fits: Arrays, panel: Panel) -> list[str]:
        def reason(column: int, status: int, of_margins: np.ndarray) -> str:
            failed = np.flatnonzero((self.holdings.weights[:, column] != 0) & (of_margins > Status.BOUNDARY))
            named = [f"{label(panel.series[at])} ({STATUSES[of_margins[at]]})" for at in failed]
            return (
                f"It holds assets whose margins did not converge: {list_some(named)}."
                if named
                else f"{FAILURES[status].capitalize()}."
            )

        return list(map(reason, bad.column, fits["status"], fits["margin_status"]))
