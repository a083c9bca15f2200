"""Results as text on standard output."""

import sys
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from torchvol.backtesting.result import Backtest
from torchvol.base.result import Result
from torchvol.data.periods import period_of
from torchvol.data.wording import plural, units_sentence
from torchvol.evaluation.verdicts import breach_overview, miscalibrated_models, ranking_verdict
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
    """It gives the losses by series."""
    losses = result.evaluate(proxy, **which)
    if losses["count"].any():
        league = result.league(proxy, loss=loss, **which)
        show(title, league)
        say(ranking_verdict(league, losses))
    return losses


def show_backtest(result: Backtest, proxy: pd.DataFrame | None, loss: str | None = None) -> None:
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


def exit_status(results: Iterable[Result]) -> int:
    if any(result._has_estimates for result in results):
        return 0
    print("error: no series could be fitted", file=sys.stderr)
    return NOTHING_FITTED
