"""Beta-t-EGARCH."""

import numpy as np
import pytest
from scipy import special, stats

import torchvol as tv
from tests.support import close, nudged, shared

TWO = {"mu": 0.05, "omega": 0.2, "phi_1": 0.99, "phi_2": 0.8, "kappa_1": 0.02, "kappa_2": 0.05}
TWO |= {"kappa_star": 0.03, "nu": 5.0}


@pytest.mark.hard
def test_it_has_the_estimates_of_betategarch_on_the_dem_gbp_returns():
    fit = tv.BetaTEGARCH(leverage=False, mean="zero").fit(nudged(shared("dem_gbp_returns.csv").iloc[:, 0]))
    close(fit.params.iloc[0], [-1.15034, 0.968006, 0.086587, 4.53195], 2e-5)
    close(fit.loglik, -992.10981, atol=1e-5)


def test_two_components_match_a_plain_loop(stocks):
    p = TWO
    slow = fast = loglik = 0.0
    for e in stocks["KO"] - p["mu"]:
        scale = np.exp(p["omega"] + slow + fast)
        loglik += stats.t.logpdf(e, p["nu"], scale=scale)
        u = (p["nu"] + 1) * e**2 / (p["nu"] * scale**2 + e**2) - 1
        slow = p["phi_1"] * slow + p["kappa_1"] * u
        fast = p["phi_2"] * fast + p["kappa_2"] * u + p["kappa_star"] * np.sign(-e) * (u + 1)
    fit = tv.BetaTEGARCH(2).fix(stocks["KO"], p)
    close(fit.loglik, loglik)
    close(fit.forecast()["variance"], np.exp(2 * (p["omega"] + slow + fast)) * p["nu"] / (p["nu"] - 2))
    close(fit.forecast(15)["variance"], fit.simulate(15, 40_000, 0, what="variance").mean(axis=1), 0.01)


@pytest.mark.parametrize("nu", [2.2, 6.0, 300.0])
def test_the_second_steps_variance_is_kummers_function(stocks, nu):
    p = {"mu": 0, "omega": 0.1, "phi": 0.9, "kappa": 0.08, "kappa_star": 0.04, "nu": nu}
    first, second = tv.BetaTEGARCH().fix(stocks["KO"], p).forecast(2)["variance"]
    level = np.exp(0.2) * nu / (nu - 2)
    factor = np.mean([special.hyp1f1(0.5, (nu + 1) / 2, 2 * slope * (nu + 1)) for slope in (0.12, 0.04)])
    close(second, level * (first / level) ** 0.9 * np.exp(-0.16) * factor, 1e-6)


@pytest.mark.slow
def test_it_takes_the_familys_means_and_only_t_errors(stocks):
    fit = tv.BetaTEGARCH(ar=1, ma=1, in_mean="vol").fit(stocks["AAPL"])
    assert list(fit.params)[:4] == ["mu", "ar1", "ma1", "premium"]
    assert fit.forecast(3)["variance"].notna().all()
    with pytest.raises(ValueError, match="dist of BetaTEGARCH"):
        tv.BetaTEGARCH(dist="normal")


def test_a_fit_without_leverage_is_loaded_without(stocks, tmp_path):
    tv.BetaTEGARCH(leverage=False).fit(stocks["KO"]).save(tmp_path)
    assert tv.load(tmp_path).model == tv.BetaTEGARCH(leverage=False)
