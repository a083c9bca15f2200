import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchvol as tv
from tests.support import close, more_models, published, shared, simulated
from torchvol.core.parameters import Values
from torchvol.engine import backend
from torchvol.engine.random import seed_states
from torchvol.engine.windows import Windows
from torchvol.models.stochastic import latent_draws, leverage_draws, parameter_draws
from torchvol.models.stochastic.sweep import Chains, sweep

STUDY = {"log_var_1": 0.7, "log_var_2": 2.2, "phi": 0.4, "sigma": 0.6**0.5, "p_12": 0.01, "p_21": 0.04}
short_run = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def grid_loglik(e, level, log_vars, phi, sigma, matrix):
    grid = np.linspace(-7, 7, 601) * sigma / np.sqrt(1 - phi**2)
    move = stats.norm.pdf(grid, phi * grid[:, None], sigma)
    move /= move.sum(1, keepdims=True)
    mass = np.outer(np.linalg.matrix_power(matrix, 9999)[0], stats.norm.pdf(grid, 0, grid[-1] / 7))
    mass, variances, total = mass / mass.sum(), np.exp(np.array(log_vars)[:, None] + grid), 0.0
    for value, factor in zip(e, level, strict=True):
        mass = mass * np.exp(-(value**2) / (2 * variances * factor)) / np.sqrt(2 * np.pi * variances * factor)
        total, mass = total + np.log(mass.sum()), matrix.T @ (mass / mass.sum()) @ move
    return total


@pytest.mark.slow
@pytest.mark.parametrize("regimes", [1, 2])
def test_the_filter_is_close_to_an_exact_grid_filter(regimes, stocks):
    rates = tv.datasets.load("rates")["rate"].to_numpy()
    change = np.diff(rates)
    residuals = change[1:] - np.polyval(np.polyfit(change[:-1], change[1:], 1), change[:-1])
    cases = [(tv.SV(regimes), y, y - y.mean(), np.ones(len(y))) for y in stocks[["AMD", "WMT"]].to_numpy().T]
    for model, data, e, level in [*cases, (tv.LevelSV(regimes), rates, residuals, rates[1:-1])]:
        fit = model.fit(data)
        p = fit.params.iloc[0]
        exact = grid_loglik(e, level, p.filter(like="log_var"), p["phi"], p["sigma"], fit.transition_matrix.to_numpy())
        assert abs(fit.loglik[0] - exact) / len(e) < 0.003


def test_the_t_bill_optima():
    rates, to_basis_points = shared("us_tbill3m_wednesday_1960_1998.csv")["rate"], np.log(100)
    one, two = (tv.LevelSV(regimes).fit(rates) for regimes in (1, 2))
    close(one.params.iloc[0] + [2 * to_basis_points, 0, 0], [3.45, 0.978, 0.29], 0.012)
    close(two.params["phi"], 0.991, 0.002)
    close(two.loglik - 2003 * to_basis_points, -8158.6, 0, 0.003 * 2003)
    assert two.durations.iloc[0, 1] < 3


def geweke_p_values(regimes, prior):
    """Lanes start from the prior and alternate new data with a sweep, which must leave the prior in place."""
    rng, lanes, steps = np.random.default_rng(0), 6000, 8

    def from_prior():
        gaps = stats.truncnorm.rvs(-1 / 0.7, np.inf, 1, 0.7, (lanes, regimes - 1), random_state=rng)
        leaving = rng.beta(2, 4, (lanes, 2))
        matrix = np.stack([np.c_[1 - leaving[:, 0], leaving[:, 0]], np.c_[leaving[:, 1], 1 - leaving[:, 1]]], 1)
        variance = (
            0.5 * rng.chisquare(1, (lanes, 1))
            if prior.sigma_inverse_gamma is None
            else 1.5 / rng.gamma(4, size=(lanes, 1))
        )
        levels = np.c_[rng.normal(0.5, 1, lanes), gaps].cumsum(1)
        return {
            "log_var": levels,
            "phi": 2 * rng.beta(6, 2, (lanes, 1)) - 1,
            "sigma": variance**0.5,
            "transition": matrix if regimes == 2 else np.ones((lanes, 1, 1)),
        }

    c = from_prior()
    x, regime = [rng.standard_normal((lanes, 1)) * c["sigma"] / np.sqrt(1 - c["phi"] ** 2)], [np.zeros(lanes, int)]
    if regimes == 2:
        regime = [
            1 * (rng.random(lanes) < c["transition"][:, 0, 1] / (c["transition"][:, 0, 1] + c["transition"][:, 1, 0]))
        ]
    for _ in range(steps - 1):
        x.append(c["phi"] * x[-1] + c["sigma"] * rng.standard_normal((lanes, 1)))
        regime.append(1 * (rng.random(lanes) > c["transition"][np.arange(lanes), regime[-1], 0]))
    c = Values({name: torch.tensor(value) for name, value in c.items()})
    c.update(shift=0 * c.log_var, stretch=torch.ones_like(c.phi))
    path = Values(
        x=torch.tensor(np.array(x)), **({"regime": torch.tensor(np.eye(2)[np.array(regime)])} if regimes == 2 else {})
    )
    chains = Chains(
        c, path, torch.zeros(lanes, 1 + regimes), seed_states(0, [(lane,) for lane in range(lanes)], path.x.device)
    )

    def features(chains):
        c, log_h = chains.c, chains.log_h()
        regime = chains.path.get("regime", torch.ones(steps, 1, 1))[..., :1]
        # Products tie the parameters to the path, which a conditional that ignores the path would break.
        joint = [regime.diff(dim=0).abs().sum(0) * c.transition[:, -1, :1], (log_h[3] - log_h[4])[:, None] / c.sigma]
        return torch.cat([c.log_var, c.phi, c.sigma, c.transition[:, :, 0], log_h[[0, -1]].T, *joint], -1).T

    before, terms = features(chains), prior.terms(torch.zeros(lanes, dtype=torch.float64))
    weights, means, variances = map(
        np.array, (latent_draws.MIXTURE_WEIGHTS, latent_draws.MIXTURE_MEANS, latent_draws.MIXTURE_VARIANCES)
    )
    for _ in range(40):
        component = rng.choice(10, (steps, lanes), p=weights / weights.sum())
        z = chains.log_h() + torch.tensor(rng.normal(means[component], variances[component] ** 0.5))
        chains = sweep(chains, z[..., None], Windows.whole(steps, lanes, z.device), terms, "compiled")
    after = features(chains)
    assert (after[regimes] != before[regimes]).float().mean() > 0.99
    return [stats.ks_2samp(old, new).pvalue for old, new in zip(before, after, strict=True)]


GEWEKE_PRIOR = tv.Prior(log_var=(0.5, 1.0), gap=(1.0, 0.7), phi=(6.0, 2.0), sigma_scale=0.5, leaving=(2.0, 4.0))


@pytest.mark.parametrize(
    "prior", [GEWEKE_PRIOR, dataclasses.replace(GEWEKE_PRIOR, sigma_inverse_gamma=(4.0, 1.5))], ids=["chi", "inverse"]
)
@pytest.mark.parametrize("regimes", [1, 2])
def test_geweke(regimes, prior):
    assert np.min(geweke_p_values(regimes, prior)) > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("regimes", "conditional"), [(1, "draw_phi"), (2, "draw_transitions")])
def test_geweke_fails_when_a_conditional_is_broken(regimes, conditional, monkeypatch):
    sound = getattr(parameter_draws, conditional)

    def ignoring_the_order_of_rows(c, tallies, prior, random):
        return sound(c, Values(tallies, lagged=0 * tallies.lagged), prior, random)

    monkeypatch.setattr(parameter_draws, conditional, ignoring_the_order_of_rows)
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())
    assert min(geweke_p_values(regimes, GEWEKE_PRIOR)) < 1e-5


def test_geweke_fails_when_candidates_are_chosen_by_likelihood_alone(monkeypatch):
    sound = parameter_draws.choose

    def without_the_prior(candidates, loglik, prior, random):
        return sound(candidates, loglik, Values({name: 0 * value for name, value in prior.items()}), random)

    monkeypatch.setattr(parameter_draws, "choose", without_the_prior)
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())
    assert np.nanmin(geweke_p_values(1, GEWEKE_PRIOR)) < 1e-5


def test_the_mixture_is_that_of_a_log_chi_square():
    z = np.linspace(-15, 3, 200)
    mixed = (
        stats.norm.cdf(z[:, None], latent_draws.MIXTURE_MEANS, np.sqrt(latent_draws.MIXTURE_VARIANCES))
        @ latent_draws.MIXTURE_WEIGHTS
    )
    close(mixed, stats.chi2.cdf(np.exp(z), 1), 0, 5e-4)


@pytest.mark.slow
def test_published_posteriors():
    sterling = (
        tv.SV()
        .sample(tv.log_returns(shared("hrs_ksc_exchange_rates.csv")["USXUK"]), seed=1, prior="ksc")
        .draws("USXUK")
    )
    sterling["beta"] = np.exp(sterling["log_var"] / 2)
    for name, mean in published("ksc_sterling")["posterior_mean"].items():
        assert abs(sterling[name].mean() - mean) < sterling[name].std() / 2
    euro = tv.SV().sample(
        tv.log_returns(shared("ecb_exrates.csv")["USD"]) / 100, 10_000, 1000, 1, seed=1, prior="stochvol"
    )
    for ours, theirs in (("log_var", "mu"), ("phi", "phi"), ("sigma", "sigma")):
        entry = published("stochvol_eur_usd")[theirs]
        assert abs(euro.params.loc["USD", ours] - entry["mean"]) < entry["sd"] / 2
    assert euro.ess.loc["USD", "sigma"] / 4 > 100


@short_run
@pytest.mark.slow
def test_the_simulation_study_has_nominal_coverage():
    lower, upper = tv.SV(2).sample(tv.SV(2).simulate(STUDY, 1000, 60, seed=1), 600, 1000, 4, 1, seed=2).interval()
    coverage = ((lower < pd.Series(STUDY)) & (pd.Series(STUDY) < upper)).mean()
    assert coverage.min() >= 0.85, coverage
    assert 0.9 <= coverage.mean() < 1


@short_run
def test_zeros_gaps_and_scale_leave_the_posterior_finite_and_equivalent():
    y = simulated("sv", 300)[0].round(1)
    gappy = y.mask((y.index > 100) & (y.index < 130))
    base, scaled = (tv.SV(mean="zero").sample(data, 50, 50, 1, seed=3) for data in (gappy, 1e4 * gappy.dropna()))
    close(scaled.params - [2 * np.log(1e4), 0, 0], base.params, 1e-6)
    close(scaled.smoothed_variance / 1e8, base.smoothed_variance.dropna(), 1e-6)
    mixed = tv.SV(mean="zero").sample(pd.DataFrame({"a": gappy, "flat": 0.0, "short": y[:5]}), 50, 50, 1, seed=3)
    close(mixed.params.loc["a"], base.params.iloc[0])
    assert mixed.status[1:].tolist() == ["constant", "too_short"]
    assert mixed.forecast()["variance"].notna().tolist() == [True, False, False]


@pytest.mark.slow
@short_run
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_posterior_agrees_with_the_filter_and_its_diagnostics_with_arviz():
    import arviz

    y = simulated("sv", 1000)
    posterior, fit = tv.SV().sample(y, 1200, 300, 2, seed=1, keep_paths=True), tv.SV().fit(y)
    assert ((posterior.params - fit.params).abs() < posterior.sd).all(axis=None)
    close(posterior.forecast(5)["variance"], fit.forecast(5)["variance"], 0.1)
    close(posterior.variance_paths().mean((0, 1)), posterior.smoothed_variance)
    draws = arviz.dict_to_dataset(posterior.draws(0))
    for ours, theirs, tolerance in (
        (posterior.rhat, arviz.rhat(draws, method="split"), 1e-8),
        (posterior.ess, arviz.ess(draws, method="mean"), 0.05),
    ):
        close(ours.iloc[0], [float(theirs[name]) for name in ours], tolerance)
    close(posterior.mc_errors, posterior.sd / posterior.ess**0.5, 0.5)
    close(posterior.half_life, np.log(0.5) / np.log(posterior.quantile(0.5)["phi"]), 1e-3)


def test_chains_that_disagree_are_reported():
    with pytest.warns(tv.EstimationWarning, match="chains disagree"):
        posterior = tv.SV().sample(simulated("sv", 1000), 10, 0, 1, seed=1)
    assert not posterior.converged.any()
    with pytest.raises(ValueError, match="limit"):
        tv.SV().sample(simulated("sv", 1000), 10**6, keep_paths=True)


RICHER = {"svt": tv.SV(dist="t"), "svl": tv.SV(leverage=True), "svtl": tv.SV(dist="t", leverage=True)}


@pytest.mark.parametrize("key", ["sv", *RICHER])
def test_the_filter_and_its_optimum_are_close_to_those_of_an_exact_one(key):
    (entry, table), model = more_models(key), RICHER.get(key, tv.SV())
    p = pd.Series(entry["params"]).rename({"mu": "log_var"})
    fit, sd = model.fit(table["return"]), pd.Series(entry["posterior"]["sd"]).rename({"mu": "log_var"})
    for result in (fit, model.fix(table["return"], p)):
        close(result.loglik, entry["loglik"], atol=0.0012 * len(table))
    assert ((fit.params.iloc[0] - p).abs() < sd / 5).all()


def test_t_errors_and_leverage_are_simulated_as_defined_and_recovered():
    model, p = RICHER["svtl"], {"log_var": 0.2, "phi": 0.9, "sigma": 0.35, "nu": 7.0, "rho": -0.6}
    y, h = (model.simulate(p, 4000, 20, 0, what=what).to_numpy() for what in ("returns", "variance"))
    z, x = y / np.sqrt(h), np.log(h) - 0.2
    assert stats.kstest(z.ravel(), stats.t(7, scale=np.sqrt(5 / 7)).cdf).pvalue > 0.001
    root_tau = stats.invgamma(3.5, scale=2.5).expect(np.sqrt)
    close(np.mean(z[:-1] * (x[1:] - 0.9 * x[:-1]) / 0.35), -0.6 * root_tau, 0.02)
    fit = model.fit(y)
    assert ((fit.params.mean() - pd.Series(p)).abs() < fit.params.std()).all()
    close(fit.simulate(3, 20_000, 0, what="variance")[0].mean(axis=1), fit.forecast(3)["variance"][:3], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("key", RICHER)
def test_posterior_means_with_t_errors_and_leverage(key):
    entry, table = more_models(key)
    found = RICHER[key].sample(table["return"], 1500, 500, 2, seed=1, prior=tv.Prior(log_var=(0.0, 100.0))).params
    mean, sd = (pd.Series(entry["posterior"][name]).rename({"mu": "log_var"}) for name in ("mean", "sd"))
    assert ((found.iloc[0] - mean).abs() < sd / 3).all()


def richer_geweke_p_values(key, **how):
    """As `geweke_p_values`, with data from the true model and not from the normal mixture."""
    rng, lanes, steps = np.random.default_rng(0), 6000, 8
    prior = dataclasses.replace(GEWEKE_PRIOR, nu_rate=0.2, rho=(0.7, 2.0))
    c = {"log_var": rng.normal(0.5, 1, lanes), "phi": 2 * rng.beta(6, 2, lanes) - 1}
    c |= {"sigma": np.sqrt(0.5 * rng.chisquare(1, lanes)), "shift": np.zeros(lanes), "stretch": np.ones(lanes)}
    c |= {"nu": 2 + rng.exponential(5, lanes)} if "t" in key else {}
    c |= {"rho": 2 * rng.beta(0.7, 2, lanes) - 1} if "l" in key else {}
    x = [rng.standard_normal(lanes) * c["sigma"] / np.sqrt(1 - c["phi"] ** 2)]
    for _ in range(steps - 1):
        x.append(c["phi"] * x[-1] + c["sigma"] * rng.standard_normal(lanes))
    path = {"x": np.array(x)} | (
        {"precision": rng.gamma(c["nu"] / 2, 2 / (c["nu"] - 2), (steps, lanes))} if "t" in key else {}
    )
    c, path = (Values({name: torch.tensor(value)[..., None] for name, value in part.items()}) for part in (c, path))
    c["transition"] = torch.ones(lanes, 1, 1, dtype=torch.float64)
    chains = Chains(c, path, torch.zeros(lanes, 2), seed_states(0, [(lane,) for lane in range(lanes)], path.x.device))

    def features(chains):
        c, log_h, precision = chains.c, chains.log_h(), chains.path.get("precision", torch.ones(1, lanes, 1))
        joint = [
            (log_h[4] - log_h[3])[:, None] / c.sigma,
            precision[0],
            precision[0].log() * c.get("nu", c.sigma).sqrt(),
        ]
        return torch.cat([c.log_var, c.phi, c.sigma, c.get("nu", c.phi), c.get("rho", c.phi), *joint], -1).T

    before, terms = features(chains), prior.terms(torch.zeros(lanes, dtype=torch.float64))
    for _ in range(40):
        c, log_h = chains.c, chains.log_h()[..., None]
        x, rho = log_h - c.log_var, c.get("rho", 0 * c.phi) * (torch.arange(steps) < steps - 1)[:, None, None]
        noise = torch.tensor(rng.standard_normal((steps, lanes, 1)))
        shock = rho * (x.roll(-1, 0) - c.phi * x) / c.sigma + (1 - rho**2).sqrt() * noise
        z = log_h + (shock**2 / chains.path.get("precision", 1.0)).log()
        chains = sweep(chains, z, Windows.whole(steps, lanes, z.device), terms, "compiled", shock.sign(), **how)
    after = features(chains)
    assert (after[:5] != before[:5]).float().mean(1).min() > 0.9
    return [stats.ks_2samp(old, new).pvalue for old, new in zip(before, after, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("key", RICHER)
def test_geweke_with_t_errors_and_leverage(key):
    assert np.min(richer_geweke_p_values(key)) > 0.001


@pytest.mark.slow
def test_the_correction_under_leverage_mends_even_a_wrong_mixture(monkeypatch):
    monkeypatch.setattr(leverage_draws, "MIXTURE_MEANS", tuple(mean + 0.1 for mean in latent_draws.MIXTURE_MEANS))
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())
    assert np.min(richer_geweke_p_values("svl")) > 0.001
    assert np.min(richer_geweke_p_values("svl", exact=False)) < 1e-5


@short_run
def test_a_richer_posterior_is_saved_and_its_limits_are_stated(tmp_path):
    y = simulated("sv", 200)
    posterior = RICHER["svtl"].sample(y, 10, 10, 1, seed=0)
    posterior.save(tmp_path)
    pd.testing.assert_frame_equal(tv.load(tmp_path).forecast(2), posterior.forecast(2))
    assert tv.SV(2, dist="t").sample(y, 10, 10, 1, seed=0).params.notna().all(axis=None)
    with pytest.raises(ValueError, match="leverage with one regime only"):
        tv.SV(2, leverage=True).sample(y)
    with pytest.raises(ValueError, match="'normal', 't', not 'ged'"):
        tv.SV(dist="ged")
