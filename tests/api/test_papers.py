"""A paper's tables and tests, and the studies beside their papers."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import torchvol as tv
from tests.support import ROOT, TYPICAL, close, fixed, shared_path, simulated
from torchvol.api.paper_table import PaperTable
from torchvol.cli import main
from torchvol.cli.findings import _holds


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["KO", "JPM"]].iloc[-600:]


@pytest.fixture(scope="module")
def posterior(returns):
    with pytest.warns(tv.EstimationWarning):
        return tv.SV().sample(returns.iloc[:500], draws=10, burn=10, thin=1, seed=0)


def test_a_table_has_each_models_estimates_and_its_latex_compiles(returns, tmp_path):
    fits = {
        "garch_n & 5%": tv.GARCH().fit(returns),
        "GJR-t": tv.GJR(dist="t").fit(returns),
        "DCC": tv.DCC().fit(returns),
    }
    table = tv.table(fits, "JPM", "opg")
    gjr = fits["GJR-t"]
    wanted = gjr.params["gamma"], gjr.std_errors("opg")["gamma"], gjr.loglik, gjr.bic
    close(table["GJR-t"][["gamma", "gamma (opg s.e.)", "log-likelihood", "BIC"]], [its["JPM"] for its in wanted])
    assert table.loc["a"].notna().tolist() == [False, False, True]
    text = table.to_latex(caption="Estimates", label="tab:a")
    assert rf"$\gamma$ &  & ${gjr.params['gamma']['JPM']:.3f}$" in text
    with pytest.raises(ValueError, match="series must be one of"):
        tv.table(fits)
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "a.tex").write_text(document, "utf-8")
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_portfolio_fits_are_compared_by_their_joint_likelihoods(returns):
    fits = {"ccc": tv.CCC().fit(returns), "dcc": tv.DCC().fit(returns)}
    table = tv.compare(fits)
    assert table["parameters"].tolist() == [9, 11]
    close(
        table["bic"], [np.log(600) * count - 2 * fit.loglik for count, fit in zip((9, 11), fits.values(), strict=True)]
    )


@pytest.mark.slow
def test_a_posterior_is_compared_and_backtested_at_its_means(returns, posterior, tmp_path):
    at_means = tv.SV().fix(returns.iloc[:500], posterior.params)
    close(tv.compare({"sv": posterior})["loglik"], at_means.loglik)
    close(tv.table({"sv": posterior}, "KO").loc["phi (posterior s.d.)"], posterior.sd.loc["KO", "phi"])
    tv.backtest(posterior, returns.iloc[:-10], 500, refit_every=None, out=tmp_path)
    result = tv.load(tmp_path).update(returns)
    close(result.forecasts["variance"], at_means.update(returns).variance.iloc[500:].T.to_numpy().ravel())
    with pytest.raises(ValueError, match="would see the future"):
        tv.backtest(posterior, returns, 499)


def test_news_impact_curves_are_the_textbook_ones(returns):
    e = np.array([-3.0, 0.0, 2.0])
    p = TYPICAL["gjr"]
    level = p["omega"] / (1 - p["alpha"] - p["gamma"] / 2 - p["beta"])
    wanted = p["omega"] + (p["alpha"] + p["gamma"] * (e < 0)) * e**2 + p["beta"] * level
    close(fixed("gjr", returns).news_impact(e)["KO"], wanted)
    p = TYPICAL["egarch"]
    fit = fixed("egarch", returns)
    sd = fit.long_run_volatility["KO"]
    logs = (
        p["omega"] + p["alpha"] * (abs(e) / sd - np.sqrt(2 / np.pi)) + p["gamma"] * e / sd + p["beta"] * np.log(sd**2)
    )
    close(fit.news_impact(e)["KO"], np.exp(logs))
    assert fit.plot("news_impact", "JPM").get_suptitle() == "JPM"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["ewma", "aparch", "component", "figarch", "beta-t-egarch", "klaassen", "sv", "level-garch"]
)
def test_every_familys_news_impact_rises_with_the_shock_and_its_own_density_passes(name):
    fit = fixed(name, simulated(name, 400, 40))
    curve = fit.news_impact().iloc[:, 0]
    assert 0 < curve.iloc[50] < min(curve.iloc[0], curve.iloc[-1])
    assert (fit.diagnostics()["density_p"] < 0.05).mean() < 0.2


def test_the_sign_bias_and_density_tests_are_the_plain_ones(returns):
    fit = tv.GARCH(dist="t").fit(returns)
    z = fit.standardized_residuals["KO"].to_numpy()
    negative = z[:-1] < 0
    design = sm.add_constant(np.column_stack([negative, z[:-1] * negative, z[:-1] * ~negative]))
    nu = fit.params.loc["KO", "nu"]
    counts = np.histogram(stats.t.cdf(z * np.sqrt(nu / (nu - 2)), nu), 20, (0, 1))[0]
    wanted = 599 * sm.OLS(z[1:] ** 2, design).fit().rsquared, *stats.chisquare(counts, ddof=2)
    close(fit.diagnostics().loc["KO", ["sign_bias", "density", "density_p"]], wanted)


def test_the_small_sample_tests_are_scipys(returns):
    table = tv.describe(returns.iloc[:40])
    close(table[["skewness_z", "skewness_z_p"]].T, stats.skewtest(returns.iloc[:40]))
    close(table[["kurtosis_z", "kurtosis_z_p"]].T, stats.kurtosistest(returns.iloc[:40]))
    close(table["mean_t"], stats.ttest_1samp(returns.iloc[:40], 0).statistic)


@pytest.mark.parametrize("is_latent", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_simulated_regimes_are_the_markov_chain_behind_the_same_paths(is_latent):
    model, params = tv.MarkovSwitching(), TYPICAL["markov"]
    if is_latent:
        model = tv.SV(2)
        params = {
            "log_var_1": np.log(0.6),
            "log_var_2": np.log(4),
            "phi": 0.1,
            "sigma": 0.01,
            "p_12": 0.02,
            "p_21": 0.05,
        }
    y, regime = (model.simulate(params, 2000, 100, 0, what=what).to_numpy() for what in ("returns", "regime"))
    leaves = regime[1:] != regime[:-1]
    close([leaves[regime[:-1] == k].mean() for k in (1, 2)], [0.02, 0.05], 0.08)
    close([y[regime == k].var() for k in (1, 2)], [0.6, 4.0], 0.03)


def test_a_findings_condition_is_true_false_or_open():
    figures = pd.Series({"a": 1.0, "b against c": 2.0, "d": 3.0})
    conditions = ["a < others", "0 < a < b against c < 2.5", "b against c < others", "e < a"]
    assert [_holds(condition, figures) for condition in conditions] == [True, True, False, None]


@pytest.mark.slow
def test_schmitts_tables_11_and_13(tmp_path, capsys):
    dax = shared_path("dax_daily_1987_1992.csv")
    assert main(["run", str(ROOT / "configs" / "schmitt.toml"), "--data", str(dax), "--out", str(tmp_path)]) == 0
    result = tv.load(tmp_path)["backtest"]
    assert result.forecasts["origin"].nunique() == 49
    close(result.evaluate()["horizon_rmse"], [3.99, 4.03, 4.48, 4.00, 3.90, 4.09], atol=0.06)
    close(result.evaluate(horizon=1)["rmse"], [1.96, 1.71, 2.49, 1.97, 1.93, 2.26], atol=0.09)
    assert result.league(loss="horizon_rmse").index[0] == "egarch"
    assert "EGARCH forecasts ten days best (Table 11): Holds here." in capsys.readouterr().out
    assert "Beside the paper" in (tmp_path / "report.html").read_text("utf-8")


def test_latex_escapes_a_bare_percent_and_sets_a_variance_as_a_square():
    text = PaperTable({"HAR": {"sigma2": 0.5}}).to_latex(caption=r"S&P in %, $\alpha_1$ at 5\%")
    assert r"\caption{S\&P in \%, $\alpha_1$ at 5\%}" in text
    assert r"$\sigma^2$" in text
    assert r"$\sigma_{2}$" in PaperTable({"two": {"sigma1": 0.4, "sigma2": 0.5}}).to_latex()


def test_a_refused_test_of_an_ar_term_says_how_to_make_it(stocks):
    returns = stocks["KO"][-500:]
    full = tv.GARCH(ar=1).fit(returns)
    with pytest.raises(ValueError, match=r"hold\(ar1=0\)"):
        tv.likelihood_ratio(tv.GARCH().fit(returns), full)
    assert 0 < tv.likelihood_ratio(tv.GARCH(ar=1).hold(ar1=0).fit(returns), full)["p_value"].item() < 1


@pytest.mark.parametrize("use", [tv.table, tv.compare, lambda fits: tv.likelihood_ratio(*fits.values())])
def test_an_updated_fits_likelihood_is_not_passed_off_as_a_maximum(use, stocks, recwarn):
    returns = stocks["KO"][-900:]
    fits = {"garch": tv.GARCH().fit(returns), "gjr": tv.GJR().fit(returns)}
    use(fits)
    assert not recwarn.list
    with pytest.warns(tv.EstimationWarning, match="include those that `update` added"):
        use(fits | {"garch": tv.GARCH().fit(returns[:700]).update(returns[700:])})


def test_a_table_warns_of_likelihoods_that_are_of_different_data(stocks):
    returns = stocks["KO"][-900:]
    fits = {"garch": tv.GARCH().fit(returns), "har": tv.HAR().fit(returns, realized=returns**2 + 0.1)}
    with pytest.warns(tv.EstimationWarning, match="can't be compared"):
        tv.table(fits)
