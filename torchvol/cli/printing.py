"""Results as text on standard output."""

import sys
import textwrap
from collections.abc import Iterable
from typing import Any

import pandas as pd

from torchvol.backtesting.result import Backtest
from torchvol.base.result import Result
from torchvol.data.periods import period_of
from torchvol.data.prose import plural
from torchvol.evaluation.verdicts import breach_overview, miscalibrated_models, ranking_verdict
from torchvol.reading.inspection import likely_units

NOTHING_FITTED = 1
_WIDTH = 100


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    print(f"{title}\n{table.to_string(index=index, float_format='{:.6g}'.format, na_rep='-')}\n")


def units_note(data: pd.DataFrame, kind: str, takes: str, *, in_money: bool) -> str:
    """What the results are measured in. `kind` is what the file held, and `takes` is what the models take."""
    horizons = f"Horizons are in {period_of(data.index)}s."
    if kind == "prices":
        source = "The prices became percent log returns."
        unit = "percent, and variances in percent squared"
    else:
        source = f"The data were used as given: {likely_units(data, kind)}."
        unit = "their units, and variances in the square of those"
    if in_money:
        return f"{source} Gains and risk are in the money of the positions, and variances in its square. {horizons}"
    subjects = {
        "returns": "Means, volatilities and risk are in",
        "rates": "Forecasts are of the rate's change, in",
        "yields": "Parameters are decimal and per year. Yields are in",
    }
    return f"{source} {subjects[takes]} {unit}. {horizons}"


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
