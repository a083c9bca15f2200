import numpy as np
import pandas as pd
import pytest
from arch import univariate as peer
from scipy import integrate

import torchvol as tv
from tests.support import TYPICAL, close, simulated

DENSITIES = {
    "normal": (peer.Normal, {}),
    "t": (peer.StudentsT, {"nu": 6.5}),
    "skewt": (peer.SkewStudent, {"nu": 6.5, "skew": -0.25}),
    "ged": (peer.GeneralizedError, {"nu": 1.3}),
}
LATER_LAGS = {"alpha2": 0.02, "gamma2": 0.01, "beta": 0.5, "beta2": 0.3}
FAMILIES = {
    "ewma": (tv.EWMA, peer.EWMAVariance, TYPICAL["ewma"]),
    "arch2": (lambda **o: tv.ARCH(2, **o), lambda: peer.ARCH(2), TYPICAL["arch"] | {"alpha2": 0.2}),
    "garch": (tv.GARCH, peer.GARCH, TYPICAL["garch"]),
    "gjr22": (lambda **o: tv.GJR(2, 2, **o), lambda: peer.GARCH(2, 2, 2), TYPICAL["gjr"] | LATER_LAGS),
    "egarch22": (lambda **o: tv.EGARCH(2, 2, **o), lambda: peer.EGARCH(2, 2, 2), TYPICAL["egarch"] | LATER_LAGS),
    "aparch": (tv.APARCH, lambda: peer.APARCH(1, 1, 1), TYPICAL["aparch"]),
}


def arch_at(model, params):
    # arch takes its backcast from the residuals at its starting values only when it fits.
    model._adjust_sample(None, None)
    model._backcast = model.volatility.backcast(model.resids(model.starting_values()))
    residuals = model.resids(np.asarray(params[: model.num_params]))
    count, variance = model.volatility.num_params, np.zeros_like(residuals)
    bounds = model.volatility.variance_bounds(residuals)
    model.volatility.compute_variance(
        np.asarray(params[model.num_params :][:count]), residuals, variance, model._backcast, bounds
    )
    return model.distribution.loglikelihood(
        np.asarray(params[model.num_params + count :]), residuals, variance
    ), variance


@pytest.mark.parametrize("dist", DENSITIES)
@pytest.mark.parametrize("family", FAMILIES)
def test_likelihoods_and_forecasts_equal_archs(family, dist, stocks):
    (ours, theirs, params), (density, shape) = FAMILIES[family], DENSITIES[dist]
    y, params = stocks["KO"], params | shape | {"ar1": 0.1, "ar2": -0.05}
    fit = ours(dist=dist, ar=2, startup="backcast").fix(y, params)
    reference = peer.ARX(y, lags=2, volatility=theirs(), distribution=density(), rescale=False)
    values = fit.params.iloc[0].to_numpy()
    loglik, variance = arch_at(reference, values)
    close(fit.loglik, loglik, 0, 1e-8)
    close(fit.variance.iloc[2:, 0], variance)
    horizon = 1 if family in ("egarch22", "aparch") or (family, dist) == ("gjr22", "skewt") else 7
    expected, forecast = reference.fix(values).forecast(horizon=horizon), fit.forecast(horizon)
    close(forecast["mean"], expected.mean.iloc[-1])
    close(forecast["variance"], expected.variance.iloc[-1])


@pytest.mark.parametrize("dist", DENSITIES)
def test_one_step_tails_and_draws_follow_archs_densities(dist):
    density, shape = DENSITIES[dist]
    model, params, shape = tv.Constant(dist=dist), {"mu": 0.3, "omega": 4.0} | shape, list(shape.values()) or None
    for level in (0.01, 0.8):
        forecast = model.fix(simulated("constant", 30), params).forecast(1, [level]).iloc[0]
        close(forecast[f"var_{level}"], 0.3 + 2 * density().ppf(level, shape))
        close(
            forecast[f"es_{level}"],
            0.3 + 2 * integrate.quad(lambda u: density().ppf(u, shape), 0, level)[0] / level,
            1e-6,
            1e-7,
        )
    draws = (model.simulate(params, 50_000, seed=3)[0].sort_values().to_numpy() - 0.3) / 2
    assert np.abs(density().cdf(draws, shape) - np.linspace(0, 1, len(draws))).max() < 0.008


def skewed_moment(function, shape):
    def weighted(z):
        return function(z) * np.exp(peer.SkewStudent().loglikelihood(shape, np.array([z]), np.ones(1)))

    return integrate.quad(weighted, -np.inf, 0)[0] + integrate.quad(weighted, 0, np.inf)[0]


@pytest.mark.parametrize("skew", [-0.4, 0.3])
def test_a_skewed_density_weights_the_asymmetry_by_its_own_moments(skew):
    y, shape = simulated("gjr", 100), {"nu": 5.0, "skew": skew}
    p = TYPICAL["gjr"]
    first, second = tv.GJR(dist="skewt").fix(y, p | shape).forecast(2)["variance"]
    downside = skewed_moment(lambda z: z**2 * (z < 0), [5.0, skew])
    close(second, p["omega"] + (p["alpha"] + p["gamma"] * downside + p["beta"]) * first, 1e-7)
    p = TYPICAL["aparch"]
    news = skewed_moment(lambda z: (abs(z) - p["gamma"] * z) ** p["delta"], [5.0, skew])
    start = tv.APARCH(dist="skewt", startup="unconditional").fix(y, p | shape).variance.iloc[0, 0]
    close(start ** (p["delta"] / 2), p["omega"] / (1 - p["alpha"] * news - p["beta"]), 1e-6)


def test_regressors_enter_their_own_row(stocks):
    y, x = stocks["KO"], stocks[["PEP"]]
    fit = tv.GARCH(startup="backcast").fit(y, x=x)
    theirs = peer.LS(y, x, volatility=peer.GARCH(), rescale=False).fit(disp="off")
    close(fit.params.iloc[0], theirs.params, 2e-3, 1e-4)
    close(
        fit.forecast(2, x=pd.DataFrame({"PEP": [1.0, -2.0]}))["mean"],
        fit.params["mu"].iloc[0] + fit.params["PEP"].iloc[0] * np.array([1, -2]),
    )

    p, calm = TYPICAL["garch"] | {"variance_PEP": 0.2}, x.abs()
    h = square = ((y - p["mu"]) ** 2).mean()
    by_hand = []
    for value, regressor in zip(y, calm["PEP"], strict=True):
        h, square = p["omega"] + p["alpha"] * square + p["beta"] * h + 0.2 * regressor, (value - p["mu"]) ** 2
        by_hand.append(h)
    close(tv.GARCH().fix(y, p, variance_x=calm).variance["KO"], by_hand)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_optima_are_no_worse_than_archs_on_a_thousand_real_windows():
    returns = tv.log_returns(tv.datasets.load("stocks").iloc[-3501:])
    fits = tv.backtest(tv.GARCH(dist="t", startup="backcast"), returns, 1000, step=7).fits.iloc[::7]
    gaps = []
    for row in fits.itertuples():
        theirs = peer.arch_model(returns.loc[row.start : row.origin, row.series], dist="t", rescale=False).fit(
            disp="off"
        )
        # arch's optimizer may end a little outside its own constraint.
        gaps.append(theirs.loglikelihood - row.loglik if theirs.params.iloc[2:4].sum() <= 1 + 1e-6 else 0)
    assert len(gaps) >= 1000
    assert np.mean(np.array(gaps) < 0.01) >= 0.999
