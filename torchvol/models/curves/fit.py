"""The result of a term-structure model."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchvol.base.fit import Fit
from torchvol.core import Values, nan_where_nan
from torchvol.data import Data
from torchvol.data.maturities import check_maturities
from torchvol.engine import tree
from torchvol.errors import check_choice, check_count
from torchvol.forecasting.options import LONGEST_HORIZON
from torchvol.models.curves import kalman
from torchvol.models.curves.recursion import YieldRecursion, numpy_generator, simulate_curves

if TYPE_CHECKING:
    from torchvol.report.view import View

Stage = Literal["filtered", "smoothed"]


class YieldFit(Fit):
    """A `Fit` with a row for each panel. Yields and rates are in the data's units.

    Tables over time have a column for each maturity or factor, under the panel's name in a batch.

    Example:
        >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
        >>> fit = tv.Vasicek(2).fit(yields)
        >>> fit.residuals.shape
        (254, 4)
    """

    @property
    def _curves(self) -> YieldRecursion:
        return self._dynamics.recursion

    @property
    def _p(self) -> Values:
        return self.model.named(self._fitted.estimates.params)

    def _over_time(self, values: Tensor, inner: pd.Index | None = None) -> pd.DataFrame:
        if values.ndim == 2:
            return super()._over_time(values)
        table = super()._over_time(values, self._panel.maturities if inner is None else inner)
        return table if self._panel.is_batch else table.droplevel(0, axis=1)

    @property
    def nobs(self) -> pd.Series:
        """The dates of each panel that have a yield."""
        return self._by_series((~self._panel.rows.y.isnan()).any(-1).sum(0), "nobs")

    def _state(self, kind: str) -> Values:
        check_choice("kind", kind, get_args(Stage))
        return self._smoothed if kind == "smoothed" else self._stage("filtered")

    def _stage(self, name: str) -> Values:
        return Values({part: self._fitted.filtered[f"{name}_{part}"] for part in ("mean", "covariance")})

    @functools.cached_property
    def _smoothed(self) -> Values:
        fitted = self._fitted
        c = fitted.state_and_constants[1]
        windows = fitted.likelihood.sample.windows
        if not windows.steps:
            return self._stage("filtered")
        smoothed = kalman.smooth(self._stage("filtered"), self._stage("next"), c, windows, fitted.backend)
        return Values(smoothed, mean=smoothed.mean.clamp(min=0)) if self._curves.factors.nonnegative else smoothed

    def factors(self, kind: Stage = "filtered") -> pd.DataFrame:
        """(time, factor). `kind` is "filtered", given the data up to each date, or "smoothed", given all.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.factors("smoothed").columns.tolist()
            [1, 2]
        """
        numbers = pd.RangeIndex(1, self.model.factors + 1, name="factor")
        return self._over_time(self._curves.grid.per_unit * self._state(kind).mean, numbers)

    def factor_covariances(self, kind: Stage = "filtered") -> pd.DataFrame:
        """The covariance of the errors of `factors` of this `kind`, with a column for each pair of factors.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> tv.Vasicek(2).fit(yields).factor_covariances().columns.tolist()
            ['1, 1', '1, 2', '2, 1', '2, 2']
        """
        numbers = range(1, self.model.factors + 1)
        pairs = pd.Index([f"{one}, {other}" for one in numbers for other in numbers], name="factors")
        return self._over_time(self._curves.grid.per_unit**2 * self._state(kind).covariance.flatten(-2), pairs)

    def _simulated_like(self, column: int, draws: int, seed: int) -> Values:
        """From the stationary law, with the gaps that the data have."""
        observed = self._panel.rows.y[: int(self._fitted.fitted_lengths[column]), column, None]
        panels = self.model.simulate(self.params.iloc[column], len(observed), draws, seed)
        return Values(y=nan_where_nan(observed.new_tensor(np.stack(panels, 1)), observed))

    def short_rate(self, kind: Stage = "filtered") -> pd.DataFrame:
        """(time, panel): the instantaneous rate, in the data's units. `kind` is as in `factors`.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.short_rate().iloc[-1].round(1).item()
            5.8
        """
        intercept, loadings = self._curves.factors.short_rate(self._curves.space.grouped(self._p))
        return self._over_time(self._curves.grid.per_unit * (intercept + self._state(kind).mean @ loadings))

    def _curve_terms(self, maturities: Sequence[float] | None) -> tuple[Values, pd.Index]:
        years = self._curves.grid.tau if maturities is None else check_maturities(np.atleast_1d(maturities).tolist())
        labels = self._panel.maturities if maturities is None else pd.Index(years, name="maturity")
        return self._curves.curve_terms(self._p, years, self._fitted.backend), labels

    def _yields(self, c: Values, kind: str) -> Tensor:
        state = self._state(kind)
        return kalman.observe(state.mean, state.covariance, c)[0]

    def curve(self, maturities: Sequence[float] | None = None, kind: Stage = "filtered") -> pd.DataFrame:
        """The model's zero yields at each date, in the data's units.

        Args:
            maturities: Any, in years. By default those of the data, which gives the fitted yields.
            kind: As in `factors`.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.curve([2, 7]).iloc[-1].round(1).tolist()
            [7.1, 7.8]
        """
        c, labels = self._curve_terms(maturities)
        return self._over_time(self._yields(c, kind), labels)

    def bond_prices(self, maturities: Sequence[float] | None = None, kind: Stage = "filtered") -> pd.DataFrame:
        """The price at each date of a zero bond that pays 1. `maturities` and `kind` are as in `curve`.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.bond_prices([2, 7]).iloc[-1].round(2).tolist()
            [0.87, 0.58]
        """
        c, labels = self._curve_terms(maturities)
        years = c.intercept.new_tensor(self._curves.grid.tau if maturities is None else labels.tolist())
        return self._over_time(torch.exp(-years * self._yields(c, kind) / self._curves.grid.per_unit), labels)

    def errors_by_maturity(self) -> pd.DataFrame:
        """The mean, root mean square and mean size of the yields less the fitted ones, in the data's units.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.errors_by_maturity()["rmse"].round(2).tolist()
            [0.18, 0.24, 0.13, 0.13]
        """
        observed = self._over_time(self._panel.rows.y[: len(self._fitted.filtered.loglik)])
        errors = observed - self.curve()
        return pd.DataFrame(
            {"mean_error": errors.mean(), "rmse": np.sqrt((errors**2).mean()), "mae": errors.abs().mean()}
        )

    @property
    def feller(self) -> pd.DataFrame:
        """(panel, factor): whether 2κθ > σ², so that a CIR factor never reaches zero."""
        holds = self._curves.factors.meets_feller(self._curves.space.grouped(self._p)).cpu().numpy()
        return pd.DataFrame(holds, self._panel.series, pd.RangeIndex(1, self.model.factors + 1, name="factor"))

    def forecast(  # type: ignore[override]
        self, horizon: int = 1, *, maturities: Sequence[float] | None = None, coverage: float = 0.95
    ) -> pd.DataFrame:
        """Forecast the curve from the last date.

        Args:
            horizon: Steps ahead.
            maturities: In years. By default those of the data, whose variance then includes the measurement noise.
            coverage: Of the normal interval.

        Returns:
            Rows of `series` (the maturity), `origin, horizon, mean, variance, lower, upper`, in the data's units. A
            batch has a `panel` column too.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.forecast(12, maturities=[10]).iloc[-1][["lower", "upper"]].astype(float).round(1).tolist()
            [5.5, 10.4]
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        if not 0 < coverage < 1:
            raise ValueError(f"coverage must be between 0 and 1, not {coverage!r}")
        fitted = self._fitted
        state, c = fitted.state_and_constants
        terms, labels = self._curve_terms(maturities)
        ahead = kalman.project(state, c, fitted.future(horizon, Values()).windows, fitted.backend)
        moments = torch.stack(kalman.observe(ahead.mean, ahead.covariance, terms))
        moments[1] += kalman.noise_variances(c) if maturities is None else 0.0
        moments[:, :, ~fitted.estimates.usable] = torch.nan
        mean, variance = moments.permute(0, 2, 3, 1).flatten(1).cpu().numpy()
        lane, maturity, step = np.indices((len(self._panel.series), len(labels), horizon)).reshape(3, -1)
        margin = special.ndtri(0.5 + coverage / 2) * np.sqrt(variance)
        panel = {"panel": self._panel.series[lane]} if self._panel.is_batch else {}
        place = {"series": labels[maturity], "origin": self._panel.last_dates()[lane], "horizon": step + 1}
        return pd.DataFrame(
            panel | place | {"mean": mean, "variance": variance, "lower": mean - margin, "upper": mean + margin}
        )

    def simulate(self, horizon: int, paths: int = 1000, seed: int | None = None) -> pd.DataFrame:  # type: ignore[override]
        """So many `paths` of curves that go on for `horizon` steps from the last date. `seed` repeats them.

        The rows are (path, horizon), and the columns those of `curve`.

        Example:
            >>> yields = tv.datasets.load("yields").loc["1970":, [0.25, 1, 5, 10]]
            >>> fit = tv.Vasicek(2).fit(yields)
            >>> fit.simulate(12, paths=100, seed=0).shape
            (1200, 4)
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        generator = numpy_generator(seed)
        filtered = tree.map_leaves(Tensor.cpu, self._stage("filtered"))
        tables: dict[Any, Data] = {}
        for lane, (name, length) in enumerate(zip(self._panel.series, self._panel.lengths.tolist(), strict=True)):
            curves = np.full((1, 1, len(self._curves.grid.tau)), np.nan)
            if self._fitted.estimates.usable[lane]:
                p = self.model.named(self._fitted.estimates.params[lane, None].cpu())
                curves = simulate_curves(
                    self._dynamics, p, tree.take(filtered, (length - 1, lane)), horizon, paths, generator
                )
            rows = pd.MultiIndex.from_product([range(paths), range(1, horizon + 1)], names=["path", "horizon"])
            values = np.broadcast_to(curves, (paths, horizon, curves.shape[2])).reshape(len(rows), -1)
            tables[name] = pd.DataFrame(values, rows, self._panel.maturities, copy=True)
        return pd.concat(tables, axis=1, names=["series"]) if self._panel.is_batch else tables[0]

    def _view(self) -> "View":
        from torchvol.models.curves.report import YieldView

        return YieldView(self)
