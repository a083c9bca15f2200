"""Results as text on standard output."""

import sys
import textwrap
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchvol.api.comparing import compare
from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.base.result import Result
from torchvol.choices import Errors
from torchvol.data import label
from torchvol.data.frames import unstacked
from torchvol.data.timeline import length_in_words, period_of
from torchvol.data.wording import plural, units_sentence
from torchvol.evaluation.league import breach_overview, miscalibrated_models, ranking_verdict
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.reading.inspection import likely_units

NOTHING_FITTED = 1
_WIDTH = 100


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    print(f"{title}\n{table.to_string(index=index, float_format='{:.6g}'.format, na_rep='-')}\n")


def units_note(data: pd.DataFrame, kind: str, takes: str, *, in_money: bool) -> str:
    """What became of the data, and what the results are measured in. `kind` is what the file held."""
    source = "The prices became percent log returns."
    if kind != "prices":
        source = f"The data were used as given: {likely_units(data, kind)}."
    units = units_sentence(period_of(data.index), takes=takes, in_percent=kind == "prices", in_money=in_money)
    return f"{source} {units}"


def say(sentences: str) -> None:
    print(textwrap.fill(sentences, _WIDTH, break_on_hyphens=False, break_long_words=False), end="\n\n")


def _show_ranking(
    title: str, result: Backtest, proxy: pd.DataFrame | None, loss: str | None, **which: Any
) -> pd.DataFrame:
    """Print the league and its verdict, and give the losses by series."""
    losses = result.evaluate(proxy, **which)
    if losses["count"].any():
        league = result.league(proxy, loss=loss, **which)
        show(title, league)
        say(ranking_verdict(league, losses))
    return losses


def _show_backtest(result: Backtest, proxy: pd.DataFrame | None, loss: str | None) -> None:
    losses = _show_ranking("Losses averaged over series, best first (lower is better)", result, proxy, loss)
    horizon = int(result.forecasts["horizon"].max())
    if horizon > 1 and "qlike" in losses:
        title = f"Losses of the total variance over {plural(horizon, result._period)}"
        _show_ranking(title, result, proxy, None, total=True, horizon=horizon)
    if result.options["levels"] and losses["count"].any():
        tests = result.risk_tests()
        counts = (
            breach_overview(tests).swaplevel().drop(columns="red").rename(columns={"rejected": "series_failing_kupiec"})
        )
        show(f"Breaches of the one-{result._period} value at risk", counts)
        for model, sentence in miscalibrated_models(tests).items():
            say(f"{model}: {sentence}")
    used, dropped = (int(losses[name].sum()) // len(losses.index.unique("model")) for name in ("count", "dropped"))
    print(f"Compared on the {used:,} forecasts that all models share; {dropped:,} dropped.")


class Console:
    """Prints a command's results as they come. `began` is the time of its start."""

    def __init__(self, began: float = 0.0) -> None:
        self._began = began
        self._fitting: tuple[float, float] | None = None

    def begin(self, data: pd.DataFrame) -> None:
        """A command has no heading."""

    def show_fit(self, fit: Fit | PortfolioFit, errors: Errors) -> None:
        print(fit.summary(errors), end="\n\n")

    def compare_fits(self, fits: Mapping[str, Fit]) -> None:
        if len(fits) > 1:
            bic = unstacked(compare(fits)["bic"], "model")
            show("BIC (lower is better)", bic.rename_axis(index=None, columns=None))

    def show_backtest(self, name: str, result: Backtest, proxy: pd.DataFrame | None, loss: str | None) -> None:
        _show_backtest(result, proxy, loss)

    def show_speed(self, fits: int, began: float, ended: float, resumed_from: Path | None) -> None:
        """Say how long a backtest took."""
        self._fitting = began, ended
        seconds = ended - began
        speed = f", some or all from {resumed_from}" if resumed_from else f": {fits / seconds:,.0f} fits per second"
        print(f"{fits:,} fits in {seconds:.1f} s{speed}.")

    def end(self) -> None:
        if self._fitting is not None:
            began, ended = self._fitting
            starting = began - self._began
            reporting = time.perf_counter() - ended
            print(f"Time: {starting:.1f} s starting, {ended - began:.1f} s fitting, {reporting:.1f} s reporting.")


class PaperConsole(Console):
    """A paper has many fits, so a table of them takes the place of their summaries. It gives no times."""

    def __init__(self, title: str) -> None:
        super().__init__()
        self._title = title

    def begin(self, data: pd.DataFrame) -> None:
        span = f"from {label(data.index[0])} to {label(data.index[-1])}"
        print(f"{self._title}: {data.shape[1]} series, {length_in_words(data.index)} {span}\n")

    def show_fit(self, fit: Fit | PortfolioFit, errors: Errors) -> None:
        # The table has no row for a portfolio.
        if isinstance(fit, PortfolioFit):
            super().show_fit(fit, errors)

    def compare_fits(self, fits: Mapping[str, Fit]) -> None:
        if fits:
            show("In sample", compare(fits).drop(columns="nobs"))

    def show_backtest(self, name: str, result: Backtest, proxy: pd.DataFrame | None, loss: str | None) -> None:
        print(f"Out of sample: {name}")
        _show_backtest(result, proxy, loss)

    def show_speed(self, fits: int, began: float, ended: float, resumed_from: Path | None) -> None:
        print()


def exit_status(results: Iterable[Result]) -> int:
    if any(result._has_estimates for result in results):
        return 0
    print("error: no series could be fitted", file=sys.stderr)
    return NOTHING_FITTED
