"""The parametric bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchvol as tv
from tests.gpu.test_jobs import assert_same_on_both
from tests.support import TYPICAL, close, fitted, make, nudged, shared, simulated, slow_if_a_variation
from torchvol.cli import main


def test_where_the_statistic_is_chi_square_the_p_values_agree():
    returns = nudged(pd.DataFrame(np.random.default_rng(0).normal(0.06, 1, (300, 4))))
    returns.iloc[:100, 0] = np.nan
    fits = tv.Constant(mean="zero").fit(returns), tv.Constant().fit(returns)
    found = tv.likelihood_ratio(*fits, bootstrap=1999, seed=1)
    close(found["p_value"], stats.chi2.sf(found["statistic"], 1), atol=0.04)
    assert found[["draws", "failed"]].eq([1999, 0]).all(axis=None)
    assert found.equals(tv.likelihood_ratio(*fits, bootstrap=1999, seed=1))
    assert not found.equals(tv.likelihood_ratio(*fits, bootstrap=1999, seed=2))


def test_the_draws_of_a_mean_and_a_variance_have_their_textbook_laws(stocks, monkeypatch):
    monkeypatch.setattr("torchvol.evaluation.bootstrap._CELLS_AT_ONCE", 200 * 300)
    with pytest.warns(tv.EstimationWarning, match="empty"):
        fit = tv.Constant().fit(stocks[["KO", "AMD"]].iloc[-200:].assign(empty=np.nan))
    draws = fit.bootstrap(1000).params
    assert draws.loc["empty"].isna().all(axis=None)
    for name in ("KO", "AMD"):
        mu, omega = fit.params.loc[name]
        assert stats.kstest(draws.loc[name, "mu"], stats.norm(mu, (omega / 200) ** 0.5).cdf).pvalue > 0.001
        assert stats.kstest(200 * draws.loc[name, "omega"] / omega, stats.chi2(199).cdf).pvalue > 0.001
    assert abs(draws.loc["KO", "mu"].corr(draws.loc["AMD", "mu"])) < 0.15


def test_each_draws_parameters_run_over_the_observed_data(stocks, tmp_path):
    returns = stocks[["KO", "JPM"]].iloc[-500:]
    tv.GARCH().fit(returns).bootstrap(5).save(tmp_path)
    draws = tv.load(tmp_path)
    forecast = draws.forecast(2).query("series == 'JPM' and draw == 3")
    close(forecast["variance"], tv.GARCH().fix(returns["JPM"], draws.params.loc["JPM", 3]).forecast(2)["variance"])


def test_draws_that_fail_are_counted_and_left_out(stocks):
    with pytest.warns(tv.EstimationWarning):
        fit = tv.GARCH().fit(stocks["KO"].iloc[-300:], max_iterations=1)
    fit._fitted.estimates.status.zero_()
    with pytest.warns(tv.EstimationWarning, match=r"of the 20 draws could not be refitted.*KO \(\d+\)"):
        draws = fit.bootstrap(20)
    assert draws.params.isna().all(axis=1).equals(~draws.converged)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize(
    "name", slow_if_a_variation(["figarch", "realized-garch", "log-har", "markov", "sv", "ckls", "vasicek"])
)
def test_every_familys_draws_spread_as_its_standard_errors_say(name):
    data = simulated(name, 300 if name == "vasicek" else 2000)
    model = make(name)
    realized = model.simulate(TYPICAL[name], 2000, 1, 0, what="realized") if model._needs.realized else None
    fit = model.fit(data) if realized is None else model.fit(data, realized=realized)
    draws = fit.bootstrap(60).params
    # FIGARCH's likelihood has a second optimum, which its standard errors know nothing of.
    assert 0.6 < (draws.std() / fit.std_errors().iloc[0]).median() < (4 if name == "figarch" else 1.6)
    assert ((draws.median() - fit.params.iloc[0]).abs() < 1.5 * draws.std()).all()


@pytest.mark.slow
def test_regressors_and_lags_stay_as_they_were_observed(stocks):
    fit = tv.GARCH(ar=1).fit(stocks["KO"], x=stocks["PEP"])
    close(fit.bootstrap(60).params["PEP"].mean(), fit.params["PEP"], 0.02)


@pytest.mark.slow
def test_it_finds_two_regimes_in_the_dax():
    returns = tv.log_returns(shared("dax_daily_1987_1992.csv"))
    found = tv.likelihood_ratio(tv.Constant().fit(returns), tv.MarkovSwitching().fit(returns), bootstrap=99)
    assert found["p_value"].item() < 0.011


def test_it_refuses_what_it_cannot_simulate(stocks):
    returns = stocks.iloc[-300:, :4]
    with pytest.raises(TypeError, match="joint law"):
        tv.Pooled().fit(returns).bootstrap(9)
    with pytest.raises(ValueError, match="given and not estimated"):
        tv.GARCH().fix(returns, TYPICAL["garch"]).bootstrap(9)
    with pytest.raises(ValueError, match="draws"):
        tv.GARCH().fit(returns).bootstrap(0)


@pytest.mark.slow
def test_on_the_stand_in_for_a_gpu():
    def job(device):
        small, large = (
            fitted(model, simulated("garch", 300, 2), device=device) for model in (tv.Constant(), tv.GARCH())
        )
        regimes = tv.MarkovSwitching().fix(simulated("markov", 50), TYPICAL["markov"], device=device)
        tables = [large.bootstrap(4).params, large.news_impact(), large.diagnostics()]
        return [tv.likelihood_ratio(small, large, bootstrap=9), *tables, regimes.simulate(5, 4, 0, what="regime")]

    assert_same_on_both(job, 1e-4)


@pytest.mark.slow
def test_on_the_command_line(tmp_path, capsys):
    data = ["example:stocks", "--column", "KO", "--from", "2020-01-01", "-m", "constant", "-m", "garch"]
    asked = ["--test-against", "constant", "--bootstrap", "19", "--intervals", "19", "--errors", "opg"]
    assert main(["fit", *data, *asked, "--out", str(tmp_path)]) == 0
    assert "90% bootstrap intervals of garch" in capsys.readouterr().out
    first = (tmp_path / "report.html").read_text("utf-8")
    assert "parametric bootstrap" in first
    assert "outer-product" in (tmp_path / "tables" / "estimates.tex").read_text("utf-8")
    assert main(["report", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_text("utf-8") == first


def test_far_too_many_draws_are_refused_before_any_memory_is_taken(stocks):
    with pytest.raises(ValueError, match="draws"):
        tv.Constant().fit(stocks["KO"][-100:]).bootstrap(10**15)
