import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import torchvol as tv
from tests.support import MATURITIES, TYPICAL, close, make, nudged, shared, simulated, slow_if_a_variation
from torchvol.data.maturities import maturities_in_years, time_step

TWO_GAUSSIAN = {
    "theta": 0.06,
    "kappa_1": 0.1,
    "kappa_2": 1.2,
    "sigma_1": 0.015,
    "sigma_2": 0.025,
    "lambda_1": 0.1,
    "lambda_2": 0.5,
    "rho_12": -0.4,
    "noise": 0.001,
}
THREE_GAUSSIAN = TWO_GAUSSIAN | {
    "kappa_3": 4.0,
    "sigma_3": 0.03,
    "lambda_3": 0.3,
    "rho_13": 0.2,
    "rho_23": -0.3,
    "noise": 0.0003,
}
TWO_ROOTS = {
    "kappa_1": 0.3,
    "kappa_2": 1.5,
    "theta_1": 0.04,
    "theta_2": 0.03,
    "sigma_1": 0.06,
    "sigma_2": 0.12,
    "lambda_1": -0.15,
    "lambda_2": -0.3,
    "noise": 0.0003,
}
THREE_ROOTS = TWO_ROOTS | {"kappa_3": 6.0, "theta_3": 0.02, "sigma_3": 0.25, "lambda_3": -1.0, "noise": 0.0001}


def tensors(**arrays):
    return {name: torch.tensor(np.asarray(array, float)) for name, array in arrays.items()}


def random_system(rng, full):
    def covariance(size):
        root = rng.standard_normal((size, size))
        return root @ root.T + 0.1 * np.eye(size)

    noise = {"noise_matrix": covariance(3)} if full else {"noise": rng.uniform(0.1, 1, 3)}
    vectors = {
        "drift": rng.standard_normal(2),
        "initial_mean": rng.standard_normal(2),
        "intercept": rng.standard_normal(3),
    }
    matrices = {"transition": rng.uniform(-0.6, 0.6, (2, 2)), "loadings": rng.standard_normal((3, 2))}
    return noise | vectors | matrices | {"state_noise": covariance(2), "initial_covariance": covariance(2)}


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_filter_smoother_and_projection_equal_a_dense_gaussian(full, holes):
    rng, steps = np.random.default_rng(1), 8
    s, y = random_system(rng, full), rng.standard_normal((steps, 3))
    y[6:] = np.nan
    if holes:
        y[0, 1] = y[2] = y[5, :2] = np.nan
    powers = [np.linalg.matrix_power(s["transition"], k) for k in range(steps)]
    spread = np.block([[powers[t - u] if t >= u else np.zeros((2, 2)) for u in range(steps)] for t in range(steps)])
    mean = spread @ np.concatenate([s["initial_mean"], *[s["drift"]] * (steps - 1)])
    covariance = spread @ linalg.block_diag(s["initial_covariance"], *[s["state_noise"]] * (steps - 1)) @ spread.T
    loadings, noise = (
        np.kron(np.eye(steps), s["loadings"]),
        np.kron(np.eye(steps), s["noise_matrix"] if full else np.diag(s["noise"])),
    )
    surprise, total = (
        y.ravel() - np.tile(s["intercept"], steps) - loadings @ mean,
        loadings @ covariance @ loadings.T + noise,
    )

    def state_given(rows, t):
        seen, at = ~np.isnan(surprise) & (np.arange(3 * steps) < 3 * rows), slice(2 * t, 2 * t + 2)
        gain = covariance @ loadings[seen].T @ np.linalg.inv(total[seen][:, seen])
        return (mean + gain @ surprise[seen])[at], (covariance - gain @ loadings[seen] @ covariance)[at, at]

    model, data, seen = tv.StateSpace(**tensors(**s)), torch.tensor(y[:6]), ~np.isnan(surprise)
    filtered, smoothed, ahead = model.filter(data), model.smooth(data), model.project(data, 2)
    close(filtered.loglik, stats.multivariate_normal.logpdf(surprise[seen], cov=total[seen][:, seen]))
    cases = [(filtered.filtered, t, state_given(t + 1, t)) for t in range(6)] + [
        (smoothed, t, state_given(6, t)) for t in range(6)
    ]
    for found, t, (expected_mean, expected_covariance) in [*cases, (ahead.states, 1, state_given(6, 7))]:
        close(found.mean[t, 0], expected_mean)
        close(found.covariance[t, 0], expected_covariance)
    drift = torch.tensor(s.pop("drift"), requires_grad=True)
    assert torch.autograd.gradcheck(lambda drift: tv.StateSpace(drift=drift, **tensors(**s)).loglik(data), drift)


@pytest.mark.parametrize("holes", [False, True])
def test_vasicek_equals_statsmodels_on_real_yields(holes, yields):
    data = yields / 100
    if holes:
        data.iloc[:60, -1] = data.iloc[100] = data.iloc[150, 2:5] = np.nan
    fit = tv.Vasicek(2, units="decimal").fix(data, TWO_GAUSSIAN)
    start, c = fit._fitted.likelihood.prepare(fit._fitted.estimates.params)
    theirs = KalmanSmoother(10, 2, tolerance=0)
    theirs.bind(np.ascontiguousarray(data))
    terms = {"design": c.loadings, "obs_intercept": c.intercept, "transition": c.transition, "state_cov": c.state_noise}
    for name, value in terms.items():
        theirs[name] = value[0].numpy()
    theirs["obs_cov"], theirs["selection"] = np.diag(c.noise[0]), np.eye(2)
    theirs.initialize_stationary()
    result = theirs.smooth()
    close(start.covariance[0], result.predicted_state_cov[:, :, 0])
    close(fit.loglik, result.llf, 1e-10)
    close(fit.factors(), result.filtered_state.T, 0, 1e-8)
    close(fit.factors("smoothed"), result.smoothed_state.T, 0, 1e-8)
    close(fit.short_rate()[0], 0.06 + result.filtered_state.sum(0))
    close(fit.bond_prices([7.5]), np.exp(-7.5 * fit.curve([7.5])))
    close(fit.curve(), (c.intercept[0].numpy() + result.filtered_state.T @ c.loadings[0].numpy().T))
    assert fit.nobs[0] == len(data) - holes


def loadings_of(model, p, years):
    return model.bond_loadings(
        model.named(torch.tensor([[p[name] for name in model.param_names]], dtype=torch.float64)), years, "auto"
    )


@pytest.mark.parametrize("kappa", [1e-6, 1e-4, 3e-3, 0.1, 3.0])
def test_closed_form_loadings_equal_the_riccati_solution(kappa):
    years, zeros = [1 / 12, 1.0, 7.3, 30.0], np.zeros(2)
    p = TWO_GAUSSIAN | {"kappa_1": kappa}
    root = np.linalg.cholesky(np.outer([0.015, 0.025], [0.015, 0.025]) * [[1, -0.4], [-0.4, 1]])
    gaussian = tensors(
        speed=np.diag([kappa, 1.2]), drift=root @ [0.1, 0.5], volatility=root, a=zeros + 1, b=np.diag(zeros), rate=0.06
    )
    q = TWO_ROOTS | {"kappa_1": kappa}
    roots = tensors(
        speed=np.diag([kappa - 0.15, 1.2]),
        drift=[kappa * 0.04, 0.045],
        volatility=np.diag([0.06, 0.12]),
        a=zeros,
        b=np.eye(2),
    )
    for model, params, general in ((tv.Vasicek(2), p, gaussian), (tv.CIR(2), q, roots)):
        for closed, solved in zip(loadings_of(model, params, years), tv.affine_loadings(years, **general), strict=True):
            close(closed, solved, 1e-8, 1e-9)


def test_correlated_cir_against_scipy_and_its_own_simulation():
    model, p = tv.CIR(2, True, maturities=MATURITIES, dt=0.25), TWO_ROOTS | {"kappa_21": -0.6}
    speed = np.array([[0.3, 0], [-0.6, 1.5]])

    def slope(_, at):
        return [
            speed @ [0.04, 0.03] @ at[1:],
            *(-(speed + np.diag([-0.15, -0.3])).T @ at[1:] + (np.array([0.06, 0.12]) * at[1:]) ** 2 / 2 - 1),
        ]

    solved = integrate.solve_ivp(slope, (0, 10), np.zeros(3), t_eval=MATURITIES, rtol=1e-11, atol=1e-13).y
    a, b = loadings_of(model, p, MATURITIES)
    close(np.column_stack([a[0], b[0]]), solved.T, 1e-7, 1e-9)
    fit = model.fix(model.simulate(p, 30, seed=0), p)
    paths, forecast = fit.simulate(3, 20_000, seed=1).xs(3, level="horizon"), fit.forecast(3).query("horizon == 3")
    close(paths.mean(), forecast["mean"], 0.005)
    close(paths.var(), forecast["variance"], 0.04)
    data = simulated("cir", 50)[0]
    close(model.fix(data, p | {"kappa_21": 0.0}).loglik, tv.CIR(2, dt=0.25).fix(data, TWO_ROOTS).loglik, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_model", "p"),
    [
        (lambda **o: tv.Vasicek(2, **o), TWO_GAUSSIAN),
        (lambda **o: tv.Vasicek(3, **o), THREE_GAUSSIAN),
        (lambda **o: tv.CIR(2, **o), TWO_ROOTS),
        (lambda **o: tv.CIR(3, **o), THREE_ROOTS),
        (lambda **o: tv.CIR(2, True, **o), TWO_ROOTS | {"kappa_21": -0.6}),
    ],
    ids=["vasicek2", "vasicek3", "cir2", "cir3", "correlated"],
)
@pytest.mark.slow
def test_several_factors_are_recovered(make_model, p):
    model = make_model(maturities=(1 / 12, 0.25, 1.0, 2.0, 5.0, 10.0), dt=1 / 12)
    fit = model.fit(model.simulate(p, 600, seed=2))
    assert fit.converged.all()
    assert (((fit.params - pd.Series(p)) / fit.std_errors()).abs() < 4).all(axis=None)


@pytest.mark.slow
def test_richer_noise_is_recovered_and_nests_the_simpler():
    links = {"noise_2_1": 0.8, "noise_3_1": 0.0, "noise_3_2": -0.5}
    p = (
        {name: value for name, value in TYPICAL["vasicek"].items() if name != "noise"}
        | {"noise_1": 0.002, "noise_2": 0.001, "noise_3": 0.0015}
        | links
    )
    models = [make("vasicek", maturities=(0.25, 2.0, 10.0), noise=noise) for noise in ("scalar", "diagonal", "full")]
    data = models[2].simulate(p, 1500, seed=1)
    fits = [model.fit(data) for model in models]
    assert fits[0].loglik[0] < fits[1].loglik[0] < fits[2].loglik[0]
    assert (((fits[2].params - pd.Series(p)) / fits[2].std_errors()).abs() < 4).all(axis=None)


@pytest.mark.parametrize("name", slow_if_a_variation(["vasicek", "cir"]))
def test_units_do_not_matter_and_wrong_ones_are_noticed(name):
    data = simulated(name, 200)[0]
    percent, decimal = make(name).fit(data), make(name, units="decimal").fit(data / 100)
    close(percent.params, decimal.params, 1e-5)
    close(percent.loglik + data.size * np.log(100), decimal.loglik)
    with pytest.warns(tv.DataWarning, match="look decimal"):
        make(name).fix(data / 100, TYPICAL[name])


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("name", slow_if_a_variation(["vasicek", "cir"]))
@pytest.mark.hard
def test_hard_panels_give_a_sound_result_or_a_status(name):
    model, data = make(name), simulated(name, 200)[0]
    holes = data.copy()
    holes.iloc[:80, -1] = holes.iloc[120] = np.nan
    panels = {
        "plain": data,
        "holes": holes,
        "negative": data - data.mean(axis=None),
        "flat": 0 * data + 3,
        "short": data[:4],
        "empty": data * np.nan,
    }
    for label, change in (("unit root", {"kappa": 1e-3, "lambda": 0.0, "sigma": 0.005}), ("no noise", {"noise": 1e-9})):
        panels[label] = nudged(model.simulate(TYPICAL[name] | change, 200, seed=3)[0])
    with pytest.warns(tv.DataWarning, match="can't produce negative") if name == "cir" else np.errstate():
        fit = model.fit(panels)
    assert fit.status[["flat", "short", "empty"]].tolist() == ["constant", "too_short", "too_short"]
    assert fit.converged[["plain", "holes", "unit root", "no noise", *["negative"] * (name == "vasicek")]].all()
    close(fit.params.loc["plain"], model.fit(data).params.iloc[0], 1e-5)
    for panel in fit.converged.index[fit.converged]:
        assert np.isfinite(fit.curve(kind="smoothed")[panel]).all(axis=None)
        assert np.isfinite(fit.forecast(3).query("panel == @panel")[["lower", "upper"]]).all(axis=None)
    assert fit.errors_by_maturity().loc["no noise", "rmse"].max() < 1e-4


@pytest.mark.hard
def test_the_feller_condition_is_reported_and_can_be_enforced():
    p = TYPICAL["cir"] | {"sigma": 0.3}
    data = make("cir").simulate(p, 400, seed=1)[0].clip(lower=0)
    assert not make("cir").fit(data).feller.iloc[0, 0]
    held = make("cir", feller=True).fit(data)
    assert held.feller.iloc[0, 0]
    assert held.status[0] == "boundary"


@pytest.mark.hard
@pytest.mark.parametrize("name", slow_if_a_variation(["vasicek", "cir"]))
def test_the_status_of_a_panel_without_noise_does_not_hang_on_rounding(name):
    model = make(name)
    panels = [model.simulate(TYPICAL[name] | {"noise": 1e-9}, 200, seed=seed)[0] for seed in (3, 4, 11)]
    fit = model.fit([nudged(panel) * (1 + step * 1e-13) for panel in panels for step in range(6)])
    assert (fit.status == "boundary").all()
    assert np.ptp(fit.loglik.to_numpy().reshape(3, 6), axis=1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.hard
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("model", [tv.Vasicek(), tv.CIR(), tv.Vasicek(2)], ids=repr)
def test_one_rate_series_is_fitted_with_lambda_held(model, yields):
    bill = yields[0.25]
    only_bill = yields.where(np.broadcast_to(yields.columns == 0.25, yields.shape))
    for data in (bill.to_frame(), bill.rename("rate"), {"all": yields, "bill": only_bill}):
        with pytest.warns(tv.EstimationWarning, match="lambda was held at 0"):
            fit = model.fit(data)
        held = (fit.params.filter(like="lambda") == 0).all(axis=1)
        assert held.tolist() == [False] * (len(held) - 1) + [True]
        assert fit.converged.all()
        assert (fit.short_rate().iloc[:, -1] - bill).abs().mean() < 0.5 * model.factors**2
        close((fit.aic + 2 * fit.loglik).iloc[-1] / 2, len(model.param_names) - model.factors)
    if model.factors == 1:
        slope, intercept = np.polyfit(bill[:-1], bill[1:], 1)
        close(fit.params.loc["bill", "theta"], intercept / (1 - slope) / 100, 0.1)


@pytest.mark.hard
def test_merged_factors_are_named():
    """Nelson and Siegel's slope and curvature share one speed, which two Vasicek factors can only tend to."""
    rng, x = np.random.default_rng(0), 0.6 * np.array([0.25, 1, 2, 5, 10, 20])
    factors = np.zeros((300, 2))
    for row in range(1, 300):
        factors[row] = 0.97 * factors[row - 1] + rng.normal(0, 0.3, 2)
    slope = -np.expm1(-x) / x
    panel = 5 + factors @ np.stack([slope, slope - np.exp(-x)]) + rng.normal(0, 0.01, (300, 6))
    with pytest.warns(tv.EstimationWarning, match="factors have merged"):
        fit = tv.Vasicek(2, maturities=x / 0.6, dt=1 / 12).fit(nudged(panel))
    assert fit.status[0] == "boundary"
    assert "factors have merged" in fit.reasons[0]
    assert "NelsonSiegel(arbitrage_free=True)" in fit.reasons[0]


def test_yields_in_basis_points_are_noticed(yields):
    with pytest.warns(tv.DataWarning, match="basis points"):
        tv.Vasicek().fix(100 * yields, TYPICAL["vasicek"])


@pytest.mark.slow
@pytest.mark.parametrize("factors", [2, 3])
def test_cir_reaches_the_optimum_of_many_more_starts(factors):
    for data in (shared("us_cmt_monthly.csv"), shared("us_zero_mcculloch_kwon_monthly.csv").loc["1970":]):
        usual, thorough = (tv.CIR(factors).fit(data, starts=starts) for starts in (None, 200))
        assert usual.converged.all()
        assert usual.loglik[0] > thorough.loglik[0] - 0.1


def test_labels_and_dates_give_maturities_and_the_step(yields):
    assert maturities_in_years(pd.Index(["3M", "6 Mo", "1 Yr", "m24", "10Y", "20年", "DGS30"]), None) == [
        0.25,
        0.5,
        1,
        2,
        10,
        20,
        30,
    ]
    for labels in (["short", "long"], [3, 6, 12, 24], [0, 1]):
        with pytest.raises(ValueError, match="`maturities`"):
            maturities_in_years(pd.Index(labels), None)
    for frequency, dt in (("B", 1 / 252), ("W", 1 / 52), ("ME", 1 / 12), ("QS", 1 / 4)):
        assert time_step(pd.date_range("2001-01-01", periods=40, freq=frequency))[0] == dt
    with pytest.raises(ValueError, match="`dt`"):
        tv.Vasicek().fit(yields.reset_index(drop=True))
    with pytest.warns(tv.DataWarning, match="skip 2 periods"):
        skipped = tv.Vasicek().fix(yields.drop(yields.index[50:52]), TYPICAL["vasicek"])
    close(
        skipped.loglik,
        tv.Vasicek().fix(yields.drop(yields.index[50:52]).reindex(yields.index), TYPICAL["vasicek"]).loglik,
    )


def test_a_yield_backtest_is_judged_against_a_random_walk(yields):
    result = tv.backtest(tv.Vasicek(), yields, 230, horizon=2)
    first = result.forecasts[result.forecasts["origin"] == yields.index[229]].sort_values(["series", "horizon"])
    close(first["mean"], tv.Vasicek().fit(yields.iloc[:230]).forecast(2)["mean"], 1e-5)
    close(first["realized"], yields.iloc[230:232].T.to_numpy().ravel())
    one_step = result.evaluate(by="horizon").xs(1, level="horizon")
    close(one_step["random_walk_rmse"], np.sqrt((yields.diff().iloc[230:] ** 2).mean()))


def test_cir_equals_a_plain_quasi_likelihood_filter():
    p, data, tau = TYPICAL["cir"], simulated("cir", 60)[0].to_numpy() / 100, np.array(MATURITIES)
    data[30] = 0.0001  # Drives the filtered factor below zero.
    kappa, theta, variance, speed = p["kappa"], p["theta"], p["sigma"] ** 2, p["kappa"] + p["lambda"]
    g, decay = np.sqrt(speed**2 + 2 * variance), np.exp(-kappa / 12)
    denominator = (speed + g) * np.expm1(g * tau) + 2 * g
    z = 2 * np.expm1(g * tau) / denominator / tau
    d = -2 * kappa * theta / variance * np.log(2 * g * np.exp((speed + g) * tau / 2) / denominator) / tau
    x, spread, total, lowest = theta, theta * variance / (2 * kappa), 0.0, 0.0
    for y in data:
        covariance = spread * np.outer(z, z) + p["noise"] ** 2 * np.eye(len(tau))
        total += stats.multivariate_normal.logpdf(y, d + z * x, covariance)
        gain = spread * np.linalg.solve(covariance, z)
        x, spread = x + gain @ (y - d - z * x), spread * (1 - gain @ z)
        lowest, x = min(lowest, x), max(x, 0)
        noise = theta * variance * (1 - decay) ** 2 / (2 * kappa) + variance * (decay - decay**2) * x / kappa
        x, spread = theta * (1 - decay) + decay * x, decay**2 * spread + noise
    assert lowest < 0
    close(make("cir", units="decimal").fix(data, p).loglik, total, 1e-9)


@pytest.mark.parametrize("arbitrage_free", [False, True])
def test_nelson_siegel_equals_a_dense_gaussian(arbitrage_free):
    model, p = make("nelson-siegel", arbitrage_free=arbitrage_free), TYPICAL["nelson-siegel"]
    data, tau = simulated("nelson-siegel", 15)[0].copy(), np.array(MATURITIES)
    data.iloc[3, 1] = np.nan
    kappa, theta, sigma = (np.array([p[f"{name}_{k}"] for k in (1, 2, 3)]) for name in ("kappa", "theta", "sigma"))

    def loadings(s):
        slope = (1 - np.exp(-p["decay"] * s)) / (p["decay"] * s)
        return np.array([1, slope, slope - np.exp(-p["decay"] * s)])

    z = np.array([loadings(s) for s in tau])
    convexity = [integrate.quad(lambda s: ((sigma * s * loadings(s)) ** 2).sum(), 0, t)[0] / (2 * t) for t in tau]
    mean = 100 * np.tile(z @ theta - arbitrage_free * np.array(convexity), 15)
    gaps = np.abs(np.arange(15) - np.arange(15)[:, None]) / 12
    parts = [
        np.kron(np.exp(-k * gaps) * s**2 / (2 * k), np.outer(b, b)) for k, s, b in zip(kappa, sigma, z.T, strict=True)
    ]
    covariance, seen = 1e4 * (sum(parts) + p["noise"] ** 2 * np.eye(60)), data.notna().to_numpy().ravel()
    wanted = stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(data.to_numpy().ravel()[seen])
    fit = model.fix(data, p)
    close(fit.loglik, wanted, 1e-9)
    close(fit.short_rate()[0], fit.curve([1e-7]).iloc[:, 0], 1e-5)


@pytest.mark.parametrize("decay", [0.03, 0.7, 4.0])
def test_arbitrage_free_nelson_siegel_solves_the_riccati_equations(decay):
    model, p = make("nelson-siegel", arbitrage_free=True), TYPICAL["nelson-siegel"] | {"decay": decay}
    named = model.named(torch.tensor([[p[name] for name in model.param_names]], dtype=torch.float64))
    # The solver's short rate is the sum of its factors, so its second is the slope less the curvature.
    change = torch.tensor([[1, 0, 0], [0, 1, -1], [0, 0, 1]], dtype=torch.float64)
    speed = decay * change @ torch.tensor([[0, 0, 0], [0, 1, -1], [0, 0, 1]], dtype=torch.float64) @ change.inverse()
    volatility, ones = change * torch.cat([named.sigma_1, named.sigma_2, named.sigma_3]), torch.ones(3)
    a, b = tv.affine_loadings(MATURITIES, speed=speed, drift=0 * ones, volatility=volatility, a=ones, b=0 * speed)
    found = model.bond_loadings(named, MATURITIES)
    close(found[0], a, 1e-6)
    close(found[1], b @ change, 1e-6)
