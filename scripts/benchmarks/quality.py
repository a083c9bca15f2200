"""How good the forecasts and the optima are, on data that nobody tends."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import torchvol as tv
from benchmarks.harness import SHARED, Peers, row
from torchvol.api.catalog import from_name

_REGULARIZED = "klaassen-t:regularize=true"
_BENCHMARK = "gjr-t:mean=zero"
# With the days between their refits.
_RANKED = {
    **dict.fromkeys((_BENCHMARK, "gjr-t", "ewma", "garch", "garch-t", "igarch-t", "egarch-t", "beta-t-egarch"), 1),
    **dict.fromkeys(("component-t", "figarch-t", "aparch-t", "beta-t-egarch2", "sv-t:leverage=true"), 5),
    **dict.fromkeys(("markov", _REGULARIZED, "pooled:model=gjr-t", "pooled:model=beta-t-egarch2"), 5),
    "panel": 250,
}
_MONTH = 22
_ON_LONG_WINDOWS = (
    *("igarch", "ewma:decay=none", "garch:targeting=true", "garch:ma=1", "garch:ar=1,ma=1", "garch-t:hold.nu=6"),
    *("garch:in_mean=vol", "garch-t:in_mean=var", "egarch:in_mean=log", "component", "component-t", "figarch"),
    *("figarch-t", "sv-t", "sv:leverage=true", "sv-t:leverage=true"),
)
_REALIZED = ("realized-garch", "realized-garch-t", "har", "log-har")
_FAMILY = [
    f"{name}{dist}" for name in ("arch", "garch", "gjr", "egarch", "aparch") for dist in ("", "-t", "-skewt", "-ged")
]
_LEVEL = 0.01


def _stocks() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The half on which the prior and the search's thresholds were chosen, and the other half."""
    returns = tv.log_returns(tv.datasets.load("stocks"))
    return returns.iloc[:, ::2], returns.iloc[:, 1::2]


def _other_stocks(examples: pd.DataFrame) -> pd.DataFrame:
    """Those of the 452 that are no examples. The file has the trading days of 2003 to 2007, and unadjusted splits."""
    prices = tv.read(SHARED / "sp500_452_stocks_close_2003_2007.csv", "prices")
    returns = tv.log_returns(prices.set_axis(examples.loc["2003":"2007"].index))
    assert returns["KO"].corr(examples["KO"]) > 0.98
    return returns.where(returns.abs() < 35).drop(columns=examples.columns, errors="ignore")


def _data_sets() -> Iterator[tuple[str, pd.DataFrame, int]]:
    """Each with its window. Most of RRC's early returns are zeros, so it is left out."""
    examples = tv.log_returns(tv.datasets.load("stocks"))
    yield "the example stocks", examples.drop(columns="RRC"), 1000
    if not SHARED.exists():
        row("other stocks, indices and currencies", "skipped: ../shared/data is not here")
        return
    prices = [tv.read(SHARED / name, "prices") for name in ("nikkei225_daily.csv", "downloads/yahoo_GDAXI.csv")]
    given = [tv.read(SHARED / name).iloc[:, :1] for name in ("smi_returns.csv", "sp500_rv5_2000_2018.csv")]
    indices = [table.iloc[:, 0] for table in (*map(tv.log_returns, prices), *given)]
    yield "indices", pd.concat(indices, axis=1, keys=["Nikkei", "DAX", "SMI", "S&P 500"], sort=True), 1000
    yield "currencies", tv.log_returns(tv.read(SHARED / "ecb_exrates.csv", "prices")), 1000
    yield "other stocks", _other_stocks(examples), 750


def _windows(returns: pd.DataFrame, length: int, firsts: range) -> np.ndarray:
    return np.column_stack([series[first : first + length] for series in returns.to_numpy().T for first in firsts])


def _scores(result: tv.Backtest) -> pd.DataFrame:
    """Both losses are on the days that all models share."""
    table = result.forecasts.set_index(["model", "series", "origin"])
    is_good = table["status"].isin(("converged", "boundary"))
    losses = result.evaluate().groupby("model", sort=False).mean().rename(columns={f"quantile_{_LEVEL}": "var"})
    return losses.assign(missing=(~is_good).groupby("model").mean())


def _score_rows(title: str, scores: pd.DataFrame) -> None:
    row(title, " QLIKE  VaR loss  no forecast")
    for name, score in scores.iterrows():
        row(f"  {name}", "{qlike:6.4f}  {var:8.5f}  {missing:11.2%}".format(**score))


def _gain(result: tv.Backtest, **how: Any) -> str:
    """In QLIKE over the benchmark, with a standard error from the daily means over all series."""
    test = result.diebold_mariano(_BENCHMARK, pooled=True, **how).iloc[0]
    return f"{-test['difference']:+.3f} ({test['difference'] / test['statistic']:.3f})"


def _beside(benchmark: tv.Backtest, rival: tv.Backtest) -> tv.Backtest:
    """The two as one backtest, though their refits differ."""
    both = copy.copy(benchmark)
    both.forecasts = pd.concat([benchmark.forecasts, rival.forecasts], ignore_index=True)
    return both


def quality(pool: Peers) -> None:
    """The gain in QLIKE over zero-mean GJR-t refitted daily, at one day and for the 22-day total from every fifth day.

    Then the 1% value at risk's breach rate and quantile loss, and the share of days without a forecast.
    """
    for title, returns, window in _data_sets():
        row(f"{title} ({returns.shape[1]})", "one day         22-day total    breached  VaR loss  no forecast")
        for name, days in _RANKED.items():
            model = {name: from_name(name)}
            daily = tv.backtest(model, returns, window, refit_every=days, levels=[_LEVEL])
            monthly = tv.backtest(model, returns, window, 5, max(1, days // 5), _MONTH, paths=500)
            gains = " " * 30
            if name == _BENCHMARK:
                benchmarks = daily, monthly
            else:
                total = _gain(_beside(benchmarks[1], monthly), total=True, horizon=_MONTH)
                gains = f"{_gain(_beside(benchmarks[0], daily))}  {total}"
            score = _scores(daily).iloc[0]
            breached = daily.breaches()["breached"].mean()
            row(f"  {name}", f"{gains}  {breached:8.2%}  {score['var']:8.5f}  {score['missing']:11.2%}")


def prior(pool: Peers) -> None:
    """What the prior does for Klaassen's model, on windows of 1,000 that are refitted every 250 days."""
    models = {name: from_name(name) for name in ("garch-t", "klaassen-t", _REGULARIZED)}
    for title, returns in zip(("stocks that chose the prior", "the other stocks"), _stocks(), strict=True):
        result = tv.backtest(models, returns, 1000, refit_every=250, levels=[_LEVEL])
        scores = _scores(result)
        _score_rows(title, scores)
        _regularized_rows(returns, result, scores["qlike"])
    for refit_every in (250, 50) if SHARED.exists() else ():
        returns = _other_stocks(tv.log_returns(tv.datasets.load("stocks")))
        rivals = {name: models[name] for name in ("garch-t", _REGULARIZED)}
        league = tv.backtest(rivals, returns, 1000, refit_every=refit_every).league()
        lead = league["qlike"]["garch-t"] - league["qlike"][_REGULARIZED]
        what = f"{returns.shape[1]} further stocks, every {refit_every} days: lead over garch-t"
        row(what, f"{lead:.3f} (p = {league['p_value'].iloc[1]:.3f})")


def realized(pool: Peers) -> None:
    """The S&P 500 from open to close, on windows of 1,000 refitted every 20 days, judged by its realized variance."""
    if not (path := SHARED / "sp500_rv5_2000_2018.csv").exists():
        row("realized variances", "skipped: ../shared/data is not here")
        return
    table = tv.read(path).dropna(subset="rv")
    models = {name: from_name(name) for name in ("garch-t", "gjr-t", _REGULARIZED, *_REALIZED)}
    how = {"realized": table["rv"], "levels": [_LEVEL], "shocks": "empirical"}
    _score_rows("with empirical shocks", _scores(tv.backtest(models, table["open_close"], 1000, refit_every=20, **how)))
    daily = tv.backtest({name: models[name] for name in _REALIZED}, table["open_close"], 1000, realized=table["rv"])
    for name, statuses in daily.forecasts.groupby("model", sort=False)["status"]:
        share = 1 - statuses.isin(("converged", "boundary")).mean()
        row(f"  {name}: {len(statuses):,} daily windows, unusable", f"{share:.2%}", "0.5%", share <= 0.005)


def _regularized_rows(returns: pd.DataFrame, result: tv.Backtest, qlike: pd.Series) -> None:
    lead = qlike["garch-t"] - qlike[_REGULARIZED]
    row("  regularized: QLIKE below GARCH-t's", f"{lead:.4f}", "above 0", lead > 0)
    fits, model = result.fits[result.fits["model"] == _REGULARIZED], from_name(_REGULARIZED)
    inside = (fits["status"] == "converged").mean()
    row("  regularized: fits off any bound", f"{inside:.1%} of {len(fits)}", "90%", inside > 0.9)
    # Under a prior the best optimum need not have the highest likelihood, so any difference counts as a miss.
    windows = _windows(returns, 1000, range(0, len(returns) - 1000, 250))
    usual, thorough = (model.fit(windows, starts=starts) for starts in (None, 10 * model.default_starts))
    alike = ((usual.loglik - thorough.loglik).abs() < 0.1)[thorough.converged]
    row(
        "  regularized: the optimum of ten times the starts",
        f"{alike.mean():.1%} of {len(alike)}",
        "99%",
        alike.mean() >= 0.99,
    )


def usable(pool: Peers) -> None:
    """The share of the example stocks' windows, of those with at most a quarter zeros, with no usable forecast."""
    returns = pd.concat(_stocks(), axis=1)
    for length, spacing, names in ((250, 125, _FAMILY), (1000, 250, _ON_LONG_WINDOWS)):
        windows = _windows(returns, length, range(0, len(returns) - length, spacing))
        windows = windows[:, (windows == 0).mean(0) <= 0.25]
        row(f"{windows.shape[1]:,} windows of {length:,}", "no usable fit or forecast")
        for name in names:
            fit = from_name(name).fit(windows)
            share = 1 - (fit.converged.to_numpy() & fit.forecast()["variance"].notna()).mean()
            row(f"  {name}", f"{share:.2%}", "0.5%", share <= 0.005)


def optima(pool: Peers) -> None:
    """Daily refits on the stocks that chose no threshold, against ten times the starts on a sample of the windows."""
    returns = _stocks()[1]
    for name, window, spacing in (("garch", 500, 11), ("gjr-t", 500, 11), ("markov", 1000, 37)):
        model, firsts = from_name(name), range(3, len(returns) - window, spacing)
        rolling = tv.backtest(model, returns, window).fits["loglik"].to_numpy().reshape(returns.shape[1], -1)
        best = model.fit(_windows(returns, window, firsts), starts=10 * model.default_starts)
        missed = (best.loglik - rolling[:, firsts].ravel() > 0.1)[best.converged]
        row(
            f"{name} on {window:,} rows: over 0.1 below the best",
            f"{missed.mean():.2%} of {len(missed):,}",
            "0.2%",
            missed.mean() <= 0.002,
        )
