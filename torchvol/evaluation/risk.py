"""Tests of value at risk and expected shortfall."""

import math

import numpy as np
import pandas as pd
from scipy import special

from torchvol.core import is_upper
from torchvol.errors import argument
from torchvol.evaluation.alignment import Aligned
from torchvol.evaluation.comparison import by_model, overlap
from torchvol.evaluation.losses import levels_of
from torchvol.fitting.estimates import EVALUATED_STATUSES

BASEL_DAYS = 250
_COLUMNS = [
    *("count", "breaches", "rate", "kupiec", "kupiec_p", "independence", "independence_p"),
    *("christoffersen", "christoffersen_p", "traffic_light", "shortfall", "shortfall_p"),
]


def _bernoulli_loglik(hits: int, total: int, chance: float | None = None) -> float:
    chance = hits / max(total, 1) if chance is None else chance
    return float(special.xlogy(hits, chance) + special.xlogy(total - hits, 1 - chance))


def kupiec(breached: np.ndarray, level: float) -> float:
    """The likelihood ratio for the breach rate being `level`: χ²(1)."""
    hits = int(breached.sum())
    return max(0.0, 2 * (_bernoulli_loglik(hits, len(breached)) - _bernoulli_loglik(hits, len(breached), level)))


def independence(breached: np.ndarray) -> float:
    """Christoffersen's likelihood ratio for a breach not making the next more likely: χ²(1)."""
    before = breached[:-1]
    after = breached[1:]
    separate = sum(_bernoulli_loglik(int(group.sum()), len(group)) for group in (after[before], after[~before]))
    return max(0.0, 2 * (separate - _bernoulli_loglik(int(after.sum()), len(after))))


def traffic_lights(breached: np.ndarray, level: float) -> np.ndarray:
    """At each forecast, the Basel zone of the last 250. At 1%, 5 breaches are yellow and 10 are red."""
    so_far = np.append(0, breached.cumsum())
    seen = np.arange(1, len(so_far))
    days = np.minimum(seen, BASEL_DAYS)
    recent = so_far[seen] - so_far[seen - days]
    at_most = np.where(recent > 0, special.bdtr(recent, days, level), 0.0)
    return np.select([at_most < 0.95, at_most < 0.9999], ["green", "yellow"], "red")


def traffic_light(breached: np.ndarray, level: float) -> str:
    return str(traffic_lights(breached[-BASEL_DAYS:], level)[-1])


def with_breaches(table: pd.DataFrame, keys: list[str], *, has_light: bool) -> pd.DataFrame:
    """Adds `breached` and `traffic_light` to rows of `level, var, outcome` that are in time order within `keys`."""
    is_of_gains = table["level"].map(is_upper).to_numpy(bool)
    breached = np.where(is_of_gains, table["outcome"] > table["var"], table["outcome"] < table["var"])
    lights = np.full(len(table), None, object)
    for rows in table.groupby([*keys, "level"], sort=False).indices.values() if has_light else ():
        # Basel has no zones for gains.
        if not is_of_gains[rows[0]]:
            lights[rows] = traffic_lights(breached[rows], table["level"].iloc[rows[0]])
    return table.assign(breached=breached, traffic_light=lights)


def breach_table(forecasts: pd.DataFrame, horizon: int) -> pd.DataFrame:
    rows = forecasts[(forecasts["horizon"] == horizon) & forecasts["status"].isin(EVALUATED_STATUSES)]
    parts = [
        rows[["model", "series", "origin", "target"]].assign(
            level=float(level), var=rows[f"var_{level}"], es=rows[f"es_{level}"], outcome=rows["realized_sum"]
        )
        for level in risk_levels(forecasts)
    ]
    table = pd.concat(parts).dropna(subset=["var", "outcome"]).sort_index(kind="stable").reset_index(drop=True)
    return with_breaches(table, ["model", "series"], has_light=horizon == 1)


def shortfall_test(outcome: np.ndarray, var: np.ndarray, es: np.ndarray) -> tuple[float, float]:
    """After McNeil and Frey: a one-sided t test that breaches are no worse than the expected shortfall."""
    residuals = ((outcome - es) / (var - es))[(outcome < var) & (es < var)]
    if len(residuals) < 3 or not residuals.std():
        return math.nan, math.nan
    statistic = residuals.mean() / residuals.std(ddof=1) * math.sqrt(len(residuals))
    return statistic, special.stdtr(len(residuals) - 1, statistic)


def risk_levels(forecasts: pd.DataFrame) -> list[str]:
    if not (levels := levels_of(forecasts)):
        raise ValueError(
            f"this backtest has no value at risk; run it with levels, such as {argument('levels', [0.01])}"
        )
    return levels


def risk_table(aligned: Aligned, step: int) -> pd.DataFrame:
    """Each model on all its own good forecasts. Beyond one step, origins are thinned until they don't overlap."""
    levels = risk_levels(aligned.table)
    all_outcomes = aligned.column("realized_sum")
    rows = []
    for text in levels:
        level = float(text)
        all_var = aligned.column(f"var_{text}")
        all_es = aligned.column(f"es_{text}")
        of_each = zip(aligned.models, aligned.good, all_outcomes, all_var, all_es, strict=True)
        for model, good, outcomes, var, es in of_each:
            for series, horizon, run in aligned.runs(good & ~np.isnan(var)):
                cases = run[:: overlap(horizon, step) + 1]
                rows.append((model, series, horizon, level, *_tests(outcomes[cases], var[cases], es[cases], level)))
    return by_model(rows, _COLUMNS, aligned, ("level",))


def _tests(outcomes: np.ndarray, var: np.ndarray, es: np.ndarray, level: float) -> tuple:
    if is_upper(level):
        # The upper tail is the lower one of the opposite position. Basel has no zones for gains.
        *tests, _, shortfall, p_value = _tests(-outcomes, -var, -es, 1 - level)
        return *tests, None, shortfall, p_value
    breached = outcomes < var
    coverage = kupiec(breached, level)
    clustering = independence(breached)
    ratios = ((coverage, 1), (clustering, 1), (coverage + clustering, 2))
    tests = [value for ratio, freedom in ratios for value in (ratio, special.chdtrc(freedom, ratio))]
    counts = len(breached), int(breached.sum()), breached.mean()
    return *counts, *tests, traffic_light(breached, level), *shortfall_test(outcomes, var, es)
