"""The result of fitting a model to a panel."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.base import long_run
from torchvol.base.result import SeriesEstimation, Summary, summarize_fit
from torchvol.choices import Errors, Shocks, Simulated
from torchvol.core import SeriesRecursion, Values
from torchvol.data import Data, admit_more, label
from torchvol.data.regressors import REGRESSORS, after_origin, on_new_rows
from torchvol.errors import EstimationWarning, check_choice, check_count, list_some, warn
from torchvol.evaluation.bootstrap import refitted, simulated_like
from torchvol.evaluation.descriptive import density_test, describe, sign_bias
from torchvol.fitting.binding import bind_admitted
from torchvol.fitting.estimates import GOOD_STATUSES, status_names
from torchvol.fitting.standard_errors import KINDS
from torchvol.forecasting.options import (
    LONGEST_HORIZON,
    SHOCKS,
    ForecastOptions,
    Presentation,
    warn_of_unreliable_tails,
)
from torchvol.forecasting.paths import simulate_data
from torchvol.jobs.family import Origins
from torchvol.jobs.fitted import Fitted
from torchvol.jobs.series import FiltersAtOrigins
from torchvol.optim.solution import Status
from torchvol.storage.saved_results import save_fit

if TYPE_CHECKING:
    from torchvol.report.view import View


def forecast_table(series: pd.Index, origins: pd.Index, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The table of forecasts, with a row for each series and step, from (series, horizon) columns."""
    lane, step = np.indices(columns["mean"].shape).reshape(2, -1)
    labels = {"series": series[lane], "origin": origins[lane], "horizon": step + 1}
    if series.names == ["series", "draw"]:
        labels = dict(series[lane].to_frame(index=False)) | {"origin": origins[lane], "horizon": step + 1}
    return pd.DataFrame(labels | {name: values.ravel() for name, values in columns.items()})


class Fit(SeriesEstimation):
    """Estimates and what follows from them, with one row for each series, in the data's units.

    A model's `fit` and `fix` give one, and so does `tv.load`.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> fit = tv.GARCH().fit(returns)
        >>> fit.half_life.round(0).to_dict()
        {'KO': 11.0, 'JPM': 18.0}
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._panel = fitted.panel
        self._dynamics = fitted.model

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.status.value_counts().items())
        return f"<Fit of {self.model!r} to {len(self._panel.series)} series: {counts}>"

    def _by_series(self, values: Tensor | np.ndarray, name: str) -> pd.Series:
        array = values.cpu().numpy() if isinstance(values, Tensor) else values
        return pd.Series(array, self._panel.series, name=name, copy=True)

    def _by_parameter(self, values: Tensor) -> pd.DataFrame:
        return pd.DataFrame(values.cpu().numpy(), self._panel.series, self.model.param_names, copy=True)

    def _over_time(self, values: Tensor, inner: pd.Index | None = None) -> pd.DataFrame:
        return self._panel.frame(values, self._dynamics.recursion.lags, inner)

    @property
    def model(self) -> Any:
        """The model, with what it learnt from the data's labels."""
        return self._dynamics.source

    @property
    def params(self) -> pd.DataFrame:
        """(series, parameter), in the data's units. NaN where a series could not be fitted."""
        return self._by_parameter(self._fitted.estimates.params)

    @property
    def status(self) -> pd.Series:
        """One of converged, boundary, max_iterations, failed, too_short and constant."""
        return self._by_series(status_names(self._fitted.estimates.status), "status")

    @property
    def reasons(self) -> pd.Series:
        """Why a fit failed, or which parameters are on a bound, in plain sentences. Empty where it converged."""
        return pd.Series(self._fitted.reasons, self._panel.series, name="reason")

    @property
    def iterations(self) -> pd.Series:
        """How many the winning start took."""
        return self._by_series(self._fitted.estimates.iterations, "iterations")

    @property
    def starts_at_best(self) -> pd.Series:
        """How many starts ended within 0.01 of the winner. If only one did, try more starts."""
        return self._by_series(self._fitted.estimates.starts_at_best, "starts_at_best")

    @property
    def loglik(self) -> pd.Series:
        """The log-likelihood of each series, without any prior."""
        return self._by_series(self._fitted.loglik, "loglik")

    @property
    def nobs(self) -> pd.Series:
        """The observations of each series, less those that the mean is conditional on."""
        return self._by_series((self._panel.lengths - self._dynamics.recursion.lags).clamp(min=0), "nobs")

    @property
    def _free_parameters(self) -> pd.Series:
        """A series that shares its estimates is charged for its part of them, and for its own scale."""
        count = self._by_series((~self._fitted.not_estimated).sum(-1), "parameters")
        return count / max(1, self.converged.sum()) + 1 if self._dynamics.plan.is_shared else count

    def _criteria(self, loglik: pd.Series) -> list[pd.Series]:
        charges = {"aic": 2, "bic": np.log(self.nobs.clip(lower=1))}
        return [(self._free_parameters * charge - 2 * loglik).rename(name) for name, charge in charges.items()]

    @property
    def aic(self) -> pd.Series:
        """Akaike's criterion: 2 for each estimated parameter, less twice the log-likelihood. Lower is better."""
        return self._criteria(self.loglik)[0]

    @property
    def bic(self) -> pd.Series:
        """Schwarz's criterion: ln nobs for each estimated parameter, less twice the log-likelihood."""
        return self._criteria(self.loglik)[1]

    @property
    def persistence(self) -> pd.Series:
        """The share of a shock to the variance that is left a row later: alpha + beta in GARCH."""
        return self._by_series(long_run.persistence(self._fitted), "persistence")

    @property
    def half_life(self) -> pd.Series:
        """The rows in which such a shock halves, ln ½ / ln |persistence|. Infinite from a persistence of 1."""
        size = long_run.persistence(self._fitted).abs()
        return self._by_series(torch.where(size > 1 - 1e-12, torch.inf, np.log(0.5) / size.log()), "half_life")

    @property
    def long_run_volatility(self) -> pd.Series:
        """The root of the stationary variance, for one row and in the data's units. NaN if there is none."""
        return self._by_series(self._long_run_variance.sqrt(), "long_run_volatility")

    @functools.cached_property
    def _long_run_variance(self) -> Tensor:
        return long_run.long_run_variance(self._fitted)

    @property
    def variance(self) -> pd.DataFrame:
        """The conditional variance of each observation, given the data before it."""
        return self._over_time(self._fitted.filtered.variance)

    @property
    def residuals(self) -> pd.DataFrame:
        """(time, series): each observation less its conditional mean."""
        return self._over_time(self._fitted.filtered.residual)

    @property
    def standardized_residuals(self) -> pd.DataFrame:
        """(time, series): the residuals over their conditional standard deviations."""
        return self.residuals / np.sqrt(self.variance)

    def probabilities(self, kind: Literal["smoothed", "filtered", "predicted"] = "smoothed") -> pd.DataFrame:
        """Regime probabilities over time, with columns (series, regime).

        Args:
            kind: "predicted" ones use the data before each row, "filtered" ones include it, and "smoothed" use all.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.MarkovSwitching().fit(returns).probabilities().loc["2020-03-16", "KO"].round(2).tolist()
            [0.0, 1.0]
        """
        check_choice("kind", kind, ("smoothed", "filtered", "predicted"))
        values = self._probabilities(kind)
        return self._over_time(values, pd.RangeIndex(1, values.shape[-1] + 1, name="regime"))

    def _probabilities(self, kind: str) -> Tensor:
        return torch.where(self._fitted.filtered.loglik.isnan(), torch.nan, 1.0).double()[..., None]

    def std_errors(self, kind: Errors = "robust") -> pd.DataFrame:
        """(series, parameter), in the units of `params`. One that doesn't exist is NaN, and a warning says why.

        Args:
            kind: "robust" is the sandwich, "hessian" the inverse Hessian, and "opg" from the scores' outer product.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.std_errors().round(2)
                   mu  omega  alpha  beta
            KO   0.04   0.06   0.03  0.06
            JPM  0.05   0.05   0.04  0.04
        """
        errors, reasons = self._std_errors(kind)
        for reason in reasons:
            warn(reason, EstimationWarning)
        return errors

    def covariance(self, kind: Errors = "robust") -> pd.DataFrame:
        """The covariance of the estimates, with rows (series, parameter). `kind` is as in `std_errors`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.covariance().loc["KO"].shape
            (4, 4)
        """
        check_choice("kind", kind, KINDS)
        names = self.model.param_names
        rows = pd.MultiIndex.from_product([self._panel.series, names], names=["series", "parameter"])
        return pd.DataFrame(self._covariance(kind).flatten(0, 1).cpu().numpy(), rows, names)

    def _covariance(self, kind: str) -> Tensor:
        estimates = self._fitted.estimates
        if not len(self._dynamics.space) or not estimates.usable.any():
            return estimates.params[:, None] * estimates.params[:, :, None] * torch.nan
        has_none = ~estimates.usable[:, None] | self._derived
        return self._fitted.information.covariance(kind).masked_fill(has_none[:, None] | has_none[..., None], torch.nan)

    @property
    def _derived(self) -> Tensor:
        """(P,) the parameters that follow from the others and from a sample moment, whose error is not known."""
        space = self._dynamics.space
        return space.mask(space.derived, self._fitted.estimates.params)

    def _std_errors(self, kind: str) -> tuple[pd.DataFrame, list[str]]:
        check_choice("kind", kind, KINDS)
        errors = self._covariance(kind).diagonal(dim1=1, dim2=2).sqrt()
        missing = errors.isnan() & self._fitted.estimates.usable[:, None] & ~self._fitted.not_estimated & ~self._derived
        reasons = []
        if missing.any():
            on_bound = self._fitted.information.on_bound
            matrix = "outer product of the scores" if kind == "opg" else "Hessian"
            flat = f"the {matrix} can't be inverted in that direction"
            for cells, reason in (
                (missing & on_bound, "the estimate is on a bound"),
                (missing & ~on_bound, flat),
            ):
                places = [
                    f"{self.model.param_names[j]} of {label(self._panel.series[i])}"
                    for i, j in cells.nonzero().tolist()
                ]
                if places:
                    reasons.append(f"no standard error for {list_some(places)}: {reason}")
        return self._by_parameter(errors), reasons

    def forecast(
        self,
        horizon: int = 1,
        levels: Sequence[float] = (),
        *,
        x: Data = None,
        variance_x: Data = None,
        transition_x: Data = None,
        paths: int | None = None,
        seed: int | None = 0,
        shocks: Shocks = "model",
        total: bool = False,
        annualize: float | None = None,
    ) -> pd.DataFrame:
        """Forecast from the end of each series.

        Args:
            horizon: Steps ahead. `mean` and `variance` are those of that one observation.
            levels: Adds `var_0.01`, `es_0.01`, ...: the quantile of the returns summed from the origin,
                and the mean below it. A loss is negative.
            x, variance_x, transition_x: The next `horizon` rows of the regressors, if the fit had any.
            paths, seed: For forecasts that have to be simulated.
            shocks: "empirical" draws the standardized residuals seen so far, in place of the model's density.
            total: `mean` and `variance` are then sums from the origin to the horizon.
            annualize: The rows in a year, such as 252. It adds `volatility`, the root of that many times the
                variance of a row, or with `total` of the mean variance up to the horizon.

        Returns:
            Rows of `series, origin, horizon, mean, variance`, in the data's units and their square.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.forecast(levels=[0.01]).set_index("series")[["variance", "var_0.01"]].round(2)
                    variance  var_0.01
            series
            KO          1.20     -2.48
            JPM         1.38     -2.64
        """
        options = ForecastOptions.checked(horizon, levels, paths, seed, shocks)
        presentation = Presentation(total, annualize)
        rows = self._future_rows(horizon, x=x, variance_x=variance_x, transition_x=transition_x)
        if options.levels:
            self._warn_of_tails(options)
        columns = self._fitted.forecast(options, rows)
        has_failed = (columns.pop("status") == Status.FAILED).any(1)
        if (is_withheld := has_failed & self._fitted.estimates.usable.cpu().numpy()).any():
            names = [label(name) for name in self._panel.series[is_withheld]]
            warn(
                f"forecasts for {list_some(names)} are NaN, because the model's were absurd beside the data",
                EstimationWarning,
            )
        return presentation.of(forecast_table(self._panel.series, self._panel.last_dates(), columns))

    def _warn_of_tails(self, options: ForecastOptions) -> None:
        counts = self.nobs[self.converged]
        warn_of_unreliable_tails(self._dynamics, options, int(counts.min()) if len(counts) else 0)

    def _future_rows(self, horizon: int, /, **tables: Data) -> Values:
        if unknown := tables.keys() - set(REGRESSORS):
            raise TypeError(f"there is no argument {min(unknown)!r}")
        panel = self._panel
        seen = self._panel.index[: self._panel.last_row + 1]
        given = {name: after_origin(tables.get(name), name, seen, horizon) for name in REGRESSORS}
        rows = on_new_rows(self.model._needs, panel.series, horizon, **given)
        return Values(
            {n: panel.rows.y.new_tensor(array).expand(-1, len(panel.series), -1) for n, array in rows.items()}
        )

    def simulate(
        self,
        horizon: int,
        paths: int = 1000,
        seed: int | None = None,
        *,
        x: Data = None,
        variance_x: Data = None,
        transition_x: Data = None,
        shocks: Shocks = "model",
        what: Simulated = "returns",
    ) -> pd.DataFrame:
        """Scenarios that go on from the end of each series.

        Args:
            horizon, paths: The steps of each scenario, and how many there are.
            seed: None takes a fresh one.
            x, variance_x, transition_x, shocks: As in `forecast`.
            what: With one seed, "variance" gives the variance along the same paths, "regime" the regime from 1, and
                "realized" the realized variance of a model that takes one.

        Returns:
            A row for each horizon and columns (series, path), in the data's units.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.simulate(10, paths=500, seed=0)["KO"].shape
            (10, 500)
        """
        self.model._check_has_recursion("simulate")
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        rows = self._future_rows(horizon, x=x, variance_x=variance_x, transition_x=transition_x)
        check_choice("shocks", shocks, SHOCKS)
        filters = FiltersAtOrigins(self._fitted.fits, Origins.at_ends(len(self._panel.series), rows))
        residuals = filters.empirical_shocks(shocks)
        source = None if residuals is None else residuals.shocks
        drawn = simulate_data(self._dynamics, *filters.states(), filters.future(horizon), paths, seed, what, source)
        drawn[:, ~self._fitted.estimates.usable] = torch.nan
        columns = pd.MultiIndex.from_product([self._panel.series, range(paths)], names=["series", "path"])
        return pd.DataFrame(drawn.flatten(1).cpu().numpy(), pd.RangeIndex(1, horizon + 1, name="horizon"), columns)

    def update(
        self, data: Data, x: Data = None, variance_x: Data = None, *, realized: Data = None, transition_x: Data = None
    ) -> Self:
        """A new fit with the same estimates, whose filter has run on through newly arrived rows.

        Args:
            data: The new rows. Labelled data may include rows that the fit has seen, as long as they are unchanged.
            x, variance_x, realized, transition_x: As in `fit`, with a row for each row of `data`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns.loc[:"2021"]).update(returns)
            >>> fit.forecast()["origin"][0]
            Timestamp('2022-12-28 00:00:00')
        """
        fitted = self._fitted
        given = {"x": x, "variance_x": variance_x, "transition_x": transition_x, "realized": realized}
        admitted = admit_more(self.model._needs, self._panel.unpacked(), data, **given)
        model, panel = bind_admitted(self.model, admitted, self._panel.lengths.device)
        return self._updated(dataclasses.replace(fitted, model=model, panel=panel, before_update=fitted.fitted_lengths))

    def _updated(self, fitted: Fitted) -> Self:
        return type(self)(fitted)

    def diagnostics(self, lags: int | Sequence[int] = (1, 5, 15)) -> pd.DataFrame:
        """`tv.describe` of the standardized residuals at these `lags`, and two more tests. A good model passes them.

        `sign_bias` is Engle and Ng's joint test that a shock's sign and size say nothing more of the next square.
        `density` is Pearson's test that the fitted law's probability transforms are uniform.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> fit = tv.GARCH().fit(returns)
            >>> fit.diagnostics(5)["ljung_box_squares_5_p"].round(2).tolist()
            [0.99, 0.99]
        """
        table = describe(self.standardized_residuals, lags)
        return table if self.model.takes == "yields" else pd.concat([table, self._residual_tests], axis=1)

    @functools.cached_property
    def _residual_tests(self) -> pd.DataFrame:
        return pd.concat([sign_bias(self.residuals, self.variance), density_test(self._fitted)], axis=1)

    def news_impact(self, shocks: Sequence[float] | None = None) -> pd.DataFrame:
        """The next variance against today's shock, on a day whose variance is the long-run one.

        A model without a long-run variance starts from its mean variance in the sample.

        Args:
            shocks: Residuals in the data's units. By default, 101 of them within five typical standard deviations.

        Returns:
            A table (shock, series), in the data's units squared.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.GJR().fit(returns).news_impact([-3, 0, 3])["JPM"].round(1).tolist()
            [6.2, 4.2, 4.6]
        """
        if not isinstance(self._dynamics.recursion, SeriesRecursion) or self._dynamics.plan.is_solved:
            raise TypeError(f"{self.model!r} has no news impact curve, since no one shock moves its variance")
        in_sample = self._long_run_variance.new_tensor(self.variance.mean().to_numpy())
        variance = torch.where(self._long_run_variance.isnan(), in_sample, self._long_run_variance)
        if shocks is None:
            shocks = (np.linspace(-5, 5, 101) * float(variance.nanmedian().nan_to_num(1.0).sqrt())).tolist()
        index = pd.Index(np.ravel(shocks), float, name="shock")
        if index.empty or not np.isfinite(index).all():
            raise ValueError(f"shocks must be finite numbers, not {shocks!r}")
        curves = long_run.news_impact(self._fitted, variance, variance.new_tensor(index.to_numpy()))
        return pd.DataFrame(curves.masked_fill(variance.isnan(), torch.nan).cpu().numpy(), index, self._panel.series)

    def bootstrap(self, draws: int = 999, seed: int | None = 0, *, progress: bool | None = None) -> Self:
        """The parametric bootstrap: each series is simulated from its fit, and the model is fitted to every draw.

        Args:
            draws: For each series. Any that can't be refitted have NaN parameters, and a warning counts them.
            seed: None takes a fresh one.
            progress: As in `Model.fit`.

        Returns:
            A fit with a series for each (series, draw), whose parameters are run over the observed data. Quantiles
            of its `params` and of its `forecast` are intervals.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> draws = tv.GARCH().fit(returns).bootstrap(199)
            >>> draws.params.loc["JPM", "beta"].quantile([0.05, 0.95]).round(1).tolist()
            [0.7, 0.9]
        """
        return type(self)(refitted(self._fitted, self._simulated_like, draws, seed, progress))

    def _simulated_like(self, column: int, draws: int, seed: int) -> Values:
        return simulated_like(self._fitted, column, draws, seed)

    def _save(self, folder: Path, identity: dict[str, object] | None) -> None:
        save_fit(self._fitted, folder, identity)

    def _trouble(self) -> str:
        """A line that names the series that did not converge, or an empty one."""
        if int(self._fitted.estimates.status.max()) < len(GOOD_STATUSES):
            return ""
        reasons = self.reasons[~self.converged]
        return f"{self._unconverged({})}. {label(reasons.index[0])}: {reasons.iloc[0].removesuffix('.')}"

    def _notes(self) -> list[str]:
        """The trouble, and what the model has to say of its estimates."""
        fitted = self._fitted
        notes = [self._trouble()]
        if self._dynamics.plan.remarks and fitted.estimated:
            applies = fitted.in_sample.remarked(fitted.estimates.params) & fitted.estimates.usable[:, None]
            for remark, lanes in zip(self._dynamics.plan.remarks, applies.T.cpu().numpy(), strict=True):
                names = list_some([label(name) for name in self._panel.series[lanes]])
                if lanes.any():
                    notes.append(f"{names}: {remark.text}" if len(lanes) > 1 else remark.text)
        return list(filter(None, notes))

    def _overview(self) -> Summary:
        """Standard errors of a large batch take too long to be worked out unasked."""
        if len(self._panel.series) <= 60:
            return self.summary()
        table = self.params.join([self.status, self.loglik])
        return Summary.of(repr(self)[1:-1], table, *self._notes(), digits=4, most_rows=20)

    def _view(self) -> "View":
        from torchvol.report.fit_view import FitView

        return FitView(self)

    @property
    def _has_estimates(self) -> bool:
        return bool(self.converged.any())

    def summary(self, kind: Errors = "robust") -> Summary:
        """Estimates, standard errors of this `kind`, and fit statistics, as text that a notebook shows as tables.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> tv.GARCH().fit(returns["KO"]).summary().splitlines()[0]
            'GARCH() on KO'
        """
        errors, reasons = self._std_errors(kind)
        statistics = pd.concat([self.status, self.nobs, self.loglik, self.aic, self.bic], axis=1)
        if len(statistics) == 1:
            statistics = statistics.join([self.persistence, self.half_life, self.long_run_volatility])
        notes = [*self._notes(), *reasons]
        if len(statistics) == 1 and self.status.iloc[0] == "boundary":
            sentences = self.reasons.iloc[0].removesuffix(".").split(". ")
            notes = [*(sentence for sentence in sentences if not any(sentence in note for note in notes)), *notes]
        if self.model._needs.realized:
            notes.append(f"the likelihood is that of {self._dynamics.recursion.likelihood_of}")
        notes += [f"{name} was held" for name in self._dynamics.space.held]
        notes += [f"{name} was set by variance targeting" for name in self._dynamics.space.derived]
        if not self._fitted.estimated:
            notes.append("the parameters were given, not estimated")
        return summarize_fit(repr(self.model), self.params, errors, statistics, kind, notes, self._period)
