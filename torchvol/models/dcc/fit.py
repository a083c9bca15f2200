"""The result of fitting correlations on top of margins."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.base.fit import Fit, forecast_table
from torchvol.base.result import Estimation, Summary
from torchvol.choices import Errors, Shocks, Simulated
from torchvol.core import Values, nan_where_nan
from torchvol.data import Data, in_time, label, rows_of
from torchvol.data.amounts import admit_weights
from torchvol.engine import tree
from torchvol.errors import EstimationWarning, argument, check_choice, check_count, list_some, warn
from torchvol.fitting.estimates import GOOD_STATUSES, STATUSES
from torchvol.fitting.standard_errors import KINDS
from torchvol.forecasting.options import (
    LONGEST_HORIZON,
    PATHS_FOR_TAILS,
    SHOCKS,
    ForecastOptions,
    Presentation,
    warn_of_unreliable_tails,
)
from torchvol.forecasting.paths import MOST_CELLS
from torchvol.forecasting.tails import tail_names
from torchvol.models.dcc.estimation import method_for
from torchvol.models.dcc.fitted import FittedDCC, PortfolioNotes
from torchvol.models.dcc.holdings import FEWEST_COMPLETE, Holdings, summed_covariance, weighted
from torchvol.models.dcc.recursion import unit_diagonal
from torchvol.storage.records import model_record
from torchvol.storage.saved_results import fit_identity, save_fit

if TYPE_CHECKING:
    from torchvol.report.view import View

# Beyond this many series, the joint likelihood takes too long to be worked out unasked.
_MOST_FOR_LOGLIK = 60
_RETURNS_TO_SIMULATE = 12_000_000
_MOST_PATHS = 150_000


class PortfolioFit(Estimation):
    """The margins' `Fit`, the correlations between them, and the risk of any portfolio of them.

    `weights` is a Series or dict by asset, or a table with a column for each portfolio. By default they are equal.
    A portfolio that holds an asset with no forecast gets NaN, and a warning that names the asset.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fit = tv.DCC().fit(returns)
        >>> fit.margins.status.tolist(), fit.status
        (['converged', 'converged'], 'converged')
    """

    def __init__(self, model: Any, margins: Fit, dcc: FittedDCC) -> None:
        self.model = model
        self.margins = margins
        self._dcc = dcc
        self._series = margins._panel.series
        self._explanations = PortfolioNotes(dcc, margins)

    @classmethod
    def _estimated(cls, model: Any, margins: Fit) -> "PortfolioFit":
        return cls(model, margins, FittedDCC.estimate(model._spec, margins._fitted))

    @classmethod
    def _at(cls, model: Any, margins: Fit, params: Tensor, status: int) -> "PortfolioFit":
        return cls(model, margins, FittedDCC.at(model._spec, margins._fitted, params, status))

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r} to {len(self._series)} series: {self.status}>"

    @property
    def params(self) -> pd.Series:
        """The estimates of `a`, `b`, and under t errors `nu`."""
        return pd.Series(self._dcc.params.cpu().numpy(), self.model.param_names, name="estimate", copy=True)

    @property
    def status(self) -> str:
        """The correlations' status: converged, boundary, max_iterations or failed. The margins have their own."""
        return STATUSES[self._dcc.status]

    @property
    def converged(self) -> bool:
        """Whether the status is converged or boundary."""
        return self.status in GOOD_STATUSES

    @property
    def method(self) -> str:
        """The likelihood that was maximized: "full" or "composite"."""
        return method_for(self._dcc.spec, self._dcc.window)

    @property
    def reasons(self) -> pd.Series:
        """Why each series has no forecast, or has no part in the estimates. Empty for the others."""
        return pd.Series(self._explanations.reasons, self._series, name="reason")

    @property
    def loglik(self) -> float:
        """The joint log-likelihood of the returns, whichever was maximized. For hundreds of series it takes seconds."""
        return self._dcc.loglik

    def std_errors(self, kind: Errors = "robust") -> pd.Series:
        """The standard errors of `params`. They take the margins and S as known, so they are somewhat too small.

        Args:
            kind: As in `Fit.std_errors`. A composite likelihood has only "robust" ones.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.std_errors().round(2).to_dict()
            {'a': 0.02, 'b': 0.04}
        """
        check_choice("kind", kind, KINDS if self.method == "full" else KINDS[:1])
        errors = self.params.rename("std error") * np.nan
        if self._dcc.is_usable and self._dcc.spec.held.keys() != set(errors.index):
            errors[:] = self._dcc.information.covariance(kind)[0].diagonal().sqrt().cpu().numpy()
        return errors

    def _row_of(self, at: object) -> int:
        """The number of the calendar's row with this date, or for None, of the row after the last."""
        dates = self.margins._panel.index[self._dcc.calendar]
        if at is None:
            return len(dates)
        if (row := int(rows_of(pd.Index([at]), dates, "the data")[0])) < 0:
            raise ValueError(
                f"no series has a return at {label(at)}; they run from {label(dates[0])} to {label(dates[-1])}"
            )
        return row

    def _spread(self, values: Tensor, axes: Sequence[int]) -> Tensor:
        """Widen these axes from the series that have correlations to all series, with NaN for the others."""
        for axis in axes:
            blank = values.new_full((*values.shape[:axis], len(self._series), *values.shape[axis + 1 :]), torch.nan)
            values = blank.index_copy(axis, self._dcc.window.members, values)
        return values

    def correlation(self, at: object = None) -> pd.DataFrame:
        """(series, series) for the row dated `at`, given the data before it. By default, for the next row.

        A series that failed, or is not trading then, is NaN.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.correlation("2020-03-17").round(2)
                   KO   JPM
            KO   1.00  0.74
            JPM  0.74  1.00
        """
        dcc = self._dcc
        row = self._row_of(at)
        if not dcc.is_usable:
            return pd.DataFrame(np.nan, self._series, self._series)
        q = dcc.next_q if at is None else dcc.path.before(row)
        matrix = self._spread(unit_diagonal(q), (0, 1)).cpu().numpy()
        return pd.DataFrame(np.where(np.outer(*[dcc.trading[row]] * 2), matrix, np.nan), self._series, self._series)

    def covariance_matrix(self, at: object = None, *, horizon: int = 1, **regressors: Data) -> pd.DataFrame:
        """(series, series), in the data's units squared. A series with no forecast is NaN.

        Args:
            at: The first row's date. The matrix is given the data before it. By default, the next row.
            horizon: It is that of the returns summed over so many rows. Any autocorrelation of the returns that the
                margins' means imply is left out.
            regressors: The margins' next ones, if they have any.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.DCC().fit(returns).covariance_matrix(horizon=10).round(1)
                   KO   JPM
            KO   13.1   7.3
            JPM   7.3  17.5
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        dcc = self._dcc
        row = self._row_of(at)
        if not dcc.is_usable:
            return pd.DataFrame(np.nan, self._series, self._series)
        if at is None:
            variances = self._assets(horizon, self.margins._future_rows(horizon, **regressors)).variance[:, 0]
        elif horizon == 1:
            variances = dcc.params.new_tensor(self._variances()[[row]])
        elif self._has_regressors:
            raise ValueError("with regressors, a past date has a horizon of 1 only")
        else:
            variances = dcc.variances_from(row, horizon)
        q = dcc.next_q if at is None else dcc.path.before(row)
        total = summed_covariance(q, dcc.path.target, dcc.law, variances[:, dcc.window.members])
        return pd.DataFrame(self._where_known(total[None], dcc.trading[[row]])[0], self._series, self._series)

    def covariance_matrices(self, start: object = None, end: object = None) -> pd.DataFrame:
        """The `covariance_matrix` of every date from `start` to `end`, both included. The rows are (date, series).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.DCC().fit(returns).covariance_matrices("2020-03-16", "2020-03-17").round(0)
                                 KO    JPM
            date       series
            2020-03-16 KO      13.0   23.0
                       JPM     23.0   77.0
            2020-03-17 KO      15.0   29.0
                       JPM     29.0  103.0
        """
        dcc = self._dcc
        dates = self.margins._panel.index[dcc.calendar]
        rows = pd.Series(range(len(dates)), in_time(dates)).loc[start:end].to_numpy()
        count = len(self._series)
        if not len(rows):
            raise ValueError(
                f"no date lies from {start} to {end}; they run from {label(dates[0])} to {label(dates[-1])}"
            )
        if len(rows) * count**2 > MOST_CELLS:
            raise ValueError(f"at most {max(1, MOST_CELLS // count**2):,} dates of {count:,} series fit in one table")
        matrices = np.full((len(rows), count, count), np.nan)
        if dcc.is_usable:
            path = replace(dcc.path, z=dcc.path.z[rows[0] : rows[-1] + 1])
            volatility = path.z.new_tensor(np.sqrt(self._variances()[rows]))[:, dcc.window.members]
            for first, q in path.blocks(dcc.path.before(int(rows[0]))):
                these = slice(first, first + len(q))
                block = unit_diagonal(q) * volatility[these, :, None] * volatility[these, None]
                matrices[these] = self._where_known(block, dcc.trading[rows[these]])
        index = pd.MultiIndex.from_product([dates[rows], self._series], names=["date", "series"])
        return pd.DataFrame(matrices.reshape(-1, count), index, self._series)

    @property
    def _has_regressors(self) -> bool:
        return bool(self.margins._panel.rows.keys() - {"y", "realized"})

    def _variances(self) -> np.ndarray:
        """(rows, N) on the rows that have a return. A closed asset's next return is forecast from the same data."""
        variance = self.margins.variance.bfill().to_numpy()[self._dcc.calendar]
        if self._has_regressors:
            return variance
        return np.where(np.isnan(variance), self._assets(1, Values()).variance[0, 0].cpu().numpy(), variance)

    def _where_known(self, matrices: Tensor, trading: np.ndarray) -> np.ndarray:
        """(rows, N, N) from those of the fitted series. Cash has zeros, and a series that is not trading NaN."""
        whole = self._spread(matrices, (1, 2)).cpu().numpy()
        is_cash = self._explanations.is_cash
        is_known = (~np.isnan(whole.diagonal(axis1=1, axis2=2)) | is_cash) & trading
        whole[:, is_cash[:, None] | is_cash] = 0.0
        return np.where(is_known[:, :, None] & is_known[:, None], whole, np.nan)

    def pair(self, first: object, second: object) -> pd.Series:
        """The correlation of the series `first` and `second` at each row, given the data before it.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.pair("KO", "JPM").loc["2020-03-17"].round(2).item()
            0.74
        """
        if unknown := [label(name) for name in (first, second) if name not in self._series]:
            raise ValueError(f"the fit has no series {unknown[0]}, only {list_some(self._series)}")
        dcc = self._dcc
        columns = [self._series.get_loc(name) for name in (first, second)]
        members = dcc.window.members.tolist()
        values = np.full(len(self.margins._panel.index), np.nan)
        if dcc.is_usable and set(columns) <= set(members):
            path = dcc.path
            chosen = dcc.window.members.new_tensor([members.index(column) for column in columns])
            target = path.among(chosen).target
            along = unit_diagonal(path.along(target, path.products(0, len(path.z), chosen), target)[1])[:, 0, 1]
            values[dcc.calendar] = np.where(dcc.trading[:-1, columns].all(-1), along.cpu().numpy(), np.nan)
        return pd.Series(values, self.margins._panel.index, name="correlation")

    def _assets(self, horizon: int, future: Values) -> Values:
        """Each series' next `mean` and `variance`, (horizon, 1, N). Cash has 0, and one with no forecast has NaN."""
        assets = self._dcc.correlations.margins.forecast(self._dcc.last_origin(future), ForecastOptions(horizon))
        is_out = assets.mean.new_tensor(self._explanations.has_no_forecast) > 0
        is_cash = assets.mean.new_tensor(self._explanations.is_cash) > 0
        return tree.map_leaves(lambda values: values.masked_fill(is_out, torch.nan).masked_fill(is_cash, 0.0), assets)

    def _weights(self, weights: Data, assets: Values) -> tuple[pd.DataFrame, Tensor]:
        """The weights as a table and as a tensor. It warns of the portfolios that can't be priced."""
        table = admit_weights(weights, self._series)
        for note in self._explanations.unpriced(table, assets.variance[:, 0].isnan().any(0).cpu().numpy()):
            warn(note, EstimationWarning)
        return table, assets.mean.new_tensor(table.to_numpy())

    def forecast(
        self,
        horizon: int = 1,
        levels: Sequence[float] = (),
        *,
        weights: Data = None,
        paths: int | None = None,
        seed: int | None = 0,
        shocks: Shocks = "model",
        total: bool = False,
        annualize: float | None = None,
        **regressors: Data,
    ) -> pd.DataFrame:
        """The table of `Fit.forecast`, whose `series` are portfolios. One step is exact.

        Args:
            weights: As the class says. A portfolio's return is the weighted sum of the returns, in their units.
            horizon, levels, paths, seed, shocks, total, annualize, regressors: As in `Fit.forecast`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.forecast(levels=[0.01], weights={"KO": 0.7, "JPM": 0.3})["var_0.01"].round(2).item()
            -2.23
        """
        options = ForecastOptions.checked(horizon, levels, paths, seed, shocks)
        presentation = Presentation(total, annualize)
        dcc = self._dcc
        if paths is None:
            # A shortfall from 10,000 paths is off by about 3%, and a few assets can afford many more.
            affordable = _RETURNS_TO_SIMULATE // (horizon * len(self._series))
            options = replace(options, paths=int(np.clip(affordable, PATHS_FOR_TAILS, _MOST_PATHS)))
        future = self.margins._future_rows(horizon, **regressors)
        assets = self._assets(horizon, future)
        table, exposures = self._weights(weights, assets)
        if dcc.is_usable:
            complete = int((~dcc.path.z.isnan().any(-1)).sum())
            warn_of_unreliable_tails(dcc.margins.model, options, complete)
            if options.levels and shocks == "empirical" and complete < FEWEST_COMPLETE:
                raise _too_few_complete_rows()
        forecasts = dcc.correlations.forecast(dcc.last_origin(future), assets, Holdings(table.to_numpy()), options)
        if not len(dcc.window.members):
            # There are no correlations at all, but a portfolio of cash alone needs none.
            forecasts = Values(dict.fromkeys(forecasts, weighted(assets.variance, exposures)))
        columns = {name: values[:, 0].T.cpu().numpy() for name, values in forecasts.items()}
        if options.levels and shocks == "model" and (thin := dcc.spec.thin_tails):
            warn(thin, EstimationWarning)
        origin = self.margins._panel.index[[self.margins._panel.last_row] * table.shape[1]]
        return presentation.of(forecast_table(table.columns, origin, columns))

    def risk_contributions(
        self, weights: Data = None, levels: Sequence[float] = (), **regressors: Data
    ) -> pd.DataFrame:
        """Each asset's part in the next row's risk: its weight times the risk's slope in that weight.

        Args:
            weights, levels, regressors: As in `forecast`.

        Returns:
            `volatility`, and `var_0.01` and `es_0.01` for each level, which add up to the portfolio's, and `share`,
            which adds up to 1. Rows are the series, or for a table of weights (portfolio, series).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.risk_contributions({"KO": 0.7, "JPM": 0.3}).round(2)
                    weight  volatility  share
            series
            KO         0.7        0.73   0.74
            JPM        0.3        0.26   0.26
        """
        if "horizon" in regressors:
            raise TypeError("risk_contributions are those at horizon 1; tv.risk gives them at any horizon")
        options = ForecastOptions.checked(1, levels, None, 0)
        assets = self._assets(1, self.margins._future_rows(1, **regressors))
        table, exposures = self._weights(weights, assets)
        mean, variance = assets.mean[0], assets.variance[0, 0]
        covariance = exposures.new_tensor(self.covariance_matrix(**regressors).fillna(0.0).to_numpy())
        parts = nan_where_nan(exposures * (covariance @ exposures), weighted(variance, exposures))
        columns = {"weight": exposures, "volatility": parts * parts.sum(0).rsqrt(), "share": parts / parts.sum(0)}
        for level in options.levels:
            units = self._dcc.law.unit_tail(level, self._dcc.margins.backend)
            for name, unit in zip(tail_names(level), units, strict=True):
                columns[name] = exposures * mean.nan_to_num().T + unit * columns["volatility"]
        rows = pd.MultiIndex.from_product([table.columns, self._series], names=["portfolio", "series"])
        result = pd.DataFrame({name: values.T.flatten().cpu().numpy() for name, values in columns.items()}, rows)
        return result if table.shape[1] > 1 or np.ndim(weights) == 2 else result.droplevel(0)

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        seed: int | None = None,
        *,
        weights: Data = None,
        shocks: Shocks = "model",
        what: Simulated = "returns",
        **regressors: Data,
    ) -> pd.DataFrame:
        """Joint scenarios in the data's units: rows are horizons, columns (series, path).

        Args:
            weights: With them, the series are portfolios.
            horizon, paths, seed, shocks, what, regressors: As in `Fit.simulate`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.simulate(10, paths=500, seed=0).shape
            (10, 1000)
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        check_choice("shocks", shocks, SHOCKS)
        check_choice("with weights, what", what if weights is not None else "returns", ("returns",))
        future = self.margins._future_rows(horizon, **regressors)
        assets = self._assets(horizon, future)
        names = self._series
        exposures = None
        if weights is not None:
            table, exposures = self._weights(weights, assets)
            names = table.columns
        check_count("paths", paths, 1, max(1, MOST_CELLS // (horizon * len(names))))
        drawn = assets.mean.new_full((horizon, len(names), paths), torch.nan)
        if self._dcc.is_usable:
            batch = self._dcc.at_last_origin(assets, future, ForecastOptions(horizon, shocks=shocks))
            if (scenarios := batch.scenarios(0)) is None or (shocks == "empirical" and scenarios.pool is None):
                raise _too_few_complete_rows()
            variance = assets.variance[0].T
            parts = (
                nan_where_nan(self._spread(part, (1,)).masked_fill(variance == 0, 0.0), variance)
                for part in scenarios.draw(paths, seed, what)
            )
            drawn = torch.cat([part if exposures is None else weighted(part.mT, exposures).mT for part in parts], -1)
        columns = pd.MultiIndex.from_product([names, range(paths)], names=["series", "path"])
        return pd.DataFrame(drawn.flatten(1).cpu().numpy(), pd.RangeIndex(1, horizon + 1, name="horizon"), columns)

    def update(self, data: Data, x: Data = None, variance_x: Data = None, **given: Data) -> "PortfolioFit":
        """A new fit with the same estimates and S, whose filters have run on through newly arrived rows.

        Args:
            data, x, variance_x, given: As in `Fit.update`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns.loc[:"2021"]).update(returns)
            >>> fit.forecast()["origin"][0]
            Timestamp('2022-12-28 00:00:00')
        """
        margins = self.margins.update(data, x, variance_x, **given)
        return self._at(self.model, margins, self._dcc.params, self._dcc.status)

    def plot(self, kind: str | None = None, series: object = None, *, weights: Data = None) -> Any:
        """A Matplotlib figure.

        Args:
            kind: The "correlations", their "average" over time, or the "contributions" to risk.
            series: With one, the figure is that of its margin's `plot`.
            weights: For the contributions.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.plot("average").axes[0].get_ylabel()
            'mean correlation'
        """
        if series is not None:
            return self.margins.plot(kind, series)
        if not self._dcc.is_usable:
            raise ValueError(f"there is nothing to plot: {self._notes()[0]}")
        return self._view().plot(kind, weights)

    def report(
        self, path: str | os.PathLike[str], *, series: object = None, weights: Data = None, levels: Sequence[float] = ()
    ) -> Path:
        """Write a report to `path` that leads with the value at risk of `weights` at `levels`, and draws `series`.

        By default the weights are equal, and the level is 1%.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.report("dcc.html", weights={"KO": 0.7, "JPM": 0.3}).name
            'dcc.html'
        """
        return self._report(path, series, weights=weights, levels=ForecastOptions.checked(1, levels, None, 0).levels)

    def _save(self, folder: Path, identity: dict[str, object] | None) -> None:
        """The margins are saved as any fit is, and the correlations' estimates go into the manifest."""
        dcc = self._dcc
        params = dcc.params.tolist() if dcc.params.isfinite().all() else None
        record = {"correlations": model_record(self.model) | {"params": params, "status": STATUSES[dcc.status]}}
        save_fit(dcc.margins, folder, identity or fit_identity(dcc.margins) | record, "portfolio", record)

    def _notes(self) -> list[str]:
        return self._explanations.notes

    def _overview(self) -> Summary:
        return self.summary()

    def _view(self) -> "View":
        from torchvol.models.dcc.report import PortfolioView

        return PortfolioView(self)

    @property
    def _period(self) -> str:
        return self.margins._period

    @property
    def _has_estimates(self) -> bool:
        return self.converged

    def summary(self, kind: Errors = "robust") -> Summary:
        """The correlations' estimates and standard errors of this `kind`. `margins.summary()` has the margins'.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.DCC().fit(returns)
            >>> fit.summary().splitlines()[0]
            'DCC()'
        """
        dcc = self._dcc
        errors = self.std_errors(kind)
        table = pd.DataFrame(
            {"estimate": self.params, f"std error ({kind})": errors, "t": (self.params / errors).round(2)}
        )
        facts = {"status": self.status, "likelihood": self.method, "nobs": f"{len(dcc.calendar):,}"}
        facts["margins converged"] = f"{len(dcc.window.members):,} of {len(self._series):,}"
        facts |= {"loglik": f"{self.loglik:.3f}"} if len(self._series) <= _MOST_FOR_LOGLIK else {}
        notes = [f"Note: {note}." for note in (*self._notes(), *self._explanations.remarks)]
        return Summary.of(repr(self.model), "   ".join(map(" ".join, facts.items())), "", table, "", *notes)


def _too_few_complete_rows() -> ValueError:
    return ValueError(f"{argument('shocks', 'empirical')} needs more dates on which every series has a return")
