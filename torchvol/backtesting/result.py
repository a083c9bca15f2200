"""The result of a backtest, and the questions it can answer."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch

from torchvol.backtesting.inputs import Given, GivenEstimates
from torchvol.backtesting.run import DEFAULT_OPTIONS, FALLBACK, BacktestRun
from torchvol.backtesting.running import Outcome, Resources
from torchvol.backtesting.schedule import Schedule
from torchvol.backtesting.tables import failure_table, period_of_windows
from torchvol.base.model import AnyModel
from torchvol.base.registry import CLASSES, restored_model
from torchvol.base.result import Result, Summary
from torchvol.choices import Backend
from torchvol.data import Data, as_frame, label
from torchvol.data.amounts import MIN_VARIANCE, admit_positions
from torchvol.errors import DataWarning, EstimationWarning, check_count, list_some, warn
from torchvol.evaluation import comparison, losses, risk
from torchvol.evaluation.alignment import Aligned, Grouping, at_horizon, where_to_see_failures
from torchvol.evaluation.league import league_table, loss_table, rank_table
from torchvol.evaluation.outside import outside_rows
from torchvol.fitting.estimates import EVALUATED_STATUSES, GOOD_STATUSES
from torchvol.forecasting.options import ForecastOptions
from torchvol.money.positions import followed_by
from torchvol.storage import folders, saved_tables

if TYPE_CHECKING:
    from torchvol.report.view import View


_ADDED = "added forecasts"


class Backtest(Result):
    """The tables of a backtest. A comparison uses the forecasts that all models share; a test of one, all its own.

    `proxy` is a table (time, series) of realized variances in the data's units squared. Without it, the
    backtest's `realized` is used, or else each model's squared residual. Yields are judged against the yields.

    `horizon` picks one horizon, in place of all. With `total`, the variances summed from the origin to the horizon are
    set against the summed proxy. The tests allow for the overlap of such sums.

    Attributes:
        forecasts: `model, series, origin, target, horizon, mean, variance, realized, status`.
        fits: `model, series, start, origin, status, loglik` and a column for each parameter.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
        >>> len(result.fits), len(result.forecasts)
        (44, 2020)
    """

    def __init__(
        self,
        outcome: Outcome,
        identity: dict[str, Any],
        seed: int | None,
        held: dict[str, Any],
        models: Mapping[str, AnyModel],
    ) -> None:
        self.forecasts, self.fits, self._reasons, self._remarks = outcome
        self._identity = identity
        self._seed = seed
        # For `update`: the "weights" or "positions", and the models, unless it was loaded from a folder.
        self._held = held
        self._models = models

    def __repr__(self) -> str:
        models = list_some([record["name"] for record in self._identity["models"]])
        return f"<Backtest of {models}: {len(self.fits):,} fits, {len(self.forecasts):,} forecasts>"

    @property
    def options(self) -> dict[str, Any]:
        """The window, step, horizon and other arguments that it was run with."""
        return DEFAULT_OPTIONS | self._identity["options"]

    def evaluate(
        self, proxy: Data = None, by: Grouping = None, *, total: bool = False, horizon: int | None = None
    ) -> pd.DataFrame:
        """Losses, with the `count` of forecasts used and the number `dropped`, indexed by (model, series).

        Args:
            proxy, total, horizon: As the class says.
            by: Adds an index level: "year", "horizon", or named periods `{name: (first, last)}`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.evaluate(by="year")["qlike"].xs("garch").xs("KO").round(2).to_dict()
            {2020: 0.77, 2021: 0.88, 2022: 1.46}
        """
        return loss_table(self._rivals(None, total, horizon), proxy, by)

    def _aligned(self, total: bool = False, horizon: int | None = None) -> Aligned:
        return at_horizon(self.forecasts, self.options["horizon"], total, horizon)

    def _rivals(self, loss: str | None, total: bool = False, horizon: int | None = None) -> Aligned:
        """A loss of the tail leaves out the models that have no value at risk."""
        aligned = self._aligned(total, horizon)
        if losses.is_of_tails(losses.loss_of(aligned, loss)) and 0 < aligned.have_tails.sum() < len(aligned.models):
            with_tails = self.forecasts[self.forecasts["model"].isin(aligned.models[aligned.have_tails])]
            aligned = at_horizon(with_tails, self.options["horizon"], total, horizon)
        aligned.warn_of_dropped()
        return aligned

    def league(
        self, proxy: Data = None, *, loss: str | None = None, total: bool = False, horizon: int | None = None
    ) -> pd.DataFrame:
        """One row for each model, best first.

        Args:
            proxy, total, horizon: As the class says.
            loss: As in `diebold_mariano`. By default QLIKE, or RMSE for yields.

        Returns:
            The losses averaged over series. `p_value` is that of the pooled Diebold-Mariano test against the best, and
            `in_set` marks the pooled 90% confidence set.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.league().index.tolist()
            ['garch', 'ewma']
        """
        aligned = self._rivals(loss, total, horizon)
        step = self.options["step"]
        league = league_table(loss_table(aligned, proxy, None), loss and losses.loss_of(aligned, loss))
        if len(league) <= 1:
            return league
        tests = comparison.diebold_mariano(aligned, league.index[0], loss, proxy, step, pooled=True)
        kept = comparison.confidence_set(aligned, loss, proxy, 0.1, 0, step, pooled=True)
        return league.assign(p_value=tests["p_value"].droplevel([1, 2]), in_set=kept["included"].droplevel([1, 2]))

    def ranks(
        self, proxy: Data = None, by: Grouping = None, *, total: bool = False, horizon: int | None = None
    ) -> pd.DataFrame:
        """Each model's rank from 1, in the table that `evaluate` gives for this `proxy`, `by`, `total` and `horizon`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.ranks().loc["garch", "qlike"].to_dict()
            {'KO': 1.0, 'JPM': 2.0}
        """
        return rank_table(self.evaluate(proxy, by, total=total, horizon=horizon))

    def rank_sums(
        self, proxy: Data = None, by: Grouping = None, *, total: bool = False, horizon: int | None = None
    ) -> pd.DataFrame:
        """The `ranks` for this `proxy`, `by`, `total` and `horizon`, added up over series.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.rank_sums()["qlike"].to_dict()
            {'garch': 3.0, 'ewma': 3.0}
        """
        ranks = self.ranks(proxy, by, total=total, horizon=horizon)
        return ranks.groupby(level=[name for name in ranks.index.names if name != "series"], sort=False).sum()

    def diebold_mariano(
        self,
        benchmark: str | None = None,
        loss: str | None = None,
        proxy: Data = None,
        *,
        pooled: bool = False,
        total: bool = False,
        horizon: int | None = None,
    ) -> pd.DataFrame:
        """Test each model against a benchmark. A negative statistic favours the model.

        Args:
            benchmark: A model's name, by default the first.
            loss: "qlike" (the default), "mse" (that for yields) or "mae". "rmse" and "horizon_rmse" are tested as
                "mse" is. With levels it may be "quantile", of the
                value at risk, or "fz", of that and the shortfall together: at the first level, or as in "fz_0.05".
            proxy, total, horizon: As the class says.
            pooled: One row for each model, on its loss averaged over series and horizons. Without it, the rows are
                (model, series, horizon).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.diebold_mariano("ewma", pooled=True)["statistic"].round(1).item()
            -0.2
        """
        aligned = self._rivals(loss, total, horizon)
        return comparison.diebold_mariano(aligned, benchmark, loss, proxy, self.options["step"], pooled)

    def mincer_zarnowitz(self, proxy: Data = None, *, total: bool = False, horizon: int | None = None) -> pd.DataFrame:
        """The outcome regressed on the forecast, and a robust test of intercept 0 and slope 1.

        Args:
            proxy, total, horizon: As the class says.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.mincer_zarnowitz()["slope"].xs("garch").round(1).tolist()
            [0.5, 0.5]
        """
        return comparison.mincer_zarnowitz(self._aligned(total, horizon), proxy, self.options["step"])

    def confidence_set(
        self,
        loss: str | None = None,
        proxy: Data = None,
        *,
        size: float = 0.1,
        pooled: bool = False,
        seed: int = 0,
        total: bool = False,
        horizon: int | None = None,
    ) -> pd.DataFrame:
        """The model confidence set: those `included` hold the best model with probability 1 - `size`.

        Args:
            loss, proxy, pooled, total, horizon: As in `diebold_mariano`.
            seed: Of the bootstrap.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.confidence_set(pooled=True)["included"].any().item()
            True
        """
        aligned = self._rivals(loss, total, horizon)
        return comparison.confidence_set(aligned, loss, proxy, size, seed, self.options["step"], pooled)

    def risk_tests(self) -> pd.DataFrame:
        """Kupiec's and Christoffersen's tests, the Basel traffic light, and a test of expected shortfall.

        The rows are (model, series, horizon, level).

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest(tv.GARCH(dist="t"), returns, 500, refit_every=50, levels=[0.01])
            >>> result.risk_tests()["count"].tolist()
            [505, 505]
        """
        return risk.risk_table(self._aligned(), self.options["step"])

    def breaches(self, horizon: int = 1) -> pd.DataFrame:
        """Each value at risk beside its outcome, for the sums over `horizon` rows.

        Returns:
            Rows of `model, series, origin, target, level, var, es, outcome, breached, traffic_light`, in the units
            of the forecasts. The light is Basel's, for the last 250 one-step forecasts up to that target.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest(tv.GARCH(dist="t"), returns, 500, refit_every=50, levels=[0.01])
            >>> result.breaches().groupby("series")["breached"].count().to_dict()
            {'JPM': 505, 'KO': 505}
        """
        check_count("horizon", horizon, 1, self.options["horizon"])
        return risk.breach_table(self.forecasts, horizon)

    def update(
        self,
        data: Data,
        *,
        weights: Data = None,
        positions: Data = None,
        realized: Data = None,
        inputs: Mapping[str, Mapping[str, Data]] | None = None,
        models: Mapping[str, AnyModel] | None = None,
        client: Any = None,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        progress: bool | None = None,
    ) -> "Backtest":
        """A new `Backtest` that goes on through the new rows, at their cost alone. No earlier forecast changes.

        Args:
            data: The whole table so far. If its earlier rows were revised, the new forecasts use them as they are now.
            weights: Only for a backtest of portfolios that was saved without its weights.
            positions: New ones. They hold from the last row that was seen before, or from their own later dates.
            realized, inputs: The whole tables so far, if the backtest had any.
            models: For a loaded backtest of your own model classes, an instance of each by its name.
            client, device, backend, progress: As in `tv.backtest`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest(tv.GARCH(), returns.iloc[:-5], 500, refit_every=50)
            >>> len(result.update(returns).forecasts) - len(result.forecasts)
            10
        """
        options = self.options
        records = {record["name"]: record for record in self._identity["models"] if record["class"] != _ADDED}
        on_failure = options["on_failure"]
        if isinstance(on_failure, dict):
            on_failure = self._model(FALLBACK, on_failure, models)
        if "realized_variance" in self.forecasts and realized is None:
            raise ValueError("this backtest has realized variances, so update needs them too, as `realized`")
        given = Given(self._weights(weights), self._positions(positions, data), realized, inputs or {})
        options |= {"levels": tuple(options["levels"]), "seed": self._seed}
        schedule = Schedule(**{field.name: options[field.name] for field in fields(Schedule)})
        asked = ForecastOptions(**{field.name: options[field.name] for field in fields(ForecastOptions)})
        named: dict[str, Any] = {name: self._model(name, record, models) for name, record in records.items()}
        named |= {
            name: GivenEstimates(named[name], record["params"])
            for name, record in records.items()
            if "params" in record
        }
        run = BacktestRun(named, on_failure, data, given, schedule, asked, options["starts"])
        for record in run.records:
            if _regressor_names(record) != _regressor_names(records[record["name"]]):
                raise ValueError(f"{record['name']} must have the regressors that it had before, in `inputs`")

        earlier = Outcome(self.forecasts, self.fits, self._reasons, self._remarks)
        outcome = run.continued(earlier, Resources.of(client, data, device, backend, progress))
        both = f"{self._identity['data']}, then {run.data.fingerprint}"
        identity = self._identity | {"data": hashlib.sha256(both.encode()).hexdigest()}
        return Backtest(outcome, identity, self._seed, run.data.held, run.models)._warned()

    def _model(self, name: str, record: dict[str, Any], given: Mapping[str, AnyModel] | None) -> AnyModel:
        if name in self._models:
            return self._models[name]
        try:
            return restored_model(record, (given or {}).get(name))
        except ValueError as error:
            raise ValueError(str(error).replace("as `model`", f"as models[{name!r}]")) from error

    def _weights(self, given: Data) -> Data:
        if self.fits["series"].iloc[0] == MIN_VARIANCE and not self._held:
            return MIN_VARIANCE
        if given is not None and self._held:
            raise ValueError(f"this backtest keeps its {min(self._held)}; leave out weights")
        return self._held.get("weights", given)

    def _positions(self, given: Data, data: Data) -> Data:
        old = self._held.get("positions")
        if given is None:
            return old
        if old is None:
            raise ValueError("this backtest is not of positions; leave them out")
        returns = as_frame(data)
        new = admit_positions(given, returns.columns)
        return followed_by(old, new, returns.index, self.forecasts["target"].iloc[-1])

    def _warned(self) -> Self:
        for note in self._notes():
            warn(note, EstimationWarning)
        return self

    def add(self, name: str, variance: Data, mean: Data = None, *, horizon: int = 1) -> "Backtest":
        """A new `Backtest` that also holds your own forecasts. They have no value at risk.

        Args:
            name: What the tables call them.
            variance: A table (target, series), in the data's units squared. They join every comparison, on the
                targets for which it is not NaN.
            mean: Likewise, or 0 by default. For rates, both are those of the change.
            horizon: Both are totals over this many rows, such as the VIX's, dated by the last of those rows. They then
                join the comparisons that have `total`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> last_month = (returns**2).rolling(22).mean().shift().iloc[500:]
            >>> result.add("last month", last_month).league().index.tolist()
            ['garch', 'ewma', 'last month']
        """
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"name must be text, not {name!r}")
        if name in (taken := [record["name"] for record in self._identity["models"]]):
            raise ValueError(f"the backtest has a model named {name!r} already; its models are {list_some(taken)}")
        check_count("horizon", horizon, 1, self.options["horizon"])
        rows = outside_rows(self.forecasts, name, variance, mean, horizon)
        if horizon == 1 < self.options["horizon"]:
            warn(f"{name} forecasts one step, so the comparisons leave out the longer horizons", DataWarning)
        digest = hashlib.sha256(pd.util.hash_pandas_object(rows, index=False).to_numpy().tobytes()).hexdigest()
        record = {"name": name, "class": _ADDED, "options": {"forecasts": digest}}
        forecasts = pd.concat([self.forecasts, rows], ignore_index=True)
        identity = self._identity | {"models": [*self._identity["models"], record]}
        return Backtest(
            Outcome(forecasts, self.fits, self._reasons, self._remarks), identity, self._seed, self._held, self._models
        )

    def failures(self) -> pd.DataFrame:
        """`model, series, origin, status, reason`: a row for each origin whose fit or forecast is not good.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> len(result.failures())
            0
        """
        return failure_table(self.fits, self.forecasts, self._reasons)

    def _notes(self) -> list[str]:
        """A line on what failed, if anything did, and what the models have to say of their estimates."""
        for what, table, good in (
            ("fits did not converge", self.fits, GOOD_STATUSES),
            ("forecasts are flagged", self.forecasts, EVALUATED_STATUSES),
        ):
            if not set(table["status"].unique()) <= set(good):
                bad = table[~table["status"].isin(good)]
                counts = bad.groupby(["model", "series", "status"], sort=False).size()
                places = [
                    f"{model} on {label(series)} ({n:,} {status})" for (model, series, status), n in counts.items()
                ]
                why = self._reasons[0].removesuffix(".") if self._reasons else where_to_see_failures()
                return [f"{len(bad):,} of {len(table):,} {what}: {list_some(places)}. {why}", *self._remarks]
        return self._remarks

    def _overview(self) -> Summary:
        return Summary.of(repr(self)[1:-1], league_table(self.evaluate()), *self._notes(), digits=4)

    def _view(self) -> "View":
        from torchvol.backtesting.report import BacktestView

        return BacktestView(self)

    def _fits_with_persistence(self) -> pd.DataFrame:
        """The table of fits, with the persistences that the models declare. A sum's extremes are not its parts'."""
        sums = [self.fits[[]].iloc[:0]]
        for record in self._identity["models"]:
            # Nothing is known of added forecasts, nor of a user's class in a backtest that was loaded.
            with contextlib.suppress(ValueError):
                model = self._model(record["name"], record, None)
                sums.append(model._persistences(self.fits[self.fits["model"] == record["name"]]))
        return self.fits.join(pd.concat(sums))

    def _stationary_variances(self, name: str, fits: pd.DataFrame) -> pd.Series | None:
        """The stationary variances at some rows of `fits`, if the class of the model so named can tell them."""
        record = next(record for record in self._identity["models"] if record["name"] == name)
        return CLASSES[record["class"]]._stationary_variances(fits) if record["class"] in CLASSES else None

    @property
    def _period(self) -> str:
        return period_of_windows(self.fits, self.options["window"])

    @property
    def _has_estimates(self) -> bool:
        return bool(self.fits["status"].isin(GOOD_STATUSES).any())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to `path`, a new or empty folder, for `tv.load`.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 500, refit_every=50)
            >>> result.save("backtest")
            >>> tv.load("backtest").options["window"]
            500
        """
        manifest = folders.claim(Path(path), "backtest", self._identity, seed=self._seed)
        if manifest["seed"] != self._seed:
            raise folders.FolderInUseError(f"{path} holds a backtest with another seed; choose a new folder")
        tables = {"forecasts": self.forecasts, "fits": self.fits}
        if self._reasons is not None:
            tables["reasons"] = pd.DataFrame({"reason": self._reasons}, dtype=str)
        tables |= {name: saved_tables.as_long_table(table) for name, table in self._held.items()}
        saved_tables.finish(Path(path), manifest | {"remarks": self._remarks}, tables)

    @classmethod
    def _load(cls, folder: Path, manifest: dict[str, Any], run: BacktestRun | None = None) -> "Backtest":
        if absent := {"data", "models", "options"} - manifest["identity"].keys():
            raise ValueError(f"{folder / folders.MANIFEST} is damaged: it lacks {min(absent)!r}")
        table = functools.partial(saved_tables.read_table, folder, manifest)
        reasons = table("reasons")["reason"].tolist() if "reasons" in manifest["tables"] else None
        outcome = Outcome(table("forecasts"), table("fits"), reasons, manifest.get("remarks", []))
        if run is not None:
            return cls(outcome, manifest["identity"], manifest["seed"], run.data.held, run.models)
        held = {
            name: saved_tables.from_long_table(table(name))
            for name in {"weights", "positions"} & manifest["tables"].keys()
        }
        return cls(outcome, manifest["identity"], manifest["seed"], held, {})


def _regressor_names(record: dict[str, Any]) -> dict[str, Any]:
    options = record["options"]
    if isinstance(inner := options.get("margins", options.get("model")), dict):
        return _regressor_names(inner)
    return {key: names for key, names in options.items() if key.endswith("x_names") and names}
