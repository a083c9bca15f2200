"""Every call takes its data through the same checks."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torchvol as tv
from tests.support import TYPICAL, close, make, simulated

pytestmark = [pytest.mark.hard, pytest.mark.filterwarnings("error")]

DATE_TYPES = {
    "iso text": lambda dates: dates.strftime("%Y-%m-%d"),
    "day-first text": lambda dates: dates.strftime("%d/%m/%Y"),
    "named months": lambda dates: dates.strftime("%b %d, %Y"),
    "date": lambda dates: pd.Index(dates.date),
    "period": lambda dates: dates.to_period("D"),
    "arrow time": lambda dates: dates.astype("timestamp[us][pyarrow]"),
    "arrow date": lambda dates: pd.Index(dates.date, dtype="date32[pyarrow]"),
    "zoned": lambda dates: dates.tz_localize("Asia/Tokyo"),
    "yyyymmdd": lambda dates: dates.strftime("%Y%m%d").astype(int),
}
every_date_type = pytest.mark.parametrize("relabel", DATE_TYPES.values(), ids=DATE_TYPES)


def long(wide):
    return wide.rename_axis(columns="ticker").stack().rename("value")


SHAPES = {
    "(date, ticker)": long,
    "(ticker, date), shuffled": lambda wide: long(wide).swaplevel().sample(frac=1, random_state=0).to_frame(),
    "long columns": lambda wide: long(wide).reset_index(),
    "ticker column": lambda wide: long(wide).reset_index("ticker"),
    "date column": lambda wide: wide.reset_index(),
    "polars": lambda wide: pl.from_pandas(wide.reset_index()).with_columns(pl.col("date").cast(pl.Date)),
    "lazy polars": lambda wide: pl.from_pandas(wide.reset_index()).lazy(),
    "long polars": lambda wide: pl.from_pandas(long(wide).reset_index()),
    "arrow": lambda wide: pa.Table.from_pandas(wide.reset_index()),
}


@pytest.fixture(scope="module")
def wide(stocks):
    return stocks[["AMD", "KO"]].iloc[-400:]


@every_date_type
def test_every_call_refuses_dates_out_of_order(relabel, wide):
    backwards, model = wide.set_axis(relabel(wide.index)).iloc[::-1], tv.EWMA()
    fit, result = model.fit(wide[:300]), tv.backtest(model, wide, 390)
    for call in (
        lambda: model.fit(backwards),
        lambda: model.fix(backwards, {"mu": 0}),
        lambda: fit.update(backwards[:100]),
        lambda: tv.backtest(model, backwards, 390),
        lambda: model.fit(wide, x=backwards),
        lambda: result.evaluate(backwards**2),
        lambda: tv.log_returns(100 + backwards),
        lambda: tv.describe(backwards),
    ):
        with pytest.raises(ValueError, match="not in time order"):
            call()


@every_date_type
def test_dates_of_any_type_give_the_same_results_and_match_each_other(relabel, wide):
    other, model = wide.set_axis(relabel(wide.index)), tv.EWMA()
    right, found = (tv.backtest(model, data, 100, refit_every=None) for data in (wide, other))
    periods = {"autumn": ("2022-09-01", "2022-11-30")} if other.index.dtype.kind != "i" else {"": (20220901, 20221130)}
    close(found.evaluate(by="year")["qlike"], right.evaluate(by="year")["qlike"])
    close(found.evaluate(by=periods)["qlike"], right.evaluate(by={"": ("2022-09-01", "2022-11-30")})["qlike"])
    close(found.evaluate(wide**2)["qlike"], right.evaluate(other**2)["qlike"])
    close(model.fit(wide["KO"], x=other[["AMD"]]).params, model.fit(wide["KO"], x=wide[["AMD"]]).params)
    whole = model.fit(wide[:300]).update(wide[300:]).forecast()["variance"]
    for old, new in ((wide, other), (other, wide), (other, other)):
        close(model.fit(old[:300]).update(new[295:]).forecast()["variance"], whole)


@pytest.mark.parametrize("reshape", SHAPES.values(), ids=SHAPES)
def test_tables_of_any_shape_give_the_wide_tables_results(reshape, wide):
    model, prices = tv.GARCH(), 100 * np.exp(wide.cumsum() / 100)
    right = model.fit(wide[:350])
    found = model.fit(reshape(wide[:350]))
    close(found.params.loc[wide.columns], right.params)
    close(found.update(reshape(wide[350:])).variance[wide.columns], right.update(wide[350:]).variance)
    close(tv.log_returns(reshape(prices))[wide.columns], wide[1:], 1e-9, 1e-11)
    result = tv.backtest(tv.EWMA(), reshape(wide), 350)
    assert (result.forecasts["target"].max(), len(result.forecasts)) == (wide.index[-1], 100)
    close(result.evaluate(reshape(wide**2))["qlike"], result.evaluate(wide**2)["qlike"])


def test_long_regressors_go_with_their_own_series(wide):
    lagged = wide.shift(fill_value=0)
    close(tv.GARCH().fit(wide, x=long(lagged)).params, tv.GARCH().fit(wide, x={"value": lagged}).params)


def test_a_long_yield_panel(yields):
    close(
        tv.Vasicek().fix(yields.stack(), TYPICAL["vasicek"]).loglik, tv.Vasicek().fix(yields, TYPICAL["vasicek"]).loglik
    )


def test_an_unclear_long_table_is_refused(wide):
    with pytest.raises(ValueError, match="value columns value, volume"):
        tv.EWMA().fit(long(wide).to_frame().assign(volume=1.0))
    with pytest.raises(ValueError, match="KO on the date 2022-12-28 more than once"):
        tv.EWMA().fit(pd.concat([long(wide), long(wide)[-1:]]))


def test_rows_indexed_by_day_and_time_are_one_series():
    index = pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=20), ["09:30", "12:00", "16:00"]])
    assert tv.EWMA().fit(simulated("garch", 60)[0].set_axis(index)).nobs.tolist() == [60]


def test_one_new_row_goes_to_every_series(stocks):
    data = stocks.iloc[-300:]
    for old, new in ((data[:-1].to_numpy(), data.to_numpy()[-1]), (data[:-1], data.iloc[-1][::-1])):
        fit = tv.GARCH().fit(old)
        p, h = fit.params.to_numpy().T, fit.forecast()["variance"].to_numpy()
        close(fit.update(new).forecast()["variance"], p[1] + p[2] * (data.iloc[-1] - p[0]) ** 2 + p[3] * h)
    with pytest.raises(ValueError, match="20 columns, but the new data have 7"):
        tv.EWMA().fit(data.to_numpy()).update(np.ones(7))


def test_new_rows_in_other_units_are_noticed(wide, yields):
    fit, new = tv.EWMA().fit(wide[:-30]), wide[-30:]
    for wrong, message in ((new[:1] + 150, "look like prices"), (100 * new, "far larger"), (new / 100, "far smaller")):
        with pytest.warns(tv.DataWarning) as caught:
            fit.update(wrong)
        assert any(message in str(warning.message) for warning in caught)
    for model, data in ((tv.CKLS(), yields[0.25]), (tv.Vasicek(), yields)):
        with pytest.warns(tv.DataWarning, match="far smaller"):
            model.fit(data[:-1]).update(data[-1:] / 100)


def test_real_new_rows_are_not_taken_for_other_units(stocks):
    crash = stocks.index.get_loc("2020-02-20")
    fit = tv.EWMA().fit(stocks[["JPM", "KO", "MSFT"]][:crash])
    for day in range(crash, crash + 25):
        fit = fit.update(stocks[["JPM", "KO", "MSFT"]].iloc[day])
    assert fit.forecast()["origin"].eq(stocks.index[crash + 24]).all()


def test_future_regressors_are_those_after_the_origin(wide):
    fit = tv.GARCH().fit(wide["KO"][:300], x=wide[["AMD"]])
    right = fit.forecast(2, x=wide["AMD"].to_numpy()[300:302])
    for given in (wide[["AMD"]], wide["AMD"][300:302], {"AMD": wide["AMD"][250:]}):
        close(fit.forecast(2, x=given)["mean"], right["mean"])
    for rows in (slice(10, 12), slice(380, 382)):
        with pytest.warns(tv.DataWarning, match="needs the rows just after"):
            fit.forecast(2, x=wide[["AMD"]][rows])


@pytest.mark.parametrize("name", ["garch", "markov"])
def test_a_confidence_level_is_not_taken_for_the_tail_in_silence(name):
    model, data = make(name), simulated(name, 400)
    with pytest.warns(tv.DataWarning, match="use the level 0.01"):
        risk = model.fix(data, TYPICAL[name]).forecast(3, [0.99], paths=200_000)
    sums = model.fix(data, TYPICAL[name]).simulate(3, 200_000, seed=0).cumsum()
    close(risk["es_0.99"], np.sort(sums)[:, -2000:].mean(1), 0.05)
    with pytest.warns(tv.DataWarning, match="use the level 0.05"):
        result = tv.backtest(tv.GARCH(), data, 200, refit_every=None, levels=[0.95])
    tests = result.risk_tests().iloc[0]
    assert tests["breaches"] == (result.forecasts["realized"] > result.forecasts["var_0.95"]).sum()
    assert pd.isna(tests["traffic_light"])


@pytest.mark.parametrize("move", [0.007, -0.007, -0.004, 0.011])
def test_a_small_move_in_a_quiet_series_is_no_split(move):
    moves = np.random.default_rng(0).normal(0, 0.0005, 2000)
    moves[1000] = move
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tv.Constant().fit(tv.log_returns(100 * np.exp(moves.cumsum())))
    assert not caught


def test_a_split_in_decimal_returns_and_a_code_for_missing_are_named(wide):
    on_one_day = wide.index == "2022-03-01"
    with pytest.warns(tv.DataWarning, match="split: KO at 2022-03-01"):
        tv.Constant().fit(wide["KO"].mask(on_one_day, -69.0) / 100)
    with pytest.warns(tv.DataWarning, match="code for missing: -99.99 in KO at 2022-03-01"):
        tv.Constant().fit(wide["KO"].mask(on_one_day, -99.99))


def test_a_wrong_price_and_a_jump_after_stale_quotes_are_named(stocks):
    prices = np.exp(stocks[["KO", "PEP", "JNJ"]].iloc[-300:].cumsum() / 100)
    prices.iloc[100, 0] /= 2
    prices.iloc[200:207, 1] = prices.iloc[199, 1]
    prices.iloc[207:, 1] *= 1.15
    with pytest.warns(tv.DataWarning) as said:
        tv.log_returns(prices)
    text = " ".join(str(warning.message) for warning in said)
    assert f"undone by the next: KO at {prices.index[100]:%Y-%m-%d}." in text
    assert f"run of zero returns: PEP at {prices.index[207]:%Y-%m-%d}." in text
    assert "JNJ" not in text


def test_a_record_batch_is_read_as_its_table():
    table = pa.Table.from_pandas(simulated("garch", 110, 2).add_prefix("s"))
    assert tv.GARCH().fit(table.to_batches()[0]).params.equals(tv.GARCH().fit(table).params)
