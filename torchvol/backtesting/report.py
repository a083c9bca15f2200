"""The figures and report sections of a backtest."""

import functools
from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from torchvol.backtesting import figures
from torchvol.backtesting.figures import has_proxy
from torchvol.data import Data, as_dates, in_time, label
from torchvol.data.timeline import STEP
from torchvol.data.wording import and_list, plural, units_sentence
from torchvol.evaluation.alignment import TOTAL
from torchvol.evaluation.league import breach_overview, miscalibrated_models, ranking_verdict
from torchvol.evaluation.losses import applicable_loss
from torchvol.fitting.estimates import EVALUATED_STATUSES
from torchvol.report.content import Context, Page, Section, cell
from torchvol.report.drawing import Draw
from torchvol.report.view import View

# Tests for single series are run only where there are few enough to read.
_MOST_TESTED_SERIES = 60
# In QLIKE. It is about what a variance costs that is always twice the true one.
_FAR_BEHIND = 0.2


class BacktestView(View):
    position = 0
    title = "Backtest"

    @property
    def _is_of_yields(self) -> bool:
        return "random_walk" in self.result.forecasts

    def units(self) -> str:
        return units_sentence(self.result._period, in_money="positions" in self.result._held)

    def series_figures(self) -> dict[str, Draw]:
        drawn: dict[str, Draw] = {"forecasts": figures.forecasts, "parameters": figures.parameters}
        if self.result.options["horizon"] > 1 and not self._is_of_yields:
            drawn["paths"] = figures.paths
        if self.result.options["levels"]:
            drawn["breaches"] = figures.breaches
        return drawn

    def overall_figures(self) -> dict[str, Draw]:
        drawn: dict[str, Draw] = {"advantage": figures.advantage}
        if not self._is_of_yields:
            drawn["overview"] = figures.gains
        return drawn

    def series(self) -> list[object]:
        return [*self.result.forecasts["series"].unique(), *self.result.fits["series"].unique()]

    def drawable_series(self) -> list[object]:
        forecasts = self.result.forecasts
        return list(forecasts["series"][forecasts["variance"].notna()].unique())

    @functools.cached_property
    def _risk_tests(self) -> pd.DataFrame | None:
        backtest = self.result
        is_testable = backtest.options["levels"] and backtest.forecasts["status"].isin(EVALUATED_STATUSES).any()
        return backtest.risk_tests() if is_testable else None

    def faults_of_models(self) -> pd.Series:
        return super().faults_of_models() if self._risk_tests is None else miscalibrated_models(self._risk_tests)

    def faults_of_series(self, proxy: Data) -> dict[str, pd.Series]:
        if self._is_of_yields:
            return {}
        gain = figures.gain_over_hindsight(self.result, proxy).max(axis=1).sort_values(kind="stable")
        sentence = "Even the best model's QLIKE is {:.2f} worse than that of a constant variance chosen afterwards."
        return {
            "A red Basel light": self._red_lights(),
            "Failures": self._failures(),
            "No model near a constant variance": (-gain[gain < -_FAR_BEHIND]).map(sentence.format),
        }

    def _failures(self) -> pd.Series:
        failures = self.result.failures().groupby("series", sort=False)
        counts = failures.size().sort_values(ascending=False, kind="stable")
        first = failures.first()
        sentences = [
            f"{plural(count, 'failure')}, the first of {first['model'][name]}: {first['reason'][name]}"
            for name, count in counts.items()
        ]
        return pd.Series(sentences, counts.index, dtype=object)

    def _red_lights(self) -> pd.Series:
        if self._risk_tests is None:
            return pd.Series(dtype=object)
        tests = self._risk_tests.xs(1, level="horizon").reset_index()
        red = tests[tests["traffic_light"] == "red"].sort_values("kupiec_p", kind="stable")
        models = red.groupby("series", sort=False)["model"].unique()
        return models.map(lambda names: f"The value at risk has a red light under {and_list(list(names))}.")

    @classmethod
    def add_all(cls, page: Page, views: Mapping[str, Self], context: Context) -> None:
        """A lone backtest goes without its name."""
        for name, view in views.items():
            view.add_to(page, name if len(views) > 1 else "", context)

    def add_to(self, page: Page, name: str, context: Context) -> None:
        backtest = self.result
        proxy = context.proxy
        prefix = f"{name}: " if name else ""
        page.warnings += [f"{prefix}{note}." for note in backtest._notes()]
        losses = backtest.evaluate(proxy)
        league = backtest.league(proxy, loss=applicable_loss(context.loss, backtest.options["levels"]))
        title = f"Out of sample: {name}" if name else "Out of sample"
        section = page.section(title, _protocol(backtest, losses, has_proxy(backtest, proxy)))
        failures = backtest.failures().set_index("model")
        section.table("Failures", "Fits and forecasts that are not good.", failures, folded=True)
        if not losses["count"].any():
            page.findings.append(f"{prefix}The models share no good forecast, so they can't be compared.")
            return

        page.findings.append(prefix + ranking_verdict(league, losses))
        note = (
            "Losses are averaged over series; lower is better. QLIKE is ln h + s/h, for the forecast h and the outcome "
            "s. p_value tests one model against the best (Diebold-Mariano). in_set marks the 90% model confidence "
            "set: the models that can't be ruled out as the best."
        )
        section.table("Ranking", note, league)
        if len(league) > 1:
            section.picture("All series", figures.advantage, backtest, None, proxy)
        if backtest.options["horizon"] > 1 and not self._is_of_yields:
            _add_totals(page, section, backtest, proxy, prefix)
        if self._risk_tests is not None:
            _add_risk(page, section, backtest, self._risk_tests, prefix)
        chosen = self.add_overview(page, section, context, proxy)
        _add_losses(section, backtest, losses, context)
        self._add_pictures(section, chosen, proxy)

    def _add_pictures(self, section: Section, chosen: list[object], proxy: Data) -> None:
        drawable = self.drawable_series()
        drawn = self.series_figures()
        if not self.result.options["refit_every"]:
            del drawn["parameters"]
        for number, series in enumerate(name for name in chosen if name in drawable):
            subject = f"The {cell(series)} maturity" if self._is_of_yields else label(series)
            for kind, draw in drawn.items():
                # All maturities share one set of parameters.
                is_shared = kind == "parameters" and self._is_of_yields
                if not is_shared or number == 0:
                    section.picture("The panel" if is_shared else subject, draw, self.result, series, proxy)


def _protocol(backtest: Any, losses: pd.DataFrame, by_proxy: bool) -> str:
    options = backtest.options
    models = len(losses.index.unique("model"))
    targets = in_time(pd.Index(backtest.forecasts["target"]))
    window = options["window"]
    step = options["step"]
    refit_every = options["refit_every"]
    period = backtest._period
    noun = "observations" if period == STEP else f"{period}s"
    estimation = f"once, on the first {window:,} {noun}"
    if refit_every:
        rows = f"all {noun} so far" if options["expanding"] else f"the last {window:,} {noun}"
        estimation = f"{_every(refit_every * step, period)}, on {rows}"
    reach = f"one {period}" if options["horizon"] == 1 else f"1 to {options['horizon']:,} {period}s"
    against = "the yields" if "qlike" not in losses else "the realized variance" if by_proxy else "squared residuals"
    used, dropped = (losses[name].sum() // models for name in ("count", "dropped"))
    added = list(losses.index.unique("model").difference(backtest.fits["model"].unique(), sort=False))
    outside = f" The forecasts of {and_list(added)} were made elsewhere." if added else ""
    return (
        f"Models were estimated {estimation}, and forecast {reach} ahead {_every(step, period)}, from "
        f"{label(targets.min())} to {label(targets.max())}. They are judged against {against} on the {used:,} "
        f"forecasts that all models share; {dropped:,} were dropped.{outside}"
    )


def _every(steps: int, period: str) -> str:
    return f"every {period}" if steps == 1 else f"every {steps:,} {period}s"


def _add_totals(page: Page, section: Section, backtest: Any, proxy: Data, prefix: str) -> None:
    """Add the leagues of total variances: at the longest horizon, and at any for which forecasts were added."""
    forecasts = backtest.forecasts
    added = forecasts["horizon"][forecasts[TOTAL].notna()].unique().tolist() if TOTAL in forecasts else []
    for horizon in sorted({int(forecasts["horizon"].max()), *added} - {1}):
        losses = backtest.evaluate(proxy, total=True, horizon=horizon)
        if not losses["count"].any():
            continue
        league = backtest.league(proxy, total=True, horizon=horizon)
        span = plural(horizon, backtest._period)
        page.findings.append(f"{prefix}For the total variance over {span}, {ranking_verdict(league, losses)}")
        note = "The summed variances against the summed outcomes. The tests allow for the overlap of these sums."
        section.table(
            f"Ranking of totals over {span}", note, league, exported_as=f"Ranking of totals over {horizon} steps"
        )


def _add_risk(page: Page, section: Section, backtest: Any, tests: pd.DataFrame, prefix: str) -> None:
    period = backtest._period
    overview = breach_overview(tests)
    level = overview.index[0][0]
    rates = and_list([f"{rate:.2%} for {model}" for model, rate in overview["rate"][level].items()])
    page.findings.append(f"{prefix}The one-{period} {level * 100:g}% value at risk was breached at a rate of {rates}.")
    note = (
        f"One {period} ahead. rejected counts the series that fail Kupiec's test of the breach rate at 5%, and red "
        "those in Basel's red zone."
    )
    section.table("Value at risk", note, overview)
    ranking = backtest.league(loss="fz")
    if len(ranking) > 1:
        page.findings[-1] += f" For that and the shortfall together, {ranking.index[0]} has the lowest loss."
        note = (
            "By the Fissler-Ziegel loss (fz) of value at risk and shortfall. quantile judges the value at risk alone."
        )
        section.table("Ranking of tail forecasts", note, ranking)
    note = f"Beyond one {period}, on sums of returns that don't overlap."
    section.table("Risk tests by series", note, tests, folded=True)


def _add_losses(section: Section, backtest: Any, losses: pd.DataFrame, context: Context) -> None:
    proxy = context.proxy
    of_yields = "qlike" not in losses
    # Percentage errors mean nothing against squared residuals, which come arbitrarily close to zero.
    hidden = ["mse", *([] if has_proxy(backtest, proxy) else ["rmspe", "mape"])]

    def tidy(table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns=hidden, errors="ignore")

    section.table(
        f"Losses by {'maturity' if of_yields else 'series'}",
        "The mean error is the forecast less the outcome.",
        tidy(losses),
    )
    section.table(
        "Rank sums",
        "Each model's ranks, added over series. The mean error is ranked by its size.",
        tidy(backtest.rank_sums(proxy)),
        folded=True,
    )
    groupings: dict[str, Any] = {"period": context.periods} if context.periods else {}
    groupings |= {"horizon": "horizon"} if backtest.options["horizon"] > 1 else {}
    groupings |= {"year": "year"} if as_dates(pd.Index(backtest.forecasts["target"])) is not None else {}
    for name, by in groupings.items():
        table = tidy(backtest.evaluate(proxy, by)).drop(columns=["count", "dropped"])
        section.table(
            f"Losses by {name}",
            "Averaged over series.",
            table.groupby(level=[name, "model"]).mean(),
            folded=name != "period",
        )
        if name == "horizon":
            for what, by_horizon in (("Losses", table), ("Rank sums", tidy(backtest.rank_sums(proxy, by)))):
                title = f"{what} one {backtest._period} ahead"
                section.table(
                    title, "", by_horizon.xs(1, level=name), folded=True, exported_as=f"{what} one step ahead"
                )
    if len(losses.index.unique("series")) <= _MOST_TESTED_SERIES:
        note = "The outcome regressed on the forecast. An unbiased forecast has intercept 0 and slope 1."
        section.table("Mincer-Zarnowitz regressions", note, backtest.mincer_zarnowitz(proxy), folded=True)
    estimates = (
        backtest._fits_with_persistence()
        .drop(columns=["series", "start", "origin", "status"])
        .groupby("model", sort=False)
    )
    ranges = pd.concat({name: estimates.agg(name).stack().dropna() for name in ("mean", "min", "max")}, axis=1)
    section.table("Estimates over all windows", "", ranges.rename_axis(["model", "parameter"]), folded=True)
