"""The figures and report sections of a backtest."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

from torchvol.backtesting.tables import with_persistence
from torchvol.data import Data, as_dates, in_time, label
from torchvol.evaluation.alignment import TOTAL
from torchvol.evaluation.losses import applicable_loss
from torchvol.fitting.estimates import GOOD_STATUSES
from torchvol.report import backtest_figures
from torchvol.report.backtest_figures import has_proxy
from torchvol.report.content import Context, Page, Section, and_list, cell, p_text
from torchvol.report.drawing import Draw
from torchvol.report.view import View

# Tests for single series are run only where there are few enough to read.
_MOST_TESTED_SERIES = 60


class BacktestView(View):
    position = 0
    title = "Backtest"

    @property
    def _is_of_yields(self) -> bool:
        return "random_walk" in self.result.forecasts

    def series_figures(self) -> dict[str, Draw]:
        figures: dict[str, Draw] = {"forecasts": backtest_figures.forecasts, "parameters": backtest_figures.parameters}
        if self.result.options["horizon"] > 1 and not self._is_of_yields:
            figures["paths"] = backtest_figures.paths
        if self.result.options["levels"]:
            figures["breaches"] = backtest_figures.breaches
        return figures

    def overall_figures(self) -> dict[str, Draw]:
        figures: dict[str, Draw] = {"advantage": backtest_figures.advantage}
        if not self._is_of_yields:
            figures["overview"] = backtest_figures.gains
        return figures

    def series(self) -> list[object]:
        return [*self.result.forecasts["series"].unique(), *self.result.fits["series"].unique()]

    def drawable_series(self) -> list[object]:
        forecasts = self.result.forecasts
        return list(forecasts["series"][forecasts["variance"].notna()].unique())

    def concerns(self, proxy: Data) -> list[pd.Series]:
        backtest = self.result
        if self._is_of_yields:
            return [pd.Series("", self.drawable_series())]
        failures = backtest.failures().groupby("series", sort=False)
        counts = failures.size().sort_values(ascending=False, kind="stable")
        first = failures.first()
        of_failures = {
            name: f"{count:,} failed, first {first['model'][name]}: {first['reason'][name]}"
            for name, count in counts.items()
        }
        concerns = [pd.Series(of_failures)]
        if backtest.options["levels"] and backtest.forecasts["status"].isin(GOOD_STATUSES).any():
            tests = backtest.risk_tests().xs(1, level="horizon").reset_index()
            red = tests[tests["traffic_light"] == "red"].sort_values("kupiec_p", kind="stable")
            texts = [f"{row.model} has a red light at the level {row.level:g}." for row in red.itertuples()]
            concerns.append(pd.Series(texts, pd.Index(red["series"])))
        gain = backtest_figures.gain_over_hindsight(backtest, proxy).max(axis=1).sort_values(kind="stable")
        sentence = "The best model's QLIKE gains {:.3f} on a constant variance chosen afterwards."
        return [*concerns, gain.map(sentence.format)]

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

        page.findings.append(prefix + _verdict(league, losses))
        note = (
            "Losses are averaged over series; lower is better. p_value tests one model against the best "
            "(Diebold-Mariano). in_set marks the 90% model confidence set, which also allows for comparing many at "
            "once."
        )
        section.table("Ranking", note, league)
        if len(league) > 1:
            section.picture("All series", backtest_figures.advantage, backtest, None, proxy)
        if backtest.options["horizon"] > 1 and not self._is_of_yields:
            _add_totals(page, section, backtest, proxy, prefix)
        if backtest.options["levels"]:
            _add_risk(page, section, backtest, prefix)
        chosen = self.add_overview(page, section, context, proxy)
        _add_losses(section, backtest, losses, context)
        self._add_pictures(section, chosen, proxy)

    def _add_pictures(self, section: Section, chosen: list[object], proxy: Data) -> None:
        drawable = self.drawable_series()
        figures = self.series_figures()
        if not self.result.options["refit_every"]:
            del figures["parameters"]
        for number, series in enumerate(name for name in chosen if name in drawable):
            subject = f"The {cell(series)} maturity" if self._is_of_yields else label(series)
            for kind, draw in figures.items():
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
    estimation = f"once, on the first {window:,} observations"
    if refit_every:
        rows = "all observations so far" if options["expanding"] else f"the last {window:,} observations"
        estimation = f"{_every(refit_every * step)}, on {rows}"
    reach = "one step" if options["horizon"] == 1 else f"1 to {options['horizon']:,} steps"
    against = "the yields" if "qlike" not in losses else "the realized variance" if by_proxy else "squared residuals"
    used, dropped = (losses[name].sum() // models for name in ("count", "dropped"))
    added = list(losses.index.unique("model").difference(backtest.fits["model"].unique(), sort=False))
    outside = f" The one-step forecasts of {and_list(added)} were made elsewhere." if added else ""
    if "positions" in backtest._held:
        outside += " Gains and risk are in the money of the positions, and variances in its square."
    return (
        f"Models were estimated {estimation}, and forecast {reach} ahead {_every(step)}, from {label(targets.min())} "
        f"to {label(targets.max())}. They are judged against {against} on the {used:,} forecasts that all models "
        f"share; {dropped:,} were dropped.{outside}"
    )


def _every(steps: int) -> str:
    return "at every step" if steps == 1 else f"every {steps:,} steps"


def _verdict(league: pd.DataFrame, losses: pd.DataFrame) -> str:
    best = league.index[0]
    loss = league.columns[0].upper()
    series = len(losses.index.unique("series"))
    text = f"{best} has a mean {loss} of {league.iloc[0, 0]:.4g}."
    if len(league) > 1:
        noun = "maturities" if "relative_rmse" in league else "series"
        won = f", and is first on {league['series_won'].iloc[0]:,} of {series:,} {noun}" if series > 1 else ""
        text = f"{best} forecasts best by {loss}{won}."
        second = league.index[1]
        p = league["p_value"].iloc[1]
        if pd.notna(p):
            text += f" Its lead over {second} is {'' if p < 0.05 else 'not '}significant ({p_text(p)})."
            beaten = list(league.index[~league["in_set"]])
            text += f" The 90% confidence set rules out {and_list(beaten) if beaten else 'no model'}."
        else:
            text += " There are too few distinct forecasts to say whether that is significant."
    if "relative_rmse" in league:
        text += f" Its RMSE is {league['relative_rmse'].iloc[0]:.2f} times a random walk's."
    return text


def _add_totals(page: Page, section: Section, backtest: Any, proxy: Data, prefix: str) -> None:
    """At the longest horizon, and at any other for which forecasts were added."""
    forecasts = backtest.forecasts
    added = forecasts["horizon"][forecasts[TOTAL].notna()].unique().tolist() if TOTAL in forecasts else []
    for horizon in sorted({int(forecasts["horizon"].max()), *added} - {1}):
        losses = backtest.evaluate(proxy, total=True, horizon=horizon)
        if not losses["count"].any():
            continue
        league = backtest.league(proxy, total=True, horizon=horizon)
        page.findings.append(f"{prefix}For the total variance over {horizon} steps, {_verdict(league, losses)}")
        note = "The summed variances against the summed outcomes. The tests allow for the overlap of these sums."
        section.table(f"Ranking of totals over {horizon} steps", note, league)


def _add_risk(page: Page, section: Section, backtest: Any, prefix: str) -> None:
    tests = backtest.risk_tests()
    one_step = tests.xs(1, level="horizon")
    grouped = one_step.assign(rejected=one_step["kupiec_p"] < 0.05, red=one_step["traffic_light"] == "red").groupby(
        ["level", "model"], sort=False
    )
    overview = grouped[["count", "breaches", "rejected", "red"]].sum()
    overview.insert(2, "rate", overview["breaches"] / overview["count"])
    level = overview.index[0][0]
    rates = and_list([f"{rate:.2%} for {model}" for model, rate in overview["rate"][level].items()])
    page.findings.append(f"{prefix}The one-step {level * 100:g}% value at risk was breached at a rate of {rates}.")
    note = "One step ahead. rejected counts the series that fail Kupiec's test at 5%; red, those in Basel's red zone."
    section.table("Value at risk", note, overview)
    ranking = backtest.league(loss="fz")
    if len(ranking) > 1:
        page.findings[-1] += f" For that and the shortfall together, {ranking.index[0]} has the lowest loss."
        note = (
            "By the Fissler-Ziegel loss (fz) of value at risk and shortfall. quantile judges the value at risk alone."
        )
        section.table("Ranking of tail forecasts", note, ranking)
    section.table("Risk tests by series", "Beyond one step, on sums of returns that don't overlap.", tests, folded=True)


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
            section.table("Losses one step ahead", "", table.xs(1, level=name), folded=True)
            section.table(
                "Rank sums one step ahead", "", tidy(backtest.rank_sums(proxy, by).xs(1, level=name)), folded=True
            )
    if len(losses.index.unique("series")) <= _MOST_TESTED_SERIES:
        note = "The outcome regressed on the forecast. An unbiased forecast has intercept 0 and slope 1."
        section.table("Mincer-Zarnowitz regressions", note, backtest.mincer_zarnowitz(proxy), folded=True)
    estimates = (
        with_persistence(backtest.fits)
        .drop(columns=["series", "start", "origin", "status"])
        .groupby("model", sort=False)
    )
    ranges = pd.concat({name: estimates.agg(name).stack().dropna() for name in ("mean", "min", "max")}, axis=1)
    section.table("Estimates over all windows", "", ranges.rename_axis(["model", "parameter"]), folded=True)
