"""Tests of value at risk and expected shortfall."""

import math

import numpy as np
import pandas as pd
from scipy import special

from torchvol.evaluation.alignment import Aligned
from torchvol.evaluation.comparison import by_model, overlap

_BASEL_DAYS = 250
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
    before, after = breached[:-1], breached[1:]
    separate = sum(_bernoulli_loglik(int(group.sum()), len(group)) for group in (after[before], after[~before]))
    return max(0.0, 2 * (separate - _bernoulli_loglik(int(after.sum()), len(after))))


def traffic_light(breached: np.ndarray, level: float) -> str:
    """The Basel zone of the last 250 forecasts. At 1%, 5 breaches are yellow and 10 are red."""
    recent = breached[-_BASEL_DAYS:]
    at_most = special.bdtr(int(recent.sum()), len(recent), level) if recent.any() else 0.0
    return "green" if at_most < 0.95 else "yellow" if at_most < 0.9999 else "red"


def shortfall_test(outcome: np.ndarray, var: np.ndarray, es: np.ndarray) -> tuple[float, float]:
    """After McNeil and Frey: a one-sided t test that breaches are no worse than the expected shortfall."""
    residuals = ((outcome - es) / (var - es))[outcome < var]
    if len(residuals) < 3 or not residuals.std():
        return math.nan, math.nan
    statistic = residuals.mean() / residuals.std(ddof=1) * math.sqrt(len(residuals))
    return statistic, special.stdtr(len(residuals) - 1, statistic)


def risk_levels(forecasts: pd.DataFrame) -> list[str]:
    levels = [name.removeprefix("var_") for name in forecasts.columns if name.startswith("var_")]
    if not levels:
        raise ValueError("this backtest has no value at risk; run it with levels, such as levels=[0.01]")
    return levels


def risk_table(aligned: Aligned, step: int) -> pd.DataFrame:
    """Beyond one step, origins are thinned until their stretches don't overlap, as the tests assume."""
    levels = risk_levels(aligned.table)
    outcomes, rows = aligned.column("realized_sum")[0], []
    for text in levels:
        level, all_var, all_es = float(text), aligned.column(f"var_{text}"), aligned.column(f"es_{text}")
        for series, horizon, run in aligned.runs(aligned.shared):
            cases = run[:: overlap(horizon, step) + 1]
            for model, var, es in zip(aligned.models, all_var[:, cases], all_es[:, cases], strict=True):
                breached = outcomes[cases] < var
                coverage, clustering = kupiec(breached, level), independence(breached)
                ratios = ((coverage, 1), (clustering, 1), (coverage + clustering, 2))
                tests = [value for ratio, freedom in ratios for value in (ratio, special.chdtrc(freedom, ratio))]
                counts = len(cases), int(breached.sum()), breached.mean()
                light, shortfall = traffic_light(breached, level), shortfall_test(outcomes[cases], var, es)
                rows.append((model, series, horizon, level, *counts, *tests, light, *shortfall))
    return by_model(rows, _COLUMNS, aligned, ("level",))
