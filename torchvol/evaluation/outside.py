"""A user's own forecasts, checked and laid out as rows of a backtest."""

import numpy as np
import pandas as pd

from torchvol.data import Data, as_frame, in_time, label, rows_of
from torchvol.errors import DataWarning, list_some, warn
from torchvol.evaluation.alignment import SUSPECT_RATIO, TOTAL, for_series

_LABELS = ["series", "origin", "target", "horizon", "realized", "realized_sum", "realized_variance"]
# A forecast that jumps with its own target's surprise this closely, over this many rows, has seen it.
_FORESIGHT = 0.35
_FEWEST_ROWS = 100


def outside_rows(forecasts: pd.DataFrame, name: str, variance: Data, mean: Data, horizon: int) -> pd.DataFrame:
    """A row for each of the backtest's targets at this horizon for which a variance is given.

    Beyond one step, the variance is a total and goes into a column of its own. The mean is then that of each row.
    """
    if "random_walk" in forecasts:
        raise ValueError("forecasts can be added to a backtest of returns or rates, not of yields")
    cases = forecasts.loc[forecasts["horizon"] == horizon].drop_duplicates(["series", "origin"]).filter(_LABELS)
    if cases.empty:
        raise ValueError(f"the data hold no target at the horizon {horizon}")
    rows = cases.assign(model=name, variance=_looked_up(variance, f"the variance of {name}", cases), mean=0.0)
    rows = rows[rows["variance"].notna()]
    if mean is not None:
        rows["mean"] = _looked_up(mean, f"the mean of {name}", rows, quiet=True)
    for fault, wrong in (("is not positive", rows["variance"] <= 0), ("has no mean", rows["mean"].isna())):
        if wrong.any():
            series, target = rows.loc[wrong, ["series", "target"]].iloc[0]
            raise ValueError(f"the variance of {name} {fault} for {label(series)} at {label(target)}")
    rows = rows.assign(mean=rows["mean"] / horizon, status="converged")
    _warn_of_mistakes(name, rows.assign(variance=rows["variance"] / horizon), horizon)
    return rows if horizon == 1 else rows.assign(variance=np.nan, **{TOTAL: rows["variance"]})


def _looked_up(given: Data, what: str, cases: pd.DataFrame, *, quiet: bool = False) -> np.ndarray:
    code, series = pd.factorize(cases["series"])
    whole = as_frame(given, what)
    targets = pd.Index(cases["target"])
    table = for_series(whole, series, what)
    row = rows_of(targets, table.index, what)
    values = np.where(row >= 0, table.to_numpy()[row, code], np.nan)
    if np.isnan(values).all():
        first, last = (targets[at] for at in in_time(targets).argsort()[[0, -1]])
        raise ValueError(
            f"{what} has no value for any of the backtest's targets, which run from {label(first)} to {label(last)}. "
            f"Its rows run from {label(table.index[0])} to {label(table.index[-1])}"
        )
    is_spare = table.notna().to_numpy().any(1)
    is_spare[row[row >= 0]] = False
    if is_spare.any() and not quiet:
        dates = table.index[is_spare]
        warn(
            f"{what} has {len(dates):,} dates, from {label(dates[0])} to {label(dates[-1])}, that are not among the "
            "backtest's targets. They were left out",
            DataWarning,
        )
    if whole.shape[1] > len(series) and not quiet:
        extra = [label(column) for column in whole.columns.difference(series, sort=False)]
        warn(f"{what} has series that the backtest lacks, which were left out: {list_some(extra)}", DataWarning)
    return values


def _warn_of_mistakes(name: str, rows: pd.DataFrame, horizon: int) -> None:
    terms = rows.assign(square=rows["realized"] ** 2, mean=rows["mean"] ** 2)
    sums = terms.groupby("series", sort=False)[["variance", "mean", "square"]].sum().query("square > 0")
    ratio = sums["variance"] / sums["square"]
    # A few squares are a poor guide to the variance.
    slack = SUSPECT_RATIO * (1 + 20 / rows.groupby("series", sort=False).size()[ratio.index])
    if len(odd := ratio[(ratio > slack) | (ratio < 1 / slack)]):
        places = list_some([f"{label(series)} ({times:.2g} times)" for series, times in odd.items()])
        span = "a variance for one period" if horizon == 1 else f"the total variance of {horizon} periods"
        warn(
            f"the variance of {name} looks to be in other units than the squared outcomes of {places}. "
            f"It must be {span}, in the data's units squared",
            DataWarning,
        )
    if len(odd := sums.index[sums["mean"] > slack * sums["square"]]):
        warn(f"the mean of {name} looks to be in other units than {list_some(list(map(label, odd)))}", DataWarning)

    before = rows.groupby("series", sort=False)["variance"].shift()
    moves = pd.DataFrame({"jump": rows["variance"] / before, "surprise": terms["square"] / before}).dropna()
    if len(moves) >= _FEWEST_ROWS and moves.corr("spearman").iloc[0, 1] > _FORESIGHT:
        warn(
            f"the variance of {name} rises with the very outcome that it forecasts, so it seems to have seen it. "
            "Each row must be labelled with its target, and use only the data before that"
            + ("" if horizon == 1 else f". For a total, that is the last of its {horizon} rows"),
            DataWarning,
        )
