"""Runs a study: reads its data, makes its fits, samples and backtests, prints them, and writes one report."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from torchvol.api.catalog import from_name
from torchvol.backtesting.call import backtest
from torchvol.backtesting.schedule import Schedule
from torchvol.base.fit import Fit
from torchvol.choices import Errors, Simulated
from torchvol.cli import findings, outputs, setup
from torchvol.cli.data import between, load_data, load_forecasts
from torchvol.cli.findings import judged
from torchvol.cli.inputs import ModelInputs
from torchvol.cli.printing import NOTHING_FITTED, Console, PaperConsole, exit_status, say, show, units_note
from torchvol.cli.study import BacktestPlan, FitPlan, SamplePlan, Study
from torchvol.data import admit
from torchvol.data.amounts import MIN_VARIANCE, warn_of_added_log_returns
from torchvol.errors import DataWarning, check_choice, check_count, list_some, warn
from torchvol.evaluation.losses import applicable_loss
from torchvol.fitting.devices import JobSize
from torchvol.forecasting.options import ForecastOptions, Presentation
from torchvol.models.curves.fit import YieldFit
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.stochastic.posterior import Posterior
from torchvol.storage import folders


@dataclass(frozen=True)
class ForecastRequest:
    horizon: int | None = None
    levels: Sequence[float] = ()
    shocks: str = "model"
    scenarios: int | None = None
    what: str = "returns"
    seed: int = 0
    total: bool = False
    annualize: float | None = None

    @property
    def steps(self) -> int:
        """0 if nothing is asked for."""
        return int(bool(self.levels or self.scenarios or self.annualize)) if self.horizon is None else self.horizon

    def check(self, takes: str, has_folder: bool) -> None:
        if self.horizon is not None or self.steps:
            ForecastOptions.checked(self.steps, self.levels, None, self.seed, self.shocks)
        check_choice("what", self.what, get_args(Simulated))
        if Presentation(self.total, self.annualize) != Presentation() and takes == "yields":
            raise ValueError("yield forecasts have no total or annual volatility; leave out --total and --annualize")
        if self.levels and takes == "yields":
            raise ValueError("yield models have no value at risk; leave out --level")
        if takes == "yields" and (self.shocks, self.what) != ("model", "returns"):
            raise ValueError("yield models simulate only their own curves; leave out --shocks and --what")
        if self.scenarios is not None and not has_folder:
            raise ValueError("scenarios are written to a folder; give --out")

    def tables(self, name: str, result: Any, **given: Any) -> dict[str, pd.DataFrame]:
        """The forecasts are also printed. `given` is what the result needs to know of the future."""
        if not self.steps and given.get("weights") is None:
            return {}
        # A posterior and a fit to yields lack these arguments.
        if self.shocks != "model":
            given["shocks"] = self.shocks
        asked: dict[str, Any] = {"levels": self.levels} if self.levels else {}
        if not isinstance(result, YieldFit):
            asked |= {"total": self.total, "annualize": self.annualize}
        if not isinstance(result, Posterior | YieldFit):
            asked["seed"] = self.seed
        tables = {"forecasts": result.forecast(self.steps or 1, **asked, **given)}
        show(f"Forecasts of {name}", tables["forecasts"], index=False)
        if self.scenarios is not None:
            if self.what != "returns":
                given["what"] = self.what
            paths = result.simulate(self.steps, self.scenarios, self.seed, **given)
            tables["scenarios"] = paths if result.model.takes == "yields" else paths.T
        return tables


class StudyRun:
    """Making one reads the data, and checks everything that can be checked before any work."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.models = setup.named_models(study.models)
        self.console = PaperConsole(study.title) if study.is_paper else Console(study.running.began)
        self._check_plans()
        self._read()
        self.backtests = [
            (plan, found)
            for plan in study.backtest
            if self._among(plan.models) and (found := _rows_and_window(plan, self.data)) is not None
        ]
        self.output = self._open_output()
        self.forecasts: dict[str, pd.DataFrame] = {}
        self.tables: dict[str, pd.DataFrame] = {}
        self.ratios: pd.DataFrame | None = None
        self.verdicts: list[str] = []

    @property
    def _takes(self) -> str:
        return next(iter(self.models.values())).takes

    def _among(self, names: Sequence[str] | None) -> list[str]:
        """A plan that names no models has them all."""
        return [name for name in names or self.models if name in self.models]

    def _check_plans(self) -> None:
        study = self.study
        if study.sample:
            setup.check_can_be_sampled({name: self.models[name] for name in study.sample.models})
        if study.fit:
            check_choice("errors", study.fit.errors, get_args(Errors))
        for backtest_plan in study.backtest:
            _on_failure(backtest_plan)
        setup.check_loss(study.loss, [level for plan in study.backtest for level in plan.levels], self._takes)
        for plan in (study.fit, study.sample):
            _request_of(plan, study.seed).check(self._takes, bool(study.running.out))

    def _read(self) -> None:
        study = self.study
        data, self.proxy, self.positions, kind = load_data(study.data, self._takes)
        if study.fit:
            setup.check_start(study.fit.start, self.models.values(), data)
        unfed = [name for name, model in self.models.items() if model._needs.realized and self.proxy is None]
        if study.is_paper and 0 < len(unfed) < len(self.models):
            print(f"left out, since the data hold no realized variance: {list_some(unfed)}", file=sys.stderr)
            self.models = {name: model for name, model in self.models.items() if name not in unfed}
        self.inputs, data = ModelInputs.load(study, self.models, data, self.proxy)
        self.data = data.iloc[-(study.last_rows or len(data)) :]
        self.units = units_note(self.data, kind, self._takes, in_money=self.positions is not None)
        if kind == "prices" and study.backtest and self.inputs.weights is not None:
            warn_of_added_log_returns(self.data, self.inputs.weights)
        if (study.data.weights == MIN_VARIANCE or self.positions is not None) and not study.backtest:
            raise ValueError("positions and min_variance are for a backtest; for tonight's figures use `torchvol risk`")
        # A lone result checks its own data. Of several, the last must not fail after the first has been worked out.
        for name, model in self.models.items() if study.identity.kind == "collection" else ():
            admit(model._needs, self.inputs.data_for(name, self.data), **self.inputs.for_fit(name))
        for name in self._among(study.fit.models) if study.fit else ():
            self.inputs.for_forecast(name, _request_of(study.fit, study.seed).steps)
        self.added = load_forecasts(study.forecasts, study.data, self.models)
        self.added_horizon = study.forecasts_horizon or 1
        for plan in study.backtest:
            check_count("--forecasts-horizon", self.added_horizon, 1, plan.horizon)
        if self.added and not study.backtest:
            raise ValueError("your own forecasts need a backtest to join, and the study has none")

    def _open_output(self) -> outputs.Output:
        folder = Path(self.study.running.out) if self.study.running.out else None
        identity = self.study.identity
        if identity.kind == "backtest":
            return outputs.Output(folder, identity.kind, {})
        record = {"data": outputs.fingerprint_with(self.data, self.inputs.record()), **identity.record}
        if identity.has_proxy:
            record["proxy"] = outputs.frame_fingerprint(self.proxy)
        if self.positions is not None:
            record["positions"] = outputs.frame_fingerprint(pd.DataFrame(self.positions))
        return outputs.Output(folder, identity.kind, record)

    def run(self) -> int:
        """Gives the exit status."""
        self.console.begin(self.data)
        with setup.resources_for(self.study.running) as resources:
            if self.study.fit:
                self._fit(self.study.fit, resources)
            if self.study.sample:
                self._sample(self.study.sample)
            for plan, (rows, window) in self.backtests:
                self._backtest(plan, rows, window, resources)
        if not self.output.results:
            raise ValueError("no part of the study applies to these data")
        if self.study.finding:
            self.verdicts, beside = judged(self.study.finding, self.output.results, self.ratios, self.proxy)
            self.tables = {"Beside the paper": beside, **self.tables}
            show("Beside the paper", beside, index=False)
            print("The paper's findings, on these data:", *self.verdicts, sep="\n")
        report = self.output.finish(self._report_options())
        self.console.end()
        if report is not None:
            print(f"Report: {report}")
        return exit_status(self.output.results.values()) or self._status_of_portfolios()

    def _say_units_once(self) -> None:
        """Ahead of the first result, so that a call that fails before it prints nothing."""
        if not self.output.results:
            say(self.units)

    def _status_of_portfolios(self) -> int:
        """One bad series among many is no failure of the run. A portfolio whose risk was asked for is."""
        for name, table in self.forecasts.items():
            is_of_portfolios = self.inputs.weights is not None or isinstance(self.output.results[name], PortfolioFit)
            if is_of_portfolios and len(lacking := table["series"][table["variance"].isna()].unique()):
                advice = "`torchvol risk` gives a figure for holdings that are new, stale or gone"
                print(f"error: {name} has no forecast for {list_some(lacking)}; {advice}", file=sys.stderr)
                return NOTHING_FITTED
        return 0

    def _fit(self, plan: FitPlan, resources: dict[str, Any]) -> None:
        request = _request_of(plan, self.study.seed)
        rows = _within(self.data, plan)
        for name, model in self._models_for(self._among(plan.models), rows).items():
            data = self.inputs.data_for(name, rows)
            options = {"start": setup.start_for(model, plan.start, data), "starts": plan.starts}
            device = setup.chosen_device(self.study.running, [setup.size_of_fit(model, data, plan.starts)])
            fit = model.fit(data, **options, device=device, **self.inputs.for_fit(name), **resources)
            self._say_units_once()
            self.console.show_fit(fit, plan.errors)
            self._keep(name, fit, "fit", request.tables(name, fit, **self.inputs.for_forecast(name, request.steps)))
        fits = {name: result for name, result in self.output.results.items() if isinstance(result, Fit)}
        self.console.compare_fits(fits)
        self._add_research(plan, fits)

    def _models_for(self, names: list[str], rows: pd.DataFrame) -> dict[str, Any]:
        """The models so named, with their means held at any that the study estimates on these rows."""
        models = {name: self.models[name] for name in names}
        source = self.study.mean_from
        return models if source is None else findings.with_mean_of(self.models[source], models, rows)

    def _add_research(self, plan: FitPlan, fits: dict[str, Fit]) -> None:
        seed = self.study.seed
        progress = self.study.running.progress
        pairs = [pair for pair in plan.likelihood_ratios if self._among(pair) == pair]
        self.ratios = findings.ratio_table(fits, pairs, bootstrap=plan.bootstrap, seed=seed, progress=progress)
        if self.ratios is not None:
            show("Likelihood-ratio tests", self.ratios, index=False)
        for name, fit in fits.items() if plan.intervals else ():
            title = f"90% bootstrap intervals of {name}"
            self.tables[title] = findings.interval_table(fit, plan.intervals, seed, progress)
            show(title, self.tables[title], index=False)
        if self.study.periods and self._takes != "yields" and isinstance(self.data.index, pd.DatetimeIndex):
            self.tables["In sample, by period"] = findings.losses_in_sample(fits, self.study.periods)

    def _posterior(self, plan: SamplePlan, name: str, rows: pd.DataFrame) -> Any:
        options = {key: getattr(plan, key) for key in ("draws", "burn", "thin", "chains", "prior")}
        data = self.inputs.data_for(name, rows)
        size = JobSize.of_chains(data.shape[1] * plan.chains, plan.burn + plan.draws * plan.thin, len(data))
        device = setup.chosen_device(self.study.running, [size])
        progress = self.study.running.progress
        return self.models[name].sample(data, **options, seed=self.study.seed, device=device, progress=progress)

    def _sample(self, plan: SamplePlan) -> None:
        request = _request_of(plan, self.study.seed)
        for name in plan.models:
            posterior = self._posterior(plan, name, self.data)
            self._say_units_once()
            print(posterior.summary(), end="\n\n")
            # A paper may also have fitted this model.
            title = f"{name} (Gibbs)" if self.study.is_paper else name
            self._keep(title, posterior, "posterior", request.tables(title, posterior))

    def _keep(self, name: str, result: Any, kind: str, tables: dict[str, pd.DataFrame]) -> None:
        self.output.results[name] = result
        self.output.tables |= {f"{kind} {name} {title}": table for title, table in tables.items()}
        if "forecasts" in tables:
            self.forecasts[name] = tables["forecasts"]

    def _backtest(self, plan: BacktestPlan, rows: pd.DataFrame, window: int, resources: dict[str, Any]) -> None:
        names = self._among(plan.models)
        keys = ("step", "horizon", "expanding", "levels", "starts", "shocks")
        options = {key: getattr(plan, key) for key in keys} | self.inputs.for_backtest(names)
        options |= {"refit_every": plan.refit_every or None, "seed": self.study.seed, "positions": self.positions}
        options["on_failure"] = _on_failure(plan)
        if self.study.data.weights == MIN_VARIANCE:
            options["weights"] = MIN_VARIANCE
        schedule = Schedule(window, plan.step, plan.refit_every or None, plan.expanding)
        sizes = [setup.size_of_backtest(self.models[name], rows, plan.starts, schedule) for name in names]
        device = setup.chosen_device(self.study.running, sizes)
        out = self.output.place_for_backtest(plan.name)
        is_resumed = out is not None and (out / folders.MANIFEST).exists()

        began = time.perf_counter()
        first_window = rows.iloc[:window]
        models = self._models_for(names, first_window)
        if plan.in_sample:
            fits = {name: model.fit(first_window, **self.inputs.for_fit(name)) for name, model in models.items()}
            self.tables[f"In sample: {plan.name}"] = findings.losses_in_sample(fits, {plan.name: (None, None)})
        if self.study.sample:
            models |= {name: self._posterior(self.study.sample, name, first_window) for name in plan.sampled}
        result = backtest(models, rows, window, **options, out=out, device=device, **resources)
        ended = time.perf_counter()
        self._say_units_once()
        self.output.results[plan.name] = outputs.with_forecasts(result, self.added, self.added_horizon)

        loss = applicable_loss(self.study.loss, plan.levels)
        self.console.show_backtest(plan.name, self.output.results[plan.name], self.proxy, loss)
        self.console.show_speed(len(result.fits), began, ended, out if is_resumed else None)

    def _report_options(self) -> dict[str, Any]:
        """The arguments of `outputs.publish`, and the forecasts that were `added` to the backtests."""
        study = self.study
        options: dict[str, Any] = {
            "title": study.title,
            "units": self.units,
            "series": study.series or None,
            "forecasts": self.forecasts,
            "verdicts": self.verdicts,
            "tables": {title: table for title, table in self.tables.items() if len(table)},
        }
        if study.fit:
            options |= {"weights": self.inputs.weights, "levels": study.fit.levels, "shocks": study.fit.shocks}
            options |= {"ratios": self.ratios, "errors": study.fit.errors, "lags": study.fit.lags}
        if self.backtests:
            options |= {
                "proxy": self.proxy,
                "loss": study.loss,
                "added": self.added,
                "added_horizon": self.added_horizon,
            }
        if isinstance(self.data.index, pd.DatetimeIndex):
            options["periods"] = {name: list(map(str, bounds)) for name, bounds in study.periods.items()}
        return options


def _on_failure(plan: BacktestPlan) -> Any:
    if plan.on_failure in ("skip", "previous"):
        return plan.on_failure
    try:
        return from_name(plan.on_failure)
    except ValueError as error:
        raise ValueError(
            f"--on-failure must be skip, previous or a model, and {str(error).replace('`', '')}"
        ) from error


def _request_of(plan: FitPlan | SamplePlan | None, seed: int) -> ForecastRequest:
    asked = {key: getattr(plan, key) for key in vars(ForecastRequest()) if hasattr(plan, key)}
    return ForecastRequest(**asked, seed=seed)


def _within(data: pd.DataFrame, plan: FitPlan) -> pd.DataFrame:
    """All the rows, with a warning, if the plan's dates hold none."""
    if plan.first is None and plan.last is None:
        return data
    try:
        return between(data, plan.first, plan.last)
    except ValueError as error:
        warn(f"the fits use all the data: {error}", DataWarning)
        return data


def _rows_and_window(plan: BacktestPlan, data: pd.DataFrame) -> tuple[pd.DataFrame, int] | None:
    """A backtest's rows and its window. If the plan's dates leave nothing to fit or forecast, a warning and None."""
    if plan.window is not None:
        rows = between(data, plan.first, plan.last)
        window = plan.window if isinstance(plan.window, int) else round(plan.window * len(rows))
        if plan.first_origin and isinstance(rows.index, pd.DatetimeIndex):
            seen = len(rows.loc[: str(plan.first_origin)])
            rows = rows.iloc[seen - window :] if window <= seen < len(rows) else rows
        if plan.origins:
            rows = rows.iloc[: window + (plan.origins - 1) * plan.step + plan.horizon]
        return rows, window
    if isinstance(data.index, pd.DatetimeIndex):
        rows = data.loc[slice(*(bound and str(bound) for bound in (plan.first, plan.last)))]
        window = len(rows.loc[: str(plan.fit_until)])
        if 0 < window <= len(rows) - plan.horizon:
            return rows, window
    reason = f"the data do not lie on both sides of {plan.fit_until}"
    warn(f"the backtest {plan.name!r} was left out: {reason}", DataWarning)
    return None
