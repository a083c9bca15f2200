"""Which series are most worth a look, and why."""

from typing import Any

import numpy as np
import pandas as pd

from torchvol.data import Data, label
from torchvol.fitting.estimates import GOOD_STATUSES


def ranking(result: Any, proxy: Data) -> pd.DataFrame:
    """A row for every series, with `why`. Each kind of trouble has its worst cases near the top."""
    if result._kind == "backtest":
        parts = _of_backtest(result, proxy)
    else:
        parts = _of_posterior(result) if result._kind == "posterior" else _of_fit(result)
    parts = [part[~part.index.duplicated()] for part in parts if len(part)]
    # So that a hundred red lights don't hide the worst loss.
    leading = [part.iloc[:count] for part, count in zip(parts, (2, 1, 1), strict=False)]
    why = pd.concat([*leading, *parts])
    return why[~why.index.duplicated()].rename("why").rename_axis("series").to_frame()


def _of_fit(fit: Any) -> list[pd.Series]:
    failed = (fit.status + ". " + fit.reasons)[~fit.converged]
    rest = fit.reasons[fit.converged]
    if fit.model.takes == "yields" or rest.empty:
        return [failed, rest]
    sizes = fit.standardized_residuals.loc[:, fit.converged].abs()
    when = sizes.fillna(0).idxmax()
    worst = sizes.max().sort_values(ascending=False, kind="stable")
    texts = [
        f"A residual of {size:.1f} standard deviations at {label(when[name])}. {rest[name]}"
        for name, size in worst.items()
    ]
    return [failed, pd.Series(texts, worst.index).str.strip()]


def _of_posterior(posterior: Any) -> list[pd.Series]:
    worst = posterior.rhat.max(axis=1).sort_values(ascending=False, kind="stable")
    return [posterior.status[worst.index[worst.isna()]], worst.dropna().map("Its largest R-hat is {:.3f}.".format)]


def _of_backtest(backtest: Any, proxy: Data) -> list[pd.Series]:
    forecasts = backtest.forecasts
    if "random_walk" in forecasts:
        return [pd.Series("", forecasts["series"][forecasts["variance"].notna()].unique())]
    failures = backtest.failures().groupby("series", sort=False)
    counts = failures.size().sort_values(ascending=False, kind="stable")
    first = failures.first()
    parts = [
        pd.Series(
            {
                name: f"{count:,} failed, first {first['model'][name]}: {first['reason'][name]}"
                for name, count in counts.items()
            }
        )
    ]
    if backtest.options["levels"] and forecasts["status"].isin(GOOD_STATUSES).any():
        tests = backtest.risk_tests().xs(1, level="horizon").reset_index()
        red = tests[tests["traffic_light"] == "red"].sort_values("kupiec_p", kind="stable")
        texts = [f"{row.model} has a red light at the level {row.level:g}." for row in red.itertuples()]
        parts.append(pd.Series(texts, pd.Index(red["series"])))
    gain = gain_over_hindsight(backtest, proxy).max(axis=1).sort_values(kind="stable")
    return [*parts, gain.map("The best model's QLIKE gains {:.3f} on a constant variance chosen afterwards.".format)]


def gain_over_hindsight(backtest: Any, proxy: Data) -> pd.DataFrame:
    """(series, model): how far QLIKE is below that of a constant chosen afterwards. It has no units."""
    aligned = backtest._rivals(None)
    outcome = aligned.forecast_and_outcome(proxy)[1][0]
    usable = aligned.shared & np.isfinite(outcome)
    mean = pd.Series(outcome[usable]).groupby(aligned.series_code[usable]).mean().reindex(range(len(aligned.series)))
    qlike = backtest.evaluate(proxy)["qlike"].unstack("model", sort=False)
    return (-qlike).add((np.log(mean.where(mean > 0)) + 1).set_axis(aligned.series).reindex(qlike.index), axis=0)
