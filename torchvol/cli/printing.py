"""Results as text on standard output."""

import sys
from collections.abc import Iterable

import pandas as pd

from torchvol.api.backtest_result import Backtest
from torchvol.base.result import Result
from torchvol.evaluation.losses import chosen_loss, league_table
from torchvol.evaluation.tail_losses import levels_of

NOTHING_FITTED = 1


def show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    print(f"{title}\n{table.to_string(index=index, float_format='{:.6g}'.format, na_rep='-')}\n")


def show_backtest(result: Backtest, proxy: pd.DataFrame | None, loss: str | None = None) -> None:
    losses = result.evaluate(proxy)
    league = league_table(losses, loss and chosen_loss(loss, levels_of(result.forecasts), "qlike" not in losses))
    show("Losses averaged over series, best first", league)
    horizon = int(result.forecasts["horizon"].max())
    if horizon > 1 and "qlike" in losses:
        totals = result.evaluate(proxy, total=True, horizon=horizon)
        show(f"Losses of the total variance over {horizon} steps", league_table(totals))
    if result.options["levels"] and losses["count"].any():
        tests = result.risk_tests().xs(1, level="horizon").groupby(["model", "level"], sort=False)
        counts = tests[["count", "breaches"]].sum()
        show("Breaches of the one-step value at risk", counts.assign(rate=counts["breaches"] / counts["count"]))
    used, dropped = (int(losses[name].sum()) // len(losses.index.unique("model")) for name in ("count", "dropped"))
    print(f"Compared on the {used:,} forecasts that all models share; {dropped:,} dropped.")


def exit_status(results: Iterable[Result]) -> int:
    if any(result._has_estimates for result in results):
        return 0
    print("error: no series could be fitted", file=sys.stderr)
    return NOTHING_FITTED
