import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchvol as tv
from tests.models.dcc import plain
from tests.support import close

WEIGHTS = pd.DataFrame({"long": [0.5, 0.3, 0.2], "hedged": [1.0, np.nan, -0.8]}, ["s0", "s1", "s2"])
quiet = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture(scope="module")
def fit():
    return tv.DCC(dist="t").hold(a=0.15, b=0.75, nu=8).fit(plain.panel(300, 3, nu=6))


def is_positive_definite(matrix):
    return np.linalg.eigvalsh(matrix).min() > 0 and np.array_equal(matrix, matrix.T)


def test_one_step_follows_from_the_covariance_matrix(fit):
    margins, w = fit.margins.forecast(), WEIGHTS.fillna(0).to_numpy()
    covariance = fit.correlation().to_numpy() * np.sqrt(np.outer(margins["variance"], margins["variance"]))
    close(fit.covariance_matrix(), covariance)
    found = fit.forecast(1, [0.01], weights=WEIGHTS.iloc[::-1])
    assert found["series"].tolist() == ["long", "hedged"]
    assert found.columns.equals(fit.margins.forecast(1, [0.01]).columns)
    for row, its in zip(found.itertuples(index=False), w.T, strict=True):
        law = stats.t(8, margins["mean"] @ its, np.sqrt(its @ covariance @ its * 6 / 8))
        close(row[3:], [law.mean(), law.var(), law.ppf(0.01), law.expect(ub=law.ppf(0.01), conditional=True)], 1e-7)
    date = fit.margins.variance.index[200]
    close(np.diag(fit.covariance_matrix(date)), fit.margins.variance.loc[date])


def test_contributions_are_weights_times_slopes(fit):
    w, parts = WEIGHTS["long"], fit.risk_contributions(WEIGHTS["long"], [0.05])
    nudged = fit.forecast(
        1, [0.05], weights=pd.concat([w, *(w * (1 + 1e-7 * row) for row in np.eye(3))], axis=1, keys=range(4))
    )
    risks = nudged.assign(volatility=np.sqrt(nudged["variance"]))[["volatility", "var_0.05", "es_0.05"]]
    close(parts[risks.columns], (risks[1:] - risks.iloc[0]) / 1e-7, 1e-5)
    close(parts[risks.columns].sum(), risks.iloc[0])
    close(fit.risk_contributions(WEIGHTS)["share"].groupby("portfolio").sum(), 1)


def test_scenarios_have_the_law_of_a_plain_simulation(fit):
    rng, paths, z = np.random.default_rng(0), 60_000, fit.margins.standardized_residuals.to_numpy()
    target, (mu, omega, alpha, beta) = z.T @ z / len(z), fit.margins.params.to_numpy().T
    q, h, theirs = (
        np.tile(plain.q_path(z, 0.15, 0.75)[-1], (paths, 1, 1)),
        fit.margins.forecast()["variance"].to_numpy(),
        [],
    )
    for _ in range(4):
        z = (np.linalg.cholesky(q) @ rng.standard_normal((paths, 3, 1)))[..., 0] / np.sqrt(np.einsum("pii->pi", q))
        z *= np.sqrt(6 / rng.chisquare(8, (paths, 1)))
        theirs.append(mu + np.sqrt(h) * z)
        q, h = 0.1 * target + 0.15 * z[:, :, None] * z[:, None] + 0.75 * q, omega + (alpha * z**2 + beta) * h
    theirs, ours = np.array(theirs), fit.simulate(4, paths, 1).to_numpy().reshape(4, 3, paths).swapaxes(1, 2)
    # The product of two days' co-movements shows whether a path's own shocks move its correlations.
    memory = [np.corrcoef(*np.sign(x[2:, :, 0] * x[2:, :, 1]) * np.abs(x[2:, :, 0]))[0, 1] for x in (ours, theirs)]
    assert abs(memory[0] - memory[1]) < 0.02 < memory[1]
    sums = theirs @ WEIGHTS.fillna(0).to_numpy()
    found = fit.forecast(4, [0.05], weights=WEIGHTS, paths=paths).query("horizon == 4")
    close(found["var_0.05"], np.quantile(sums.sum(0), 0.05, 0), 0.03)
    close(found["variance"], sums[-1].var(0), 0.05)
    close(fit.simulate(4, paths, 1, weights=WEIGHTS)["long"], ours @ WEIGHTS["long"].to_numpy(), atol=1e-12)
    close(fit.simulate(2, 5, 1, what="variance").loc[1, "s1"], fit.margins.forecast()["variance"][1])


def test_empirical_shocks_of_a_constant_model_are_the_history_itself():
    data = plain.panel(300, 3, nu=4)
    found = tv.CCC(tv.Constant()).fit(data).forecast(2, [0.05], weights=WEIGHTS["long"], shocks="empirical")
    history = np.sort(data @ WEIGHTS["long"])
    close(found.iloc[0, -2:], [history[14], history[:15].mean()], 1e-6)
    close(found["var_0.05"][1], np.quantile(history + history[:, None], 0.05), 0.05)


def test_an_update_and_a_saved_fit_are_whole(fit, tmp_path):
    data = plain.panel(300, 3, nu=6)
    early = fit.model.fit(data[:280])
    later, z = early.update(data[280:]), early.margins.standardized_residuals.to_numpy()
    wanted = plain.q_path(later.margins.standardized_residuals.to_numpy(), 0.15, 0.75, z.T @ z / 280)[-1]
    close(later.correlation(), plain.unit(wanted))
    close(later.correlation(data.index[280]), early.correlation())
    later.save(tmp_path)
    loaded = tv.load(tmp_path)
    assert (loaded.model, loaded.status, loaded.loglik) == (later.model, later.status, later.loglik)
    pd.testing.assert_frame_equal(loaded.forecast(2, [0.01]), later.forecast(2, [0.01]))


@pytest.mark.parametrize(
    "margins", [tv.MSGARCH(regularize=True), tv.SV(), tv.FIGARCH(12), tv.GJR(ar=1), tv.HAR((1, 2), True)], ids=repr
)
@pytest.mark.slow
def test_any_model_of_returns_can_be_the_margins(margins):
    data = plain.panel(300, 3)
    given = {"realized": 0.3 + 0.7 * data**2} if margins._needs.realized else {}
    fit = tv.DCC(margins).fit(data, **given)
    found = fit.forecast(3, [0.05], weights={"s1": 1.0})
    close(found["variance"], fit.margins.forecast(3).query("series == 's1'")["variance"])
    close(fit.simulate(3, 20_000, 0, weights={"s1": 1.0}).var(axis=1), found["variance"], 0.08)
    assert np.isfinite(fit.loglik)
    assert tv.backtest(fit.model, data, 295, refit_every=3, **given).forecasts["variance"].notna().all()


@pytest.mark.hard
@quiet
def test_more_assets_than_days_give_positive_definite_forecasts():
    data = plain.panel(1500, 100, 0.02, 0.96, 8)[:80]
    fit = tv.DCC(tv.EWMA()).fit(data)
    assert fit.converged
    assert is_positive_definite(fit.correlation().to_numpy())
    assert is_positive_definite(fit.covariance_matrix(data.index[0]).to_numpy())
    assert "look safer than they are" in fit.summary()
    close(
        fit.correlation(data.index[0]).mean(axis=None), fit.margins.standardized_residuals.corr().mean(axis=None), 0.02
    )


@pytest.mark.hard
@pytest.mark.parametrize("method", ["full", "composite"])
def test_a_ragged_panel_gives_each_portfolio_a_sound_result_or_a_reason(method):
    clean = plain.panel(500, 5)
    data = clean.assign(twin=clean["s0"], flat=1.0, late=clean["s3"][300:], gone=clean["s4"][:200]).drop(
        columns=["s3", "s4"]
    )
    data.iloc[[100, 101, 499], 1] = np.nan
    with pytest.warns(tv.EstimationWarning) as said:
        fit = tv.DCC(method=method).fit(data)
    assert all(text in " ".join(str(warning.message) for warning in said) for text in ("flat", "gone", "identical"))
    assert fit.converged
    assert np.isfinite(fit.loglik)
    assert fit.reasons["late"] == ""
    assert "no return since 2016-11-29, and is forecast from there" in fit.reasons["s1"]
    assert "status constant" in fit.reasons["flat"]
    assert "no return since 2015-10-07" in fit.reasons["gone"]
    matrix = fit.covariance_matrix()
    assert matrix.columns[matrix.isna().all()].tolist() == ["flat", "gone"]
    assert is_positive_definite(matrix.dropna(how="all").dropna(axis=1).to_numpy())
    assert fit.correlation().loc["s0", "twin"] > 0.99
    close(fit.correlation().loc["s0", "late"], tv.DCC().fit(clean).correlation().loc["s0", "s3"], atol=0.1)

    weights = {"sound": {"s1": 0.5, "late": 0.5}, "bad": {"s0": 0.99, "flat": 0.01}, "stale": {"gone": 1.0}}
    for call in (
        lambda: fit.forecast(2, [0.01], weights=weights).set_index("series")["es_0.01"],
        lambda: fit.simulate(2, 3, weights=weights).iloc[1],
        lambda: fit.risk_contributions(weights)["share"],
    ):
        with pytest.warns(tv.EstimationWarning, match="portfolio bad, stale gets NaN, since .* flat, gone"):
            priced = call().notna().groupby(level=0, sort=False)
        assert priced.all().tolist() == priced.any().tolist() == [True, False, False]


@pytest.mark.hard
@quiet
def test_panels_with_nothing_to_correlate():
    one = plain.panel(300, 3)["s0"]
    twins = tv.DCC(dist="t").fit(pd.DataFrame({"one": one, "same": one}))
    close(twins.forecast()["variance"], twins.margins.forecast()["variance"][0], 1e-5)
    none = tv.DCC().fit(pd.DataFrame({"flat": 1.0, "short": one[:5]}, one.index))
    assert (none.status, none.params.isna().all(), np.isnan(none.loglik)) == ("failed", True, True)
    assert none.forecast(2, [0.01]).iloc[:, 3:].isna().all(axis=None)
    assert none.simulate(2, 2).isna().all(axis=None)
    assert "failed" in none.summary()


def test_heavy_tailed_margins_under_a_joint_normal_are_pointed_out():
    with pytest.warns(tv.EstimationWarning, match="set dist='t'"):
        tv.CCC(tv.GARCH(dist="t")).fit(plain.panel(300, 3, nu=6)).forecast(1, [0.01])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"s0": 0.5, "IBM": 0.5}, "name IBM, which the data lack"),
        (WEIGHTS.T, "a row for each asset"),
        (pd.Series([0.5, np.nan], ["s0", "s1"]), "weight of s1 must be a finite number, not nan; give 0"),
        ({"s0": "half"}, "weight of s0 must be a finite number, not 'half'"),
        (pd.Series([0.5, 0.5], ["s0", "s0"]), "asset s0 more than once"),
        ([0.5, 0.5], "a row for each of the 3 series"),
        (WEIGHTS.assign(none=0.0), "portfolio none holds nothing"),
    ],
)
def test_bad_weights_are_explained(fit, weights, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(weights=weights)
