"""Backtests of positions and of minimum-variance weights."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.cli import main
from torchvol.fitting import estimates
from torchvol.optim.solution import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
MODEL = tv.DCC(dist="t")


@pytest.fixture(scope="module")
def prices():
    """AMD rose by 52% on 2016-04-22."""
    return tv.datasets.load("stocks").loc["2015":"2016-05-06", ["AMD", "XOM", "KO"]]


@pytest.fixture(scope="module")
def dated():
    rows = {"AMD": [-1e6, -5e5, 0], "XOM": [2e5, np.nan, 3e5], "cash": [1e5, 0, 0]}
    return pd.DataFrame(rows, pd.to_datetime(["2016-03-31", "2016-04-23", "2016-05-02"]))


def run(returns, positions, model=MODEL, **options):
    return tv.backtest(
        model, returns, 300, **{"refit_every": 10, "levels": [0.01], "paths": 500} | options, positions=positions
    )


def test_outcomes_are_the_gains_of_the_positions_at_the_origin(prices, dated):
    result = run(tv.log_returns(prices), dated, horizon=3)
    rows = result.forecasts
    assert rows["origin"].min() == dated.index[0]
    held = dated.fillna(0).reindex(rows["origin"], method="ffill").reindex(columns=prices.columns, fill_value=0)
    growth = prices.loc[rows["target"]].to_numpy() / prices.loc[rows["origin"]].to_numpy() - 1
    close(rows["realized_sum"], (held.to_numpy() * growth).sum(1), 1e-9)
    close(rows.groupby("origin")["realized"].cumsum(), rows["realized_sum"], 1e-9)
    squeeze = result.breaches().set_index("target").loc["2016-04-22"]
    assert squeeze["breached"]
    assert -5.3e5 < squeeze["outcome"] < -5.1e5
    assert result.breaches()["traffic_light"].iloc[-1] == result.risk_tests()["traffic_light"].iloc[0]
    assert result.breaches(3)["traffic_light"].isna().all()


def troubled(column, how):
    """The prices of a holding that is in such trouble on the last row but three."""
    days_ago = np.arange(len(column))[::-1] - 3
    return {
        "sound": column,
        "new": column.where(days_ago < 40),
        "never moved": 0 * column + 37.5,
        "cash": 0 * column + 37.5,
        "gone": column.where(days_ago >= 15),
        "late": column.where(days_ago >= 2),
        "stale": column.where(days_ago >= 8).ffill(),
        "thin": column.where(days_ago % 2 == 0).ffill(),
        "no price": column * np.nan,
        "no forecast": column,
    }[how]


NOTES = {
    "sound": None,
    "new": "New",
    "never moved": "never moved",
    "cash": "Cash",
    "gone": "Gone",
    "late": "no price since",
}
NOTES |= {"stale": "has not moved", "thin": "Thinly", "no price": "no price in", "no forecast": "could not be fitted"}


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("how", NOTES)
def test_a_backtests_figures_are_those_of_that_nights_run(prices, how, monkeypatch):
    name = "USD" if how == "cash" else "KO"
    book = {"AMD": -1e5, "XOM": 2e5, name: 1e6}
    seen = prices.iloc[-304:].rename(columns={"KO": name})
    seen[name] = troubled(seen[name], how)
    if how == "no forecast":
        # The search is told that the calmest series can't be fitted.
        screen = estimates.screen
        monkeypatch.setattr(
            estimates, "screen", lambda it: np.where(it.summary.scale.numpy() < 1.2, Status.FAILED, screen(it))
        )
    # A backtest estimates nu from the troubled holding too, and the nightly run does not.
    model = MODEL.hold(nu=8)
    rows = run(tv.log_returns(seen), book, model, refit_every=None, step=30, horizon=3, paths=20_000).forecasts
    night = tv.risk(seen.iloc[:-3], book, model=model, horizons=[1, 3], levels=[0.01], window=300)
    assert night.date == rows["origin"][0]
    notes = night.notes.loc[night.notes["asset"] == name, "note"]
    assert notes.empty if how == "sound" else NOTES[how] in notes.item()
    close(rows.loc[[0, 2], ["var_0.01", "es_0.01"]], night.table[["var", "es"]], 0.05)


def test_assets_that_are_not_held_change_no_stand_in(prices):
    """Here a wild one, which would raise a new holding's floor, and which also trades at weekends."""
    held = prices[["XOM", "KO"]].assign(KO=troubled(prices["KO"], "new"))
    days = pd.date_range(prices.index[0], prices.index[-1])
    coin = pd.Series(np.exp(np.random.default_rng(0).normal(0, 0.1, len(days)).cumsum()), days, name="coin")
    book = {"XOM": 1e5, "KO": 1e6}
    with_coin = tv.backtest(
        MODEL, tv.log_returns(held.join(coin, how="outer")), len(days) - 2, levels=[0.01], positions=book, paths=20_000
    ).forecasts.iloc[-1]
    night = tv.risk(held.loc[: with_coin["origin"]], book, model=MODEL, horizons=[1], levels=[0.01])
    close(with_coin["var_0.01"], night.table["var"], 0.05)


def test_a_new_listing_whose_first_return_is_zero_gets_no_warning(prices):
    returns = tv.log_returns(prices)
    returns.iloc[:-10, 2] = np.nan
    returns.iloc[-10, 2] = 0.0
    with warnings.catch_warnings(action="error", category=tv.DataWarning):
        assert run(returns, {"XOM": 1e5, "KO": 1e5}).forecasts["var_0.01"].notna().all()


def test_a_holding_that_never_moves_is_cash_only_by_its_name_and_else_gets_a_warning(prices):
    returns = tv.log_returns(prices.assign(FUND=1.0, cash_fund=1.0))
    with pytest.warns(tv.DataWarning, match="FUND did not move for a whole window"):
        as_stock = run(returns, {"KO": 1e5, "FUND": 1e6}).forecasts
    with warnings.catch_warnings(action="error", category=tv.DataWarning):
        as_cash = run(returns[["KO", "XOM", "cash_fund"]], {"KO": 1e5, "cash_fund": 1e6}).forecasts
    assert (as_stock["var_0.01"] < 10 * as_cash["var_0.01"]).all()
    with pytest.raises(ValueError, match="nothing but cash"):
        run(returns, {"cash_fund": 1e6})


def test_the_variance_is_in_money_and_no_forecast_sees_the_future(prices):
    returns = tv.log_returns(prices)
    book = pd.Series({"AMD": 1e5, "KO": -2e5})
    rows = run(returns, book).forecasts
    close(rows["variance"], tv.backtest(MODEL, returns, 300, refit_every=10, weights=book / 100).forecasts["variance"])
    changed = returns.copy()
    changed.iloc[-12:] = 0.0
    pd.testing.assert_frame_equal(run(changed, book).forecasts.iloc[:-12], rows.iloc[:-12], rtol=1e-6)


@pytest.mark.parametrize("saved", [False, True])
def test_an_update_with_new_positions_is_the_backtest_of_them_all(prices, dated, saved, tmp_path):
    returns = tv.log_returns(prices)
    result = run(returns.loc[:"2016-05-02"], dated.iloc[:2], tv.GARCH(dist="t"), horizon=2)
    if saved:
        result.save(tmp_path)
        result = tv.load(tmp_path)
    grown = result.update(returns.iloc[:-2], positions=dated.iloc[2]).update(returns)
    whole = run(returns, dated, tv.GARCH(dist="t"), horizon=2)
    pd.testing.assert_frame_equal(grown.forecasts, whole.forecasts, rtol=0.02)


def test_each_model_holds_its_own_minimum_variance_portfolio(prices):
    returns = tv.log_returns(prices)
    models = {"dcc": tv.DCC(), "ewma": tv.CCC(tv.EWMA())}
    result = tv.backtest(models, returns, 300, refit_every=None, levels=[0.05], weights="min_variance")
    for name, model in models.items():
        rows = result.forecasts.query("model == @name")
        covariances = model.fit(returns.iloc[:300]).update(returns).covariance_matrices(returns.index[300])
        inverses = np.linalg.inv(covariances.to_numpy().reshape(-1, 3, 3))
        weights = inverses.sum(2) / inverses.sum((1, 2))[:, None]
        close(rows.filter(like="weight_"), weights, 0, 1e-3)
        close(rows["variance"], 1 / inverses.sum((1, 2)), 1e-3)
        close(rows["realized"], (weights * returns.iloc[300:]).sum(axis=1), 0, 0.01)
        breaches = result.risk_tests().loc[name, "breaches"].item()
        assert breaches == (rows["realized"] < rows["var_0.05"]).sum()
    with pytest.raises(ValueError, match="needs correlation models"):
        tv.backtest(tv.GARCH(), returns, 300, weights="min_variance")


@pytest.mark.parametrize(
    ("positions", "options", "message"),
    [
        ({"SAP": 1e5}, {}, "SAP, which the data lack"),
        ({"cash": 1e5}, {}, "nothing but cash"),
        ({"KO": 1e5}, {"weights": {"KO": 1}}, "not both"),
        ({"KO": 1e5}, {"levels": [0.99]}, "use the level 0.01"),
    ],
)
def test_a_bad_call_names_its_cause(prices, positions, options, message):
    with pytest.raises(ValueError, match=message):
        run(tv.log_returns(prices), positions, **options)


def test_decimal_returns_are_noticed(prices):
    with pytest.warns(tv.DataWarning, match="look like decimals"):
        run(tv.log_returns(prices) / 100, {"KO": 1e5}, levels=[])


def test_the_command_line_and_a_study_take_positions_a_fallback_and_minimum_variance(prices, dated, tmp_path, capsys):
    prices.to_csv(tmp_path / "prices.csv")
    dated.rename_axis("date").to_csv(tmp_path / "book.csv")
    common = ["backtest", tmp_path / "prices.csv", "-m", "dcc-t", "--window", 300, "--refit-every", 10, "--level", 0.01]
    money = ["--positions", tmp_path / "book.csv", "--units", "money", "--on-failure", "ewma"]
    assert main(list(map(str, [*common, *money, "--out", tmp_path / "out"]))) == 0
    assert "in the money of the positions" in (tmp_path / "out" / "report.html").read_text("utf-8")
    close(tv.load(tmp_path / "out").forecasts["realized"], run(tv.log_returns(prices), dated).forecasts["realized"])
    assert main(list(map(str, [*common, "--weights", "min_variance"]))) == 0
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "prices.csv"\npositions = "book.csv"\nunits = "money"\n[models]\ndcc = "dcc-t"\n'
        '[[backtest]]\nwindow = 300\nrefit_every = 10\non_failure = "ewma"\n',
        "utf-8",
    )
    capsys.readouterr()
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    assert "Compared on the 26 forecasts" in capsys.readouterr().out


def test_the_first_saved_backtests_of_positions_and_with_a_fallback_still_open_and_go_on():
    """These folders were written once, from these made-up returns less their last five. Never write them again."""
    steps = np.arange(140)[:, None] ** 2 * [7, 11]
    returns = pd.DataFrame(steps % 23 / 10 - 1.1, pd.bdate_range("2024-01-01", periods=140), ["A", "B"])
    saved = Path(__file__).parents[1] / "io" / "format_1_money"
    book = tv.load(saved / "positions").update(returns).forecasts
    close(book["realized"], (np.expm1(returns / 100) @ [1000, -500]).iloc[120:])
    with pytest.warns(tv.EstimationWarning):
        result = tv.load(saved / "fallback").update(returns.assign(B=returns["B"].where(np.arange(140) % 8 == 0, 0.0)))
    assert result.forecasts.query("series == 'B'")["status"].tolist() == ["fallback"] * 20
