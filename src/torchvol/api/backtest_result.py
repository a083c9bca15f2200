"""The result of a backtest, and the questions it can answer."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.presentation import Presentable
from torchvol.data.frames import Data, label
from torchvol.errors import list_some
from torchvol.estimation.estimates import GOOD_STATUSES
from torchvol.evaluation import comparison, losses, risk
from torchvol.evaluation.alignment import Aligned, Grouping
from torchvol.io import folders, saved_tables


class Backtest(Presentable):
    """The tables of a backtest. Every comparison uses only the forecasts that all models share.

    `proxy` is a table (time, series) of realized variances in the data's units squared. Without it,
    each model's squared residual is used. Yield forecasts are judged against the yields.

    Attributes:
        forecasts: `model, series, origin, target, horizon, mean, variance, realized, status`.
        fits: `model, series, start, origin, status, loglik` and a column for each parameter.
    """

    _kind = "backtest"

    def __init__(self, forecasts: pd.DataFrame, fits: pd.DataFrame, identity: dict[str, Any], seed: int | None) -> None:
        self.forecasts, self.fits, self._identity, self._seed = forecasts, fits, identity, seed

    def __repr__(self) -> str:
        models = list_some(self.fits["model"].unique())
        return f"<Backtest of {models}: {len(self.fits):,} fits, {len(self.forecasts):,} forecasts>"

    @property
    def options(self) -> dict[str, Any]:
        """The window, step, horizon and other arguments that it was run with."""
        return dict(self._identity["options"])

    @property
    def _aligned(self) -> Aligned:
        return Aligned.of(self.forecasts)

    def evaluate(self, proxy: Data = None, by: Grouping = None) -> pd.DataFrame:
        """Losses, with the `count` of forecasts used and the number `dropped`, indexed by (model, series).

        `by` adds an index level: "year", "horizon", or named periods `{name: (first, last)}`.
        """
        return losses.loss_table(self._aligned, proxy, by)

    def league(self, proxy: Data = None) -> pd.DataFrame:
        """One row for each model, best first by mean QLIKE (RMSE for yields).

        `p_value` is that of the pooled Diebold-Mariano test against the best, and `in_set` marks the
        pooled 90% confidence set.
        """
        aligned, step = self._aligned, self.options["step"]
        league = losses.league_table(losses.loss_table(aligned, proxy, None))
        if len(league) == 1:
            return league
        tests = comparison.diebold_mariano(aligned, league.index[0], None, proxy, step, pooled=True)
        kept = comparison.confidence_set(aligned, None, proxy, 0.1, 0, step, pooled=True)
        return league.assign(p_value=tests["p_value"].droplevel([1, 2]), in_set=kept["included"].droplevel([1, 2]))

    def ranks(self, proxy: Data = None, by: Grouping = None) -> pd.DataFrame:
        """As `evaluate`, with each loss replaced by the model's rank from 1."""
        return losses.rank_table(self.evaluate(proxy, by))

    def rank_sums(self, proxy: Data = None, by: Grouping = None) -> pd.DataFrame:
        """The ranks added up over series."""
        ranks = self.ranks(proxy, by)
        return ranks.groupby(level=[name for name in ranks.index.names if name != "series"], sort=False).sum()

    def diebold_mariano(
        self, benchmark: str | None = None, loss: str | None = None, proxy: Data = None, *, pooled: bool = False
    ) -> pd.DataFrame:
        """Each model against the benchmark, by default the first. A negative statistic favours the model.

        `loss` is "qlike" (the default), "mse" (that for yields) or "mae". Rows are (model, series,
        horizon), or with `pooled` one for each model, on its loss averaged over series and horizons.
        """
        return comparison.diebold_mariano(self._aligned, benchmark, loss, proxy, self.options["step"], pooled)

    def mincer_zarnowitz(self, proxy: Data = None) -> pd.DataFrame:
        """The outcome regressed on the forecast, and a robust test of intercept 0 and slope 1."""
        return comparison.mincer_zarnowitz(self._aligned, proxy, self.options["step"])

    def confidence_set(
        self, loss: str | None = None, proxy: Data = None, *, size: float = 0.1, pooled: bool = False, seed: int = 0
    ) -> pd.DataFrame:
        """The model confidence set: those `included` hold the best model with probability 1 - `size`."""
        return comparison.confidence_set(self._aligned, loss, proxy, size, seed, self.options["step"], pooled)

    def risk_tests(self) -> pd.DataFrame:
        """Kupiec's and Christoffersen's tests, the Basel traffic light, and a test of expected shortfall."""
        return risk.risk_table(self._aligned, self.options["step"])

    def _trouble(self) -> str:
        for what, table in (("fits did not converge", self.fits), ("forecasts are flagged", self.forecasts)):
            bad = table[~table["status"].isin(GOOD_STATUSES)]
            if len(bad):
                counts = bad.groupby(["model", "series", "status"], sort=False).size()
                places = [
                    f"{model} on {label(series)} ({n:,} {status})" for (model, series, status), n in counts.items()
                ]
                return f"{len(bad):,} of {len(table):,} {what}: {list_some(places)}"
        return ""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a new or empty folder, for `tv.load`."""
        manifest = folders.claim(Path(path), "backtest", self._identity, seed=self._seed)
        if manifest["seed"] != self._seed:
            raise folders.FolderInUseError(f"{path} holds a backtest with another seed; choose a new folder")
        saved_tables.finish(Path(path), manifest, {"forecasts": self.forecasts, "fits": self.fits})

    @classmethod
    def _load(cls, folder: Path, manifest: dict[str, Any]) -> "Backtest":
        forecasts, fits = (saved_tables.read_table(folder, manifest, name) for name in ("forecasts", "fits"))
        return cls(forecasts, fits, manifest["identity"], manifest["seed"])
