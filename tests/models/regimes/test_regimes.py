import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import torchvol as tv
from tests.support import TYPICAL, close, simulated


def random_params(model, rng):
    ranges = {
        "mu": (-1, 1),
        "omega": (0.2, 3),
        "alpha": (0, 0.4),
        "gamma": (0, 0.3),
        "beta": (0.2, 1.1),
        "p": (0.05, 0.45),
        "nu": (4, 9),
        "ar1": (-0.6, 0.6),
    }
    return {name: rng.uniform(*ranges[name.split("_")[0]]) for name in model.param_names}


def unpacked(p, regimes):
    def each(name):
        return np.array([p.get(f"{name}_{k}", p.get(name, 0.0)) for k in range(1, regimes + 1)])

    matrix = np.array([[p.get(f"p_{i}{j}", 0.0) for j in range(1, regimes + 1)] for i in range(1, regimes + 1)])
    matrix += np.diag(1 - matrix.sum(1))
    return each, matrix, np.linalg.matrix_power(matrix, 5000)[0]


def path_weights(densities, matrix, start):
    paths = np.array(list(itertools.product(range(len(start)), repeat=len(densities))))
    moves = matrix[paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, start[paths[:, 0]] * moves * np.array(densities)[np.arange(len(densities)), paths].prod(1)


def shares(regimes_of_paths, weights):
    return np.bincount(regimes_of_paths, weights) / weights.sum()


def enumerate_paths(kind, p, y, regimes):
    """Every probability comes from a sum over whole paths, never from the filter's recursion."""
    each, matrix, start = unpacked(p, regimes)
    mu, nu = each("mu"), each("nu")
    h = each("omega") + (each("alpha") + each("gamma") / 2 + each("beta")) * np.mean((y - start @ mu) ** 2)
    densities, predicted, filtered, variances = [], [], [], []
    for value in y:
        paths, weights = path_weights([*densities, np.ones(regimes)], matrix, start)
        predicted.append(shares(paths[:, -1], weights))
        variances.append(predicted[-1] @ (h + mu**2) - (predicted[-1] @ mu) ** 2)
        densities.append(stats.t.pdf(value, nu, mu, np.sqrt(h * (nu - 2) / nu)))
        paths, weights = path_weights(densities, matrix, start)
        filtered.append(shares(paths[:, -1], weights))
        joint = filtered[-1][:, None] * matrix
        w = {"gray": np.tile(predicted[-1][:, None], regimes), "klaassen": joint / joint.sum(0)}.get(
            kind, np.eye(regimes)
        )
        m = mu @ w
        h = (
            each("omega")
            + (each("alpha") + each("gamma") * (value < m)) * (value - m) ** 2
            + each("beta") * ((h + mu**2) @ w - m**2)
        )
    smoothed = [shares(paths[:, t], weights) for t in range(len(y))]
    return np.log(weights.sum()), predicted, filtered, smoothed, variances, paths[weights.argmax()] + 1


@pytest.mark.parametrize("regimes", [2, 3])
@pytest.mark.parametrize("kind", ["markov", "gray", "klaassen", "haas"])
def test_filter_smoother_and_path_equal_enumeration(kind, regimes):
    options = {"regimes": regimes, "dist": "t", "separate_nu": True}
    model = tv.MarkovSwitching(**options) if kind == "markov" else tv.MSGARCH(kind, asymmetric=True, **options)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        p, y = random_params(model, rng), 2 * rng.standard_normal(6)
        fit = model.fix(y, p)
        found = [
            fit.loglik,
            *map(fit.probabilities, ("predicted", "filtered", "smoothed")),
            fit.variance[0],
            fit.most_likely_path()[0],
        ]
        for mine, theirs in zip(found, enumerate_paths(kind, p, y, regimes), strict=True):
            close(mine, theirs, 1e-10)
    _, matrix, start = unpacked(p, regimes)
    close(fit.transition_matrix, matrix)
    close(fit.stationary_probabilities.iloc[0], start)
    close(fit.durations.iloc[0], 1 / (1 - matrix.diagonal()))


@pytest.mark.parametrize("regimes", [2, 3])
def test_exact_forecasts_equal_enumeration(regimes):
    model, rng = tv.MarkovSwitching(regimes, ar=1), np.random.default_rng(4)
    p, y = random_params(model, rng), rng.standard_normal(8)
    fit, (each, matrix, _) = model.fix(y, p), unpacked(p, regimes)
    paths, weights = path_weights(
        np.ones((4, regimes)), matrix, fit.probabilities("filtered").iloc[-1].to_numpy() @ matrix
    )
    mean, variance = y[-1], 0.0
    for regime, row in zip(paths.T, fit.forecast(4).itertuples(), strict=True):
        mean, variance = (
            each("mu")[regime] + each("ar1")[regime] * mean,
            each("omega")[regime] + each("ar1")[regime] ** 2 * variance,
        )
        expected = [weights @ mean, weights @ (variance + mean**2) - (weights @ mean) ** 2, shares(regime, weights)[1]]
        close([row.mean, row.variance, row.probability_2], expected, 1e-10)


@pytest.mark.parametrize("kind", ["gray", "klaassen", "haas"])
def test_identical_regimes_are_plain_garch(kind):
    y, p = simulated("garch", 300), TYPICAL["garch"]
    twins = tv.MSGARCH(kind).fix(
        y, {f"{name}_{k}": value for name, value in p.items() for k in (1, 2)} | {"p_12": 0.2, "p_21": 0.4}
    )
    plain = tv.GARCH().fix(y, p)
    close(twins.loglik, plain.loglik, 1e-12)
    close(twins.forecast(10)["variance"], plain.forecast(10)["variance"], 0.015)


def test_markov_switching_equals_statsmodels(stocks):
    p, y = TYPICAL["markov"], stocks["JPM"].to_numpy()
    theirs = MarkovRegression(y, 2, switching_variance=True).smooth(
        [1 - p["p_12"], p["p_21"], p["mu_1"], p["mu_2"], p["omega_1"], p["omega_2"]]
    )
    fit = tv.MarkovSwitching().fix(y, p)
    close(fit.loglik, theirs.llf, 0, 1e-8)
    close(fit.probabilities(), theirs.smoothed_marginal_probabilities, 0, 1e-8)


@pytest.mark.filterwarnings("ignore:.*A regime lasts under two rows")
def test_a_model_never_ends_below_one_that_it_nests(stocks):
    data = stocks.iloc[:400, :6]
    garch, markov, markov3, klaassen = (
        m.fit(data).loglik for m in (tv.GARCH(), tv.MarkovSwitching(), tv.MarkovSwitching(3), tv.MSGARCH())
    )
    assert (klaassen > np.maximum(garch, markov) - 1e-5).all()
    assert (markov3 > markov - 1e-5).all()


@pytest.mark.filterwarnings("ignore:.*A regime lasts under two rows")
def test_regime_labels_keep_their_meaning(stocks):
    fits = tv.backtest(tv.MarkovSwitching(), stocks.iloc[:, :3], 500, step=5).fits
    assert (fits["omega_1"] < fits["omega_2"]).all()
    by_mean = tv.MarkovSwitching(order="mean").fit(stocks.iloc[:, :3])
    assert (by_mean.params["mu_1"] < by_mean.params["mu_2"]).all()
    close(by_mean.loglik, tv.MarkovSwitching().fit(stocks.iloc[:, :3]).loglik)
    assert (by_mean.starts_at_best > 1).all()


def test_ckls_is_a_weighted_regression():
    rates = simulated("ckls", 300)[0]
    level, change = rates.to_numpy()[:-1], np.diff(rates)
    a1, a0 = np.polyfit(level, change, 1, w=(level + 2) ** -0.75)
    sigma = np.sqrt(np.mean((change - a0 - a1 * level) ** 2 / (level + 2) ** 1.5))
    close(tv.CKLS(power=0.75, shift=2).fit(rates).params.iloc[0], [a0, a1, sigma], 1e-5)


@pytest.mark.parametrize("variance", ["gjr", "egarch"])
def test_an_estimated_power_gives_the_likelihood_of_that_fixed_power(variance):
    rates, p = simulated("level-gjr", 200), TYPICAL[f"level-{variance}"]
    close(
        tv.LevelGARCH(variance, power=None).fix(rates, p | {"power": 0.7}).loglik,
        tv.LevelGARCH(variance, power=0.7).fix(rates, p).loglik,
    )


def test_a_rate_at_zero_is_refused_with_its_date():
    rates = pd.Series(np.linspace(1, 2, 30), pd.date_range("2020-01-01", periods=30)).mask(
        lambda r: r.index == "2020-01-09", 0.0
    )
    for model in (tv.CKLS(), tv.GRS(), tv.LevelGARCH(), tv.LevelSV()):
        with pytest.raises(ValueError, match=r"2020-01-09.*shift"):
            model.fit(rates)


@pytest.mark.parametrize("variance", ["garch", "gjr", "egarch"])
def test_level_garch_equals_a_plain_loop(variance):
    rates, p = simulated("level-gjr", 200)[0].to_numpy(), {"gamma": 0.0} | TYPICAL[f"level-{variance}"]
    levels = rates[:-1]
    residuals = np.diff(rates) - p["a0"] - p["a1"] * levels
    h = p["omega"] + (p["alpha"] + p["gamma"] / 2) * np.mean(residuals**2) + p["beta"] * np.mean(residuals**2 / levels)
    if variance == "egarch":
        h = np.exp(p["omega"] + p["beta"] * np.log(np.mean(residuals**2 / levels)))
    total = 0.0
    for e, level in zip(residuals, levels, strict=True):
        total, z = total + stats.norm.logpdf(e, 0, np.sqrt(h * level)), e / np.sqrt(h * level)
        if variance == "egarch":
            h = np.exp(p["omega"] + p["alpha"] * (abs(z) - np.sqrt(2 / np.pi)) + p["gamma"] * z + p["beta"] * np.log(h))
        else:
            h = p["omega"] + (p["alpha"] + p["gamma"] * (e < 0)) * e**2 + p["beta"] * h
    close(tv.LevelGARCH(variance).fix(rates, TYPICAL[f"level-{variance}"]).loglik, total, 1e-10)


@pytest.mark.parametrize("transitions", ["constant", "level"])
def test_grs_equals_a_plain_loop(transitions):
    rates, p = simulated("grs", 200)[0].to_numpy(), dict(TYPICAL["grs"])
    if transitions == "level":
        p = {name: value for name, value in p.items() if not name.startswith("p_")}
        p |= {"c_1": 2.0, "c_2": 0.5, "d_1": -0.1, "d_2": 0.15}

    def each(name):
        return np.array([p[f"{name}_1"], p[f"{name}_2"]])

    def moves(rate):
        leave = stats.norm.sf(each("c") + each("d") * rate) if transitions == "level" else [p["p_12"], p["p_21"]]
        return np.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])

    weights, means = np.linalg.matrix_power(moves(rates[0]), 5000)[0], each("a0") + np.outer(rates[:-1], each("a1"))
    square = variance = np.mean((np.diff(rates) - means @ weights) ** 2)
    total = 0.0
    for (before, rate), mu in zip(itertools.pairwise(rates), means, strict=True):
        h = each("sigma") ** 2 * before + each("alpha") * square + each("beta") * variance
        joint = weights * stats.norm.pdf(rate - before, mu, np.sqrt(h))
        square, variance = (rate - before - weights @ mu) ** 2, weights @ (h + mu**2) - (weights @ mu) ** 2
        total, weights = total + np.log(joint.sum()), joint / joint.sum() @ moves(rate)
    close(tv.GRS(transitions=transitions).fix(rates, p).loglik, total, 1e-10)
