"""The part of a report about a backtest."""

from typing import Any

import pandas as pd

from torchvol.data.frames import label
from torchvol.report import backtest_figures, figures
from torchvol.report.content import Context, Page, Section, and_list, p_text, plural, series_to_draw

# Tests for single series are run only where there are few enough to read.
_MOST_TESTED_SERIES = 60


def add_backtest(page: Page, name: str | None, backtest: Any, context: Context, results_on_page: int) -> None:
    proxy, prefix = context.proxy, f"{name}: " if name else ""
    page.warnings += [f"{prefix}{trouble}." for trouble in [backtest._trouble()] if trouble]
    losses, league = backtest.evaluate(proxy), backtest.league(proxy)
    section = page.section(f"Backtest: {name}" if name else "Backtest", _protocol(backtest, losses, proxy is not None))
    if not losses["count"].any():
        page.findings.append(f"{prefix}The models share no good forecast, so they can't be compared.")
        return
    page.findings.append(prefix + _verdict(league, losses))
    note = "Losses are averaged over series; lower is better. p_value tests a model against the best (Diebold-Mariano), and in_set marks the 90% model confidence set."
    section.table("Ranking", note, league)
    if len(league) > 1:
        section.picture("All series", backtest_figures.advantage, backtest, None, proxy)
    if backtest.options["levels"]:
        _add_risk(page, section, backtest, prefix)
    _add_losses(section, backtest, losses, context)
    for series in series_to_draw(backtest, results_on_page):
        for kind, draw in figures.available(backtest).items():
            if kind != "advantage" and (kind != "parameters" or backtest.options["refit_every"]):
                section.picture(
                    label(series) if "qlike" in losses else f"Maturity {label(series):.6}",
                    draw,
                    backtest,
                    series,
                    proxy,
                )


def _protocol(backtest: Any, losses: pd.DataFrame, has_proxy: bool) -> str:
    options, models, targets = backtest.options, len(losses.index.unique("model")), backtest.forecasts["target"]
    refits = {None: "estimated once", 1: "re-estimated at every origin"}.get(options["refit_every"])
    against = "the yields" if "qlike" not in losses else "the realized variance" if has_proxy else "squared residuals"
    return (
        f"{'Expanding' if options['expanding'] else 'Rolling'} windows of {options['window']:,} observations, origins "
        f"{options['step']:,} apart, {refits or 're-estimated every ' + plural(options['refit_every'], 'origin')}, and forecasts up to "
        f"{plural(options['horizon'], 'step')} ahead, for {label(targets.min())} to {label(targets.max())}. They are judged against {against} "
        f"on the {losses['count'].sum() // models:,} forecasts that all models share; {losses['dropped'].sum() // models:,} were dropped."
    )


def _verdict(league: pd.DataFrame, losses: pd.DataFrame) -> str:
    best, loss, series = league.index[0], league.columns[0].upper(), len(losses.index.unique("series"))
    text = f"{best} has a mean {loss} of {league.iloc[0, 0]:.4g}."
    if len(league) > 1:
        noun = "maturities" if "relative_rmse" in league else "series"
        won = f", and is first on {league['series_won'].iloc[0]:,} of {series:,} {noun}" if series > 1 else ""
        text, second, p = f"{best} forecasts best by {loss}{won}.", league.index[1], league["p_value"].iloc[1]
        if pd.notna(p):
            text += f" Its lead over {second} is {'' if p < 0.05 else 'not '}significant ({p_text(p)})."
            beaten = list(league.index[~league["in_set"]])
            text += f" The 90% confidence set rules out {and_list(beaten) if beaten else 'no model'}."
        else:
            text += " There are too few distinct forecasts to say whether that is significant."
    if "relative_rmse" in league:
        ratio = league["relative_rmse"].iloc[0]
        text += (
            f" It {'beats' if ratio < 1 else 'does not beat'} a random walk: its RMSE is {ratio:.2f} times as large."
        )
    return text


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
    section.table(
        "Value at risk",
        "One step ahead. rejected counts the series that fail Kupiec's test at 5%, and red those in Basel's red zone.",
        overview,
    )
    section.table("Risk tests by series", "Beyond one step, on sums of returns that don't overlap.", tests, folded=True)


def _add_losses(section: Section, backtest: Any, losses: pd.DataFrame, context: Context) -> None:
    proxy, of_yields = context.proxy, "qlike" not in losses
    # Percentage errors mean nothing against squared residuals, which come arbitrarily close to zero.
    hidden = ["mse", *(["rmspe", "mape"] if proxy is None else [])]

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
    groupings |= {"year": "year"} if hasattr(pd.Index(backtest.forecasts["target"][:1]), "year") else {}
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
    estimates = backtest.fits.drop(columns=["series", "start", "origin", "status"]).groupby("model", sort=False)
    ranges = pd.concat({name: estimates.agg(name).stack().dropna() for name in ("mean", "min", "max")}, axis=1)
    section.table("Estimates over all windows", "", ranges.rename_axis(["model", "parameter"]), folded=True)
