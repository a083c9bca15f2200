"""Totals over a horizon, and variances from ranges."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.cli import main

MODELS = {"garch": tv.GARCH(), "ewma": tv.EWMA()}


@pytest.fixture(scope="module")
def returns(stocks):
    table = stocks[["KO", "JPM"]].iloc[-500:].copy()
    table.iloc[400:403, 0] = np.nan
    return table


@pytest.fixture(scope="module")
def result(returns):
    return tv.backtest(MODELS, returns, 300, refit_every=50, horizon=5)


def summed(forecasts, proxy):
    """By (model, series, origin), over the origins that have all five rows."""
    groups = forecasts.assign(proxy=proxy).groupby(["model", "series", "origin"], sort=False)
    sums = groups[["variance", "proxy"]].sum(min_count=5).dropna()
    return sums.assign(qlike=np.log(sums["variance"]) + sums["proxy"] / sums["variance"])


@pytest.mark.parametrize("model", [tv.GARCH(ar=1), tv.DCC()])
def test_a_forecast_gives_totals_and_annual_volatilities(returns, model):
    fit = model.fit(returns)
    plain, total = fit.forecast(5, annualize=252), fit.forecast(5, total=True, annualize=252)
    close(total[["mean", "variance"]], plain.groupby("series")[["mean", "variance"]].cumsum())
    close(plain["volatility"] ** 2, 252 * plain["variance"])
    close(total["volatility"] ** 2, 252 * total["variance"] / total["horizon"])
    with pytest.raises(ValueError, match="rows in a year"):
        fit.forecast(annualize=True)


def test_the_losses_and_tests_of_totals_are_those_of_the_sums(result):
    table = result.forecasts
    sums = summed(table, (table["realized"] - table["mean"]) ** 2)
    how = {"total": True, "horizon": 5}
    wanted = sums.groupby(["model", "series"], sort=False)["qlike"].mean()
    close(result.evaluate(**how)["qlike"], wanted)
    close(result.evaluate(by="horizon", total=True)["qlike"].xs(5, level="horizon"), wanted)
    close(result.diebold_mariano(**how)["difference"], wanted["ewma"] - wanted["garch"])
    close(result.league(**how)["qlike"].sort_index(), wanted.groupby("model").mean())
    close(result.confidence_set(**how)["loss"], wanted)
    one = sums.xs(("garch", "KO"), level=[0, 1])
    close(result.mincer_zarnowitz(**how)["slope"].iloc[0], np.polyfit(one["variance"], one["proxy"], 1)[0])
    close(result.evaluate(horizon=3), result.evaluate(by="horizon").xs(3, level="horizon"))


def test_a_total_is_not_judged_where_the_proxy_lacks_a_row(result, returns):
    proxy = 0.5 + returns**2 / 2
    proxy.iloc[350] = np.nan
    table = result.forecasts
    sums = summed(table, proxy.stack().reindex(zip(table["target"], table["series"], strict=True)).to_numpy())
    losses = result.evaluate(proxy, total=True, horizon=5)
    close(losses["qlike"], sums.groupby(["model", "series"], sort=False)["qlike"].mean())
    assert losses["dropped"].eq(5).all()


def test_a_users_totals_compete_with_the_totals_alone(result, tmp_path):
    own = result.forecasts.query("model == 'garch'")
    totals = own.assign(**own.groupby(["series", "origin"])[["mean", "variance"]].cumsum()).query("horizon == 5")
    variance, mean = (totals.pivot(index="target", columns="series", values=name) for name in ("variance", "mean"))
    result.add("twin", variance, mean, horizon=5).save(tmp_path / "saved")
    added = tv.load(tmp_path / "saved")
    for how in ({"horizon": 5}, {}):
        losses = added.evaluate(total=True, **how)["qlike"]
        close(losses["twin"], losses["garch"])
    for how in ({}, {"horizon": 5}, {"total": True, "horizon": 2}):
        pd.testing.assert_frame_equal(added.league(**how), result.league(**how))
    assert "twin" in added.report(tmp_path / "report.html").read_text("utf-8")
    with pytest.warns(tv.DataWarning, match="the total variance of 5 periods"):
        result.add("daily", variance / 20, horizon=5)
    for call in (lambda: result.add("long", variance, horizon=6), lambda: result.evaluate(horizon=6)):
        with pytest.raises(ValueError, match="horizon"):
            call()


def quotes(days, seed=0):
    """A random walk with a variance of 1 by day and 0.25 by night."""
    generator = np.random.default_rng(seed)
    steps = generator.standard_normal((days, 1001)) * np.append(0.5, np.full(1000, 1000**-0.5))
    path = 50 * np.exp(steps.cumsum().reshape(days, -1) / 100)
    fields = {"Open": path[:, 0], "High": path.max(1), "Low": path.min(1), "Close": path[:, -1]}
    return pd.DataFrame(fields, pd.bdate_range("2015-01-01", periods=days, name="Date"))


@pytest.mark.parametrize("method", ["garman-klass", "parkinson", "rogers-satchell"])
def test_a_range_variance_is_unbiased_and_steadier_than_the_square(method):
    table = quotes(3000)
    by_day, whole = (tv.range_variance(*(table[name] for name in table), method, night) for night in (False, True))
    close([by_day.mean(), whole.mean() - by_day.mean()], [0.96, 0.25], 0.06)
    assert by_day.std() < 0.7
    assert whole.isna().tolist() == [True] + [False] * 2999


def test_a_wrong_quote_loses_its_day_and_mixed_up_arguments_are_refused():
    opening, high, low, closing = (column.copy() for _, column in quotes(50).items())
    with pytest.raises(ValueError, match="in that order"):
        tv.range_variance(opening, low, high, closing)
    high.iloc[7] *= 0.9
    with pytest.warns(tv.DataWarning, match=r"Close \(1, first at 2015-01-12\)"):
        assert tv.range_variance(opening, high, low, closing).isna().sum() == 2


@pytest.mark.parametrize("layout", ["folder", "long", "two headers"])
def test_the_command_line_makes_ranges_from_quotes_with_a_split(layout, tmp_path):
    tables = {name: quotes(300, seed) for seed, name in enumerate("ABCD")}
    wanted = pd.DataFrame({name: tv.range_variance(*(its[field] for field in its)) for name, its in tables.items()})
    source = tmp_path / "quotes" if layout == "folder" else tmp_path / "quotes.csv"
    for table in tables.values():
        table["Adj Close"] = table["Close"]
        table.iloc[:250, :4] *= 2
    if layout == "folder":
        source.mkdir()
        for name, table in tables.items():
            table.to_csv(source / f"{name}.csv")
    elif layout == "long":
        pd.concat(tables, names=["Ticker"]).to_csv(source)
    else:
        pd.concat(tables, axis=1, names=["Ticker", "Price"]).swaplevel(axis=1).to_csv(source)
    options = ["-m", "panel", "--window", "200", "--refit-every", "0", "--out", str(tmp_path / "run")]
    assert main(["backtest", str(source), "--realized", "range", *options]) == 0
    close(tv.load(tmp_path / "run").forecasts["realized_variance"], wanted.iloc[201:].T.to_numpy().ravel(), 1e-6)
