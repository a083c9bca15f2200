"""A book's risk hardly depends on the assets that it doesn't hold."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.models.dcc import plain

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.EstimationWarning")
ROWS = 200


def risk(data, weights):
    fit = tv.DCC(tv.EWMA()).hold(a=0.02, b=0.95).fit(data)
    assert np.linalg.eigvalsh(fit.correlation().dropna(how="all").dropna(axis=1)).min() > 0
    return fit.forecast(1, [0.01], weights=weights)["var_0.01"].to_numpy()


@pytest.fixture(scope="module")
def market():
    return plain.panel(ROWS, 240)


def ragged(data, seed):
    """Late listings, delistings and holidays."""
    generator = np.random.default_rng(seed)
    data = data.copy()
    for column, kind in enumerate(generator.integers(3, size=data.shape[1])):
        cut = generator.integers(25, ROWS - 25)
        holidays = np.flatnonzero(generator.random(ROWS) < 0.03)
        data.iloc[[slice(cut), slice(cut, None), holidays][kind], column] = np.nan
    return data


@pytest.mark.parametrize("others", ["a newcomer", "more series than rows", "ragged", "a few ragged"])
def test_unheld_assets_leave_a_long_book_and_a_hedge_as_they_were(market, others):
    held = market.iloc[:, :60]
    held = held.assign(basket=held.mean(axis=1))
    long = dict.fromkeys(held.columns[:-1], 1 / 60)
    weights = pd.DataFrame({"long": long, "hedged": long | {"basket": -1.0}}).fillna(0)
    extra = {
        "a newcomer": market.iloc[-25:, [60]],
        "more series than rows": market.iloc[:, 60:],
        "ragged": ragged(market.iloc[:, 60:], 0),
        "a few ragged": ragged(market.iloc[:, 60:66], 1),
    }[others]
    alone = risk(held, weights)
    assert abs(alone[1]) < 0.2 * abs(alone[0])
    np.testing.assert_allclose(risk(extra.join(held, how="outer"), weights), alone, rtol=0.01)


def test_a_late_listing_keeps_its_risk_and_its_hedge_beside_many_complete_series(market):
    noise = np.random.default_rng(0).standard_normal(ROWS)
    late = pd.DataFrame({"late": market["s0"], "sister": market["s0"] + 0.2 * noise}).iloc[-60:]
    held = market.iloc[:, 1:6].join(late)
    weights = pd.DataFrame({"long": dict.fromkeys(held.columns, 1.0), "pair": {"late": 1.0, "sister": -1.0}}).fillna(0)
    np.testing.assert_allclose(risk(held.join(market.iloc[:, 6:100]), weights), risk(held, weights), rtol=0.1)


def test_estimated_correlation_dynamics_move_a_books_risk_only_slightly():
    returns = tv.log_returns(tv.datasets.load("stocks").iloc[-751:])
    weights = {"KO": 0.4, "JPM": 0.3, "XOM": 0.3}
    found = [
        tv.DCC().fit(data).forecast(1, [0.01], weights=weights)["var_0.01"].iloc[0]
        for data in (returns[list(weights)], returns, returns.iloc[:, ::-1])
    ]
    np.testing.assert_allclose(found, found[0], rtol=0.05)


def test_series_that_never_share_a_row_get_a_warning_in_a_fit_and_in_a_backtest():
    returns = tv.log_returns(tv.datasets.load("stocks").iloc[-301:][["KO", "PEP"]])
    apart = pd.concat([returns["KO"], returns["PEP"].shift(freq="5h")], axis=1, sort=True)
    with pytest.warns(tv.EstimationWarning, match="share only 0 dates.*index both by date"):
        tv.CCC().fit(apart)
    with pytest.warns(tv.DataWarning) as said:
        tv.backtest(tv.CCC(), apart, 500, refit_every=None)
    assert any("share only 0 dates" in str(warning.message) for warning in said)
