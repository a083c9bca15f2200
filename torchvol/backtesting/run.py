"""One run of a backtest, from its first origin or from where an earlier run ended."""

import re
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from torchvol.backtesting.continuing import EarlierRun, check_same_units, joined_tables
from torchvol.backtesting.cutting import Cutting, JobSettings
from torchvol.backtesting.inputs import BacktestData, Given, GivenEstimates, ModelData
from torchvol.backtesting.running import Checkpoints, Outcome, Resources, run_jobs
from torchvol.backtesting.schedule import Schedule
from torchvol.backtesting.tables import UNRECORDED, check_parameter_names, lacks_forecasts, with_fallback
from torchvol.base.model import AnyModel
from torchvol.data import Data, label, rows_of
from torchvol.errors import argument, check_choice
from torchvol.fitting.estimates import GOOD_STATUSES
from torchvol.fitting.multistart import OptimizerOptions
from torchvol.forecasting.options import ForecastOptions, warn_of_unreliable_tails
from torchvol.models.dcc.dcc import as_portfolio_model
from torchvol.storage import folders, records
from torchvol.storage.records import model_record

DEFAULT_OPTIONS = {**records.defaults_of(Schedule, ForecastOptions), "on_failure": "skip"}
# What the model of `on_failure` is called among the others.
FALLBACK = "on_failure"
# No parameter has such a name.
_REASON = "the reason"
# A window takes its last step when that promises less log-likelihood than this, and is then about 1e-8 short.
_ROLLING_TOLERANCE = 1e-6


class BacktestRun:
    """A call of `tv.backtest`, with every argument checked."""

    def __init__(
        self,
        models: Mapping[str, AnyModel | GivenEstimates],
        on_failure: str | AnyModel,
        data: Data,
        given: Given,
        schedule: Schedule,
        forecast_options: ForecastOptions,
        starts: int | None,
    ) -> None:
        self.on_failure = on_failure
        self.schedule = schedule
        self.forecast_options = forecast_options
        self.optimizer = OptimizerOptions(starts, tolerance=_ROLLING_TOLERANCE)
        self.names = list(models)
        self.given_estimates = {name: model for name, model in models.items() if isinstance(model, GivenEstimates)}
        self.models = {
            name: model.model if isinstance(model, GivenEstimates) else model for name, model in models.items()
        }
        if self.given_estimates and given.positions is not None:
            raise ValueError(f"positions need models to estimate, and {min(self.given_estimates)} is a fit")
        if isinstance(on_failure, AnyModel):
            if FALLBACK in models:
                raise ValueError(f"no model may be named {FALLBACK!r}")
            self.models[FALLBACK] = on_failure
        else:
            check_choice("on_failure, if not a model,", on_failure, ("skip", "previous"))
        if len(kinds := {model.takes for model in self.models.values()}) > 1:
            raise ValueError(
                f"the models take different data ({' and '.join(sorted(kinds))}); backtest them separately"
            )
        if given.positions is not None:
            if given.weights is not None:
                raise ValueError("give weights or positions, not both")
            self.models = {name: as_portfolio_model(model) for name, model in self.models.items()}

        self.data = BacktestData.of(self.models, data, given, schedule.window)
        if forecast_options.horizon > 1 and (driven := [name for name, tables in given.inputs.items() if tables]):
            raise ValueError(
                f"the regressors of {driven[0]} are known only one step ahead, so inputs needs {argument('horizon', 1)}"
            )
        _check_window(schedule.window, self.data.by_model, forecast_options)
        for name, estimates in self.given_estimates.items():
            of_model = self.data.by_model[name]
            params = estimates.for_panel(name, of_model.panel, schedule.window)
            self.data.by_model[name] = replace(of_model, params=params)
        for name, of_model in self.data.by_model.items():
            dynamics = of_model.family.model
            check_parameter_names(name, dynamics.space.names)
            warn_of_unreliable_tails(dynamics, forecast_options, schedule.window - dynamics.recursion.lags)

    def _record(self, name: str) -> dict[str, Any]:
        data = self.data.by_model[name]
        # Format 1 records what a model has learnt from the data's labels, unless it is a margin.
        record = model_record(data.family.model.source if data.assets is None else self.models[name])
        return record | {"params": self.given_estimates[name].params} if name in self.given_estimates else record

    @property
    def records(self) -> list[dict[str, Any]]:
        return folders.plain_json([{"name": name, **self._record(name)} for name in self.names])

    def identity(self, seed: int | None) -> dict[str, Any]:
        """All that the results depend on. `seed` is the one that was asked for."""
        on_failure = self._record(FALLBACK) if FALLBACK in self.models.keys() - self.names else self.on_failure
        options = asdict(self.schedule) | asdict(self.forecast_options)
        options |= {"starts": self.optimizer.starts, "seed": seed, "on_failure": on_failure}
        options = records.recorded("Backtest", options, DEFAULT_OPTIONS)
        return folders.plain_json({"data": self.data.fingerprint, "models": self.records, "options": options})

    def outcome(self, resources: Resources, checkpoints: Checkpoints, earlier: Outcome | None = None) -> Outcome:
        """Do the work, and give its tables. With `earlier`, they have only the rows that it lacks."""
        outcome = self._run(self.names, resources, checkpoints, earlier)
        if not isinstance(self.on_failure, AnyModel) or not lacks_forecasts(outcome.forecasts):
            return outcome
        fallback = self._run([FALLBACK], resources, checkpoints, earlier).forecasts
        return outcome._replace(forecasts=with_fallback(outcome.forecasts, fallback))

    def _run(
        self, names: list[str], resources: Resources, checkpoints: Checkpoints, earlier: Outcome | None
    ) -> Outcome:
        settings = JobSettings(
            schedule=self.schedule,
            optimizer=self.optimizer,
            forecast_options=self.forecast_options,
            backend=resources.backend,
            chunk_multiplier=resources.chunk_multiplier,
            carries=self.on_failure == "previous",
        )
        work = {}
        for name in names:
            data = self.data.by_model[name]
            work[name] = Cutting.of(data, settings, None if earlier is None else self._earlier(name, earlier))
            data.family.warn_of_tails(name, data.panel, self.schedule.window, self.forecast_options)
        return run_jobs(work, resources, checkpoints, self.data.proxy)

    def _earlier(self, name: str, earlier: Outcome) -> EarlierRun:
        """The tables have no fits of the fallback model, nor a portfolio's margins, so those are estimated again."""
        data = self.data.by_model[name]
        listed = name if name in self.names else self.names[0]
        fits, forecasts = (table[table["model"] == listed] for table in (earlier.fits, earlier.forecasts))
        param_names = data.family.model.space.names
        has_params = name == listed and data.family.restores_from_params and set(param_names) <= set(fits)
        if (
            self.schedule.expanding
            and len(fits)
            and rows_of(pd.Index(fits["start"][:1]), data.panel.index, "data")[0] < 0
        ):
            raise ValueError(
                f"the data lack the first row, {label(fits['start'].iloc[0])}; give the whole table so far"
            )
        run = EarlierRun.of(fits, forecasts, data.panel, param_names if has_params else None)
        # The outcomes of positions are in money, and can't be set against the rows of the data.
        if name == self.names[0] and "positions" not in self.data.held:
            check_same_units(forecasts, data.panel, are_changes=data.family.model.takes == "rates")
        return run

    def continued(self, earlier: Outcome, resources: Resources) -> Outcome:
        """The earlier rows as they are, and the new ones."""
        new = self.outcome(resources, Checkpoints(None), earlier)
        panel = next(iter(self.data.by_model.values())).panel
        old_fits = _with_reasons(earlier)
        if (is_short := old_fits["status"] == "too_short").any():
            # The row that stood for a series with no forecast gives way to this run's.
            is_short &= old_fits["series"].isin(panel.series) & ~old_fits["series"].isin(earlier.forecasts["series"])
            old_fits = old_fits[~is_short] if panel.maturities is None else old_fits
        fits = joined_tables(old_fits, _with_reasons(new), panel, of_fits=True)
        reasons = fits.pop(_REASON).to_numpy()
        forecasts = joined_tables(earlier.forecasts, new.forecasts, panel, of_fits=False)
        remarks = [line for line in new.remarks if not any(_same_remark(line, old) for old in earlier.remarks)]
        return Outcome(
            forecasts, fits, [str(reason) for reason in reasons[pd.notna(reasons)]], [*earlier.remarks, *remarks]
        )


def _with_reasons(outcome: Outcome) -> pd.DataFrame:
    """The table of fits with a column for the reason of each that is not good, so that the two are sorted alike."""
    if outcome.fits.empty:
        return outcome.fits
    reasons = np.full(len(outcome.fits), None, object)
    is_bad = ~outcome.fits["status"].isin(GOOD_STATUSES).to_numpy()
    reasons[is_bad] = UNRECORDED if outcome.reasons is None else outcome.reasons
    return outcome.fits.assign(**{_REASON: pd.Series(reasons, outcome.fits.index, object)})


def _same_remark(one: str, other: str) -> bool:
    """Whether they differ only in their counts of fits."""
    return re.sub(r"[\d,]+", "", one) == re.sub(r"[\d,]+", "", other)


def _check_window(window: int, by_model: Mapping[str, ModelData], forecast_options: ForecastOptions) -> None:
    longest = int(next(iter(by_model.values())).panel.lengths.max())
    if window >= longest:
        raise ValueError(
            f"{argument('window', int(window))} leaves nothing to forecast: the longest series has {longest} "
            "observations"
        )
    if forecast_options.horizon > longest:
        raise ValueError(
            f"{argument('horizon', forecast_options.horizon)} is longer than the data, which have {longest} "
            "observations"
        )
    for name, data in by_model.items():
        model = data.family.model
        if window < model.fewest_observations:
            raise ValueError(
                f"{argument('window', int(window))} is too short for {name}, which needs {model.fewest_observations} "
                "observations"
            )
        if forecast_options.levels and model.takes == "yields":
            raise ValueError(f"{name} has no value at risk; leave out {argument('levels', quoted=False)}")
