"""Tonight's figures, against closed forms and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchvol as tv
from tests.support import close
from torchvol.money.sampling import Sampling, WeightedGains, model_draws

BOOK = pd.Series({"AAPL": 4e5, "AMD": -2e5, "JPM": 3e5, "KO": 2e5})
QUICK = {"paths": 2000, "horizons": [1, 3], "levels": [0.01]}


@pytest.fixture(scope="module")
def prices():
    return tv.datasets.load("stocks").loc["2019":]


def note_on(result, asset):
    return " ".join(result.notes.loc[result.notes["asset"] == asset, "note"])


@pytest.mark.parametrize("amount", [1e6, -1e6])
def test_one_lognormal_asset_has_the_closed_form(prices, amount):
    result = tv.risk(prices, {"AMD": amount}, model=tv.Constant(mean="zero"), window=500)
    volatility = np.sqrt((tv.log_returns(prices["AMD"]).iloc[-500:] ** 2).mean()) / 100
    for row in result.table.itertuples():
        s = np.sign(amount) * volatility * np.sqrt(row.horizon)
        z = stats.norm.ppf(row.level)
        close(row.var, amount * np.expm1(s * z), 0, 5 * row.var_error)
        close(row.es, amount * (np.exp(s**2 / 2) * stats.norm.cdf(z - s) / row.level - 1), 0, 5 * row.es_error)
        assert 0 < row.es_error < 0.01 * -row.es


@pytest.mark.parametrize("shocks", ["model", "empirical"])
def test_figures_and_contributions_are_those_of_plain_revaluation(prices, shocks):
    model = tv.DCC(tv.GJR(dist="t"), dist="t")
    result = tv.risk(prices, BOOK, model=model, horizons=[1, 4], levels=[0.025], shocks=shocks)
    fit = model.fit(tv.log_returns(prices[BOOK.index]).iloc[-1000:])
    returns = fit.simulate(4, 200_000, seed=1, shocks=shocks).to_numpy().reshape(4, len(BOOK), -1)
    for row in result.table.itertuples():
        by_asset = BOOK.to_numpy()[:, None] * np.expm1(returns[: row.horizon].sum(0) / 100)
        gains = by_asset.sum(0)
        var = np.quantile(gains, 0.025)
        close([row.var, row.es], [var, gains[gains <= var].mean()], 0.03)
        parts = result.contributions.query("horizon == @row.horizon")
        close(parts[["var", "es"]].sum(), [row.var, row.es])
        close(parts["es"], by_asset[:, gains <= var].mean(1), 0, 0.03 * -row.es)
        is_near = (gains > np.quantile(gains, 0.015)) & (gains < np.quantile(gains, 0.035))
        close(parts["var"], by_asset[:, is_near].mean(1), 0, 0.1 * -row.var)


def test_the_weighted_paths_have_the_t_distributions_tails():
    draws = model_draws(5.0, Sampling((1,), 4, 2000, 200_000, 0))
    gains = WeightedGains.of((draws.normal * draws.scale)[0], draws.weights.ravel())
    for level in (0.001, 0.025, 0.3):
        close(gains.tail(level)[0], stats.t.ppf(level, 5) * np.sqrt(3 / 5), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("book", [BOOK, {"AMD": -1e6}, {"KO": 1e6, "PEP": -1e6}], ids=["mixed", "short", "hedged"])
def test_the_default_shortfall_varies_little_between_seeds_and_says_by_how_much(prices, book):
    rows = pd.concat(tv.risk(prices, book, horizons=[10], levels=[0.025], seed=seed).table for seed in range(12))
    assert rows["es"].std() < 0.015 * -rows["es"].mean()
    assert 0.4 < rows["es"].std() / rows["es_error"].mean() < 2.5


def test_cash_and_assets_that_are_not_held_change_nothing(prices):
    alone = tv.risk(prices[BOOK.index], BOOK, **QUICK)
    richer = tv.risk(prices.assign(FUND=1.0, junk=-1.0), {**BOOK, "FUND": 1e6, "USD": 5e5, "PEP": 0}, **QUICK)
    close(richer.table, alone.table)
    assert richer.notes["asset"].tolist() == ["FUND", "USD"]
    close(tv.risk(prices, 10 * BOOK, **QUICK).table["es"], 10 * alone.table["es"])
    assert (tv.risk(prices, {"cash": 1e6}, **QUICK).table[["var", "es"]] == 0).all(axis=None)


def spoiled(column, how):
    column = column.copy()
    if how == "New":
        column.iloc[:-4] = np.nan
    elif how == "Gone":
        column.iloc[-30:] = np.nan
    elif how == "Stale":
        column.iloc[-30:] = column.iloc[-30]
    elif how == "Thinly":
        column = column.where(np.arange(len(column)) % 3 == 0).ffill()
    elif how == "never":
        column[:] = 37.5
    else:
        column[:] = np.nan
    return column


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("amount", [3e5, -3e5])
@pytest.mark.parametrize("how", ["New", "Gone", "Stale", "Thinly", "never", "no price"])
def test_a_troubled_holding_gets_a_note_and_no_less_risk_than_it_has(prices, how, amount):
    book = {"AAPL": 4e5, "JPM": 3e5, "BAC": amount}
    whole = tv.risk(prices, book, **QUICK)
    result = tv.risk(prices.assign(BAC=spoiled(prices["BAC"], how)), book, **QUICK)
    assert how in note_on(result, "BAC")
    assert "stand-in" in note_on(result, "BAC")
    assert (result.table["es"] < whole.table["es"]).all()
    assert (result.contributions.query("asset == 'BAC'")["es"] < 0).all()


def test_a_price_that_is_three_days_old_has_four_days_of_risk(prices):
    late = prices.copy()
    late.iloc[-3:, late.columns.get_loc("KO")] = np.nan
    result = tv.risk(late, {"KO": 1e6}, **QUICK)
    assert "no price since 2022-12-22" in note_on(result, "KO")
    on_time = tv.risk(prices.iloc[:-3], {"KO": 1e6}, **QUICK)
    close(np.log1p(result.table["var"][0] / 1e6), 2 * np.log1p(on_time.table["var"][0] / 1e6), 0.01)


def test_a_holding_that_the_prices_lack_is_named_with_its_nearest_match(prices):
    with pytest.warns(tv.DataWarning, match="the prices lack APPL"):
        result = tv.risk(prices, {"APPL": 1e5, "jpm": 1e5}, **QUICK)
    assert "nearest name is AAPL" in note_on(result, "APPL")
    assert result.positions.index.tolist() == ["APPL", "JPM"]


@pytest.mark.hard
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("model", [None, tv.EGARCH(dist="t"), tv.EWMA()], ids=repr)
@pytest.mark.parametrize(("end", "rows"), [("2020-03-16", 1000), ("2008-10-10", 60), ("1991-06-28", 300), ("2015", 3)])
def test_short_stale_and_crashing_windows_give_sane_figures(model, end, rows):
    window = tv.datasets.load("stocks").loc[:end].iloc[-rows:]
    book = {"RRC": -1e5, "BAC": 1e5, "AMD": 1e5}
    table = tv.risk(window, book, model=model, **QUICK).table
    assert ((table["es"] > -1e6) & (table["es"] < table["var"]) & (table["var"] < -1e3)).all()


@pytest.mark.parametrize(
    ("positions", "options", "error", "message"),
    [
        (BOOK, {"levels": [0.99]}, ValueError, "use the level 0.01"),
        (BOOK, {"horizons": [0]}, ValueError, "each horizon must be at least 1"),
        (BOOK, {"levels": []}, ValueError, "at least one horizon and one level"),
        (BOOK, {"model": tv.CKLS()}, TypeError, "a model of returns"),
        ("book.csv", {}, TypeError, "read_positions"),
        ({"KO": np.nan}, {}, ValueError, "position in KO must be a finite number"),
        ({"KO": "much"}, {}, ValueError, "position in KO must be a finite number"),
        ({"KO": 1e3, "ko": 1e3}, {}, ValueError, "KO more than once"),
        ({"SAP": 1e3}, {}, ValueError, "none of the holdings"),
        (BOOK.to_frame(), {}, ValueError, "a row for each date"),
        (BOOK.to_frame(pd.Timestamp("2030")).T, {}, ValueError, "positions begin at 2030-01-01"),
    ],
)
def test_a_bad_call_names_its_cause(prices, positions, options, error, message):
    with pytest.raises(error, match=message):
        tv.risk(prices, positions, **options)
