import copy

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import torchvol as tv
from tests.support import close, simulated
from torchvol.evaluation.losses import LOSSES, Loss


@pytest.fixture(scope="module")
def result():
    models = {"constant": tv.Constant(), "garch": tv.GARCH()}
    with pytest.warns(tv.DataWarning, match="upper tail"):
        return tv.backtest(models, simulated("garch", 2500, 2), 1000, refit_every=None, levels=[0.05, 0.9])


def by_hand(rows, level):
    sign, share = (1, level) if level < 0.5 else (-1, 1 - level)
    y, v, e = (sign * rows[name].to_numpy() for name in ("realized", f"var_{level}", f"es_{level}"))
    return (share - (y < v)) * (y - v), -1 / (share * e) * (y <= v) * (v - y) + v / e + np.log(-e) - 1


def test_the_losses_follow_their_formulas_and_are_least_at_the_truth(result):
    losses = result.evaluate()
    for key, rows in result.forecasts.groupby(["model", "series"]):
        for level in (0.05, 0.9):
            close(losses.loc[key, [f"quantile_{level}", f"fz_{level}"]], np.mean(by_hand(rows, level), 1))
    y, var = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000), stats.norm.ppf(0.05)
    template, scores = result.forecasts.iloc[[0] * len(y)].assign(origin=range(len(y)), realized_sum=y), {}
    for factors in ((1, 1), (1.1, 1), (0.9, 1), (1, 1.1), (1, 0.9)):
        tails = {"var_0.05": factors[0] * var, "es_0.05": -factors[1] * stats.norm.pdf(var) / 0.05}
        made = copy.copy(result)
        made.forecasts = template.assign(**tails)
        scores[factors] = made.evaluate()["fz_0.05"].iloc[0]
    assert min(scores, key=scores.get) == (1, 1)


@pytest.mark.parametrize(("loss", "which"), [("quantile", 0), ("fz_0.05", 1)])
def test_they_rank_and_test_as_the_losses_of_variance_do(result, loss, which):
    own = result.add("own", simulated("garch", 2500, 2).iloc[1000:] * 0 + 1)
    league = own.league(loss=loss)
    assert league.index.tolist() == ["garch", "constant"]
    assert league["in_set"].tolist() == [True, False]
    constant, garch = (by_hand(rows, 0.05)[which] for _, rows in result.forecasts.query("series == 0").groupby("model"))
    peer = sm.OLS(garch - constant, np.ones(1500)).fit(cov_type="HAC", cov_kwds={"maxlags": 37})
    close(own.diebold_mariano(loss=loss)["statistic"].iloc[0], peer.tvalues[0])
    assert own.evaluate().loc["own", "fz_0.05"].isna().all()


def test_they_need_levels():
    with pytest.raises(ValueError, match="needs a value at risk"):
        tv.backtest(tv.EWMA(), simulated("garch", 100), 50).league(loss="fz")


def test_a_new_loss_is_one_entry_and_an_unknown_one_is_an_error(stocks, monkeypatch):
    returns = stocks.iloc[-330:, :2]
    result = tv.backtest({"garch": tv.GARCH(), "ewma": tv.EWMA()}, returns, 250, refit_every=40)
    with pytest.raises(ValueError, match=r"loss must be one of 'mse', .*not 'vol_mae'"):
        result.league(loss="vol_mae")
    monkeypatch.setitem(LOSSES, "vol_mae", Loss("vol_mae", lambda h, y: abs(h**0.5 - y**0.5), "variance"))
    rows = result.forecasts
    terms = (rows["variance"] ** 0.5 - (rows["realized"] - rows["mean"]).abs()).abs()
    league = result.league(loss="vol_mae")
    close(league["vol_mae"], terms.groupby(rows["model"]).mean().sort_values())
    assert "vol_mae" in result.ranks()
    assert result.diebold_mariano(league.index[0], "vol_mae", pooled=True)["statistic"].item() > 0
