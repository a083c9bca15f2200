import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.support import TYPICAL, close, make, nudged, simulated, slow_if_a_variation


def test_arrays_tensors_and_frames_give_one_result(stocks):
    frame = stocks.iloc[:300, :2]
    fit = tv.GARCH().fit(frame)
    assert fit.variance.index.equals(frame.index)
    for data in (frame.to_numpy(), torch.tensor(frame.to_numpy())):
        other = tv.GARCH().fit(data)
        assert list(other.params.index) == [0, 1]
        close(other.params, fit.params)
    assert list(fit.forecast(2)) == ["series", "origin", "horizon", "mean", "variance"]
    close(fit.bic, 4 * np.log(300) - 2 * fit.loglik)
    close(
        tv.GARCH().fit(frame.iloc[:80], backend="eager", starts=1).loglik,
        tv.GARCH().fit(frame.iloc[:80], starts=1).loglik,
        1e-7,
    )


@pytest.mark.hard
@pytest.mark.filterwarnings("ignore:a return looks like an unadjusted split")
def test_optima_on_a_bound_keep_their_estimates_and_say_why_errors_are_missing():
    rng = np.random.default_rng(0)
    alternating = nudged(rng.standard_normal(800) * np.tile([0.5, 1.5], 400))
    growing = nudged(rng.standard_normal(800) * np.exp(np.linspace(0, 5, 800)))
    flat, integrated = tv.ARCH().fit(alternating), tv.GARCH().fit(growing)
    assert flat.params.loc[0, "alpha"] == 0
    close(integrated.params["alpha"] + integrated.params["beta"], 1)
    for fit in (flat, integrated):
        assert fit.status[0] == "boundary"
        assert np.isfinite(fit.forecast(50)["variance"]).all()
    with pytest.warns(tv.EstimationWarning, match="alpha of 0: the estimate is on a bound"):
        assert flat.std_errors().iloc[0].isna().tolist() == [False, False, True]
    free = tv.GARCH(stationary=False).fit(growing).params
    assert free.loc[0, "alpha"] + free.loc[0, "beta"] > 1


@pytest.mark.hard
def test_a_singular_hessian_loses_only_the_errors_that_do_not_exist(stocks):
    fit = tv.GARCH().fit(stocks["KO"], x=pd.DataFrame({"one": stocks["PEP"], "twin": stocks["PEP"]}))
    assert fit.converged.all()
    with pytest.warns(tv.EstimationWarning, match="one of KO, twin of KO: the Hessian can't be inverted"):
        assert fit.std_errors().iloc[0].isna().tolist() == [False, True, True, False, False, False]
    assert "can't be inverted" in fit.summary()


@pytest.mark.hard
def test_an_early_stop_is_not_called_converged(stocks):
    with pytest.warns(tv.EstimationWarning, match="max_iterations"):
        assert not tv.GARCH(dist="t").fit(stocks.iloc[:, :3], max_iterations=2).converged.any()


def test_ten_day_value_at_risk_is_of_the_summed_return():
    fit = tv.GJR(dist="t").fix(simulated("gjr", 300), TYPICAL["gjr"] | {"nu": 5.0})
    risk, sums = fit.forecast(10, [0.01]).iloc[-1], fit.simulate(10, 100_000, seed=5).sum()
    close([risk["var_0.01"], risk["es_0.01"]], [sums.quantile(0.01), sums.nsmallest(1000).mean()], 0.05)
    iid = tv.Constant().fix(simulated("constant", 30), {"mu": 0.5, "omega": 1.0}).forecast(10, [0.05])
    close(iid["var_0.05"], 0.5 * iid["horizon"] - 1.644854 * np.sqrt(iid["horizon"]), 0, 0.1)


@pytest.mark.parametrize("name", ["markov", "sv"])
def test_one_step_mixture_quantiles_are_exact(name):
    fit = make(name).fix(simulated(name, 200), TYPICAL[name])
    risk, draws = fit.forecast(1, [0.05]).iloc[0], fit.simulate(1, 400_000, seed=1).iloc[0]
    close([risk["var_0.05"], risk["es_0.05"]], [draws.quantile(0.05), draws.nsmallest(20_000).mean()], 0.01)


def test_egarch_under_t_errors_has_finite_forecasts_near_typical_paths():
    fit = tv.EGARCH(dist="t").fix(simulated("egarch", 300), TYPICAL["egarch"] | {"nu": 8.0})
    close(fit.forecast(10)["variance"], fit.simulate(10, 100_000, seed=0).var(axis=1), 0.05)


@pytest.mark.parametrize("name", slow_if_a_variation(["gjr", "grs", "level-sv", "vasicek"]))
def test_update_runs_the_filter_on_as_a_frozen_backtest_does(name):
    model, data = make(name), simulated(name, 330)[0]
    fit = model.fit(data[:300])
    later = fit.update(data[300:310]).update(data[305:329])
    close(later.params, fit.params, 0)
    close(later.variance[:300], fit.variance, 1e-12)
    frozen = tv.backtest(model, data, 300, refit_every=None).forecasts.query("origin == 328")
    close(later.forecast()["variance"], frozen["variance"], 1e-3)
    with pytest.raises(ValueError, match="change"):
        fit.update(data[295:305] * 1.01)


def test_update_with_regressors(stocks):
    y, x = stocks["KO"], stocks[["PEP"]]
    fit = tv.GARCH().fit(y[:1400], x=x[:1400])
    later = fit.update(y[1400:], x=x[1400:])
    close(later.variance[-50:], tv.GARCH().fix(y, fit.params, x=x).variance[-50:])
    with pytest.raises(ValueError, match="x must give the next 100 rows"):
        fit.update(y[1400:])


DATED = pd.DataFrame({"a": np.sin(np.arange(40.0))}, pd.date_range("2021-03-01", periods=40))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.GARCH(dist="student"), "dist must be one of"),
        (lambda: tv.GARCH(p=0), "p must be at least 1"),
        (lambda: tv.EWMA(decay=1.2), "decay"),
        (lambda: tv.MSGARCH(kind="hamilton"), "kind"),
        (
            lambda: tv.GARCH().fit(DATED.mask(DATED.index.to_series().eq("2021-03-05"), np.inf, axis=0)),
            "'a' at 2021-03-05",
        ),
        (lambda: tv.GARCH().fit(DATED.assign(b="x")), "'x', which is not a number, in column 'b'"),
        (lambda: tv.GARCH().fit(DATED[::-1]), "not in time order"),
        (lambda: tv.GARCH().fit(pd.concat([DATED, DATED[-1:]])), "2021-04-09 more than once"),
        (lambda: tv.GARCH().fit(DATED, x=DATED.shift(3, "D")), "no value of 'a' at 2021-03-01"),
        (lambda: tv.GARCH().fit(DATED, x=np.ones(39)), "39 rows"),
        (lambda: tv.SV().fit(DATED, x=DATED), "can't use regressors"),
        (lambda: tv.MarkovSwitching().fit(DATED, variance_x=DATED), "can't use regressors in variance_x"),
        (lambda: tv.GARCH().fit(DATED, x=DATED.rename(columns={"a": "omega"})), "'omega'"),
        (
            lambda: tv.GARCH().fix(DATED, {"mu": 0, "omega": 1, "alfa": 0.1, "beta": 0.8}),
            "lacks alpha and has unknown alfa",
        ),
        (lambda: tv.GARCH().fix(DATED, TYPICAL["garch"] | {"omega": -1}), "omega is -1"),
        (lambda: tv.GARCH().fix(DATED, TYPICAL["garch"]).forecast(10**9), "horizon must be at most"),
        (lambda: tv.GARCH().fix(DATED, TYPICAL["garch"]).forecast(1, [99]), "levels"),
        (lambda: tv.log_returns(DATED), "Are these returns"),
    ],
)
def test_a_bad_call_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_likely_mistakes_are_warned_of(stocks):
    prices = tv.datasets.load("stocks")["KO"].iloc[-400:]
    with pytest.warns(tv.DataWarning, match="look like prices"):
        tv.Constant().fit(prices)
    with pytest.warns(tv.DataWarning, match="look like returns"):
        tv.log_returns(1 + stocks["KO"] / 100)
    with pytest.warns(tv.DataWarning, match="split: KO at 2022-03-01"):
        tv.log_returns(prices.where(prices.index < "2022-03-01", prices / 2))


def test_a_return_after_a_gap_spans_it():
    close(tv.log_returns(pd.Series([100, np.nan, 110, 121.0])), [np.nan, 100 * np.log(1.1), 100 * np.log(1.1)])


def test_loglik_drops_missing_rows():
    y = torch.tensor(simulated("garch", 50, 2).to_numpy())
    params = torch.tensor(list(TYPICAL["garch"].values()), dtype=torch.float64)
    holed = y.clone()
    holed[10:20, 0] = torch.nan
    close(
        tv.GARCH().loglik(params, holed),
        [tv.GARCH().loglik(params, column[~column.isnan()]).item() for column in holed.T],
    )
