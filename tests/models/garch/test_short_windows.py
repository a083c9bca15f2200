"""EGARCH and APARCH on windows of a year, where their likelihoods misbehave."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close, nudged

pytestmark = [pytest.mark.hard, pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")]


@pytest.fixture(scope="module")
def years(stocks):
    return pd.DataFrame(stocks.to_numpy().T.reshape(-1, 250).T)


def lyapunov(fit):
    """The mean of ln |∂ ln h_(t+1) / ∂ ln h_t|, which is negative where the filter forgets its start."""
    z, p = fit.standardized_residuals, fit.params
    return np.log((p["beta"] - (p["alpha"] * z.abs() + p["gamma"] * z) / 2).abs()).mean()


@pytest.mark.parametrize("model", [tv.EGARCH(), tv.EGARCH(dist="t"), tv.APARCH(), tv.APARCH(dist="t")], ids=repr)
def test_every_year_has_a_usable_fit(model, years):
    fit = model.fit(years)
    assert fit.converged.all()
    assert fit.forecast()["variance"].notna().mean() > 0.98


def test_the_search_stays_where_the_filter_forgets(years):
    class Rewritten(tv.EGARCH):
        def recursion(self, e, h, p):
            z = e / (h / 2).exp()
            return p.omega + p.alpha * (z.abs() - (2 / np.pi) ** 0.5) + p.gamma * z + p.beta * h

    kept, free, own = (model.fit(years) for model in (tv.EGARCH(), tv.EGARCH(invertible=False), Rewritten()))
    assert lyapunov(kept).max() < 1e-3 < lyapunov(free).max()
    at_edge = kept.reasons.str.contains("forgets its start")
    assert at_edge.any()
    assert (kept.status[at_edge] == "boundary").all()
    sound = free.converged & (lyapunov(free) < -0.02)
    assert (kept.loglik > free.loglik - 1e-6)[sound].mean() > 0.97
    assert ((own.loglik - kept.loglik).abs() < 1e-3).mean() > 0.95


def test_a_sound_optimum_with_a_negative_alpha_is_found():
    truth = {"mu": 0.0, "omega": 0.0, "alpha": -0.12, "gamma": -0.05, "beta": 0.6}
    data = nudged(tv.EGARCH().simulate(truth, 5000, 3, seed=0))
    fit = tv.EGARCH().fit(data)
    assert (fit.status == "converged").all()
    close(fit.params["alpha"], -0.12, atol=0.06)
    free = tv.EGARCH(invertible=False).fit(data)
    sound = lyapunov(free) < -0.02
    assert sound.any()
    close(fit.params[sound], free.params[sound], 1e-4, 1e-6)


def test_the_level_egarch_is_kept_invertible_too(yields):
    windows = pd.DataFrame({first: yields[1.0].to_numpy()[first : first + 60] for first in range(0, 190, 5)})
    fit = tv.LevelGARCH("egarch").fit(nudged(windows))
    assert fit.converged.all()
    assert lyapunov(fit).max() < 5e-3 < lyapunov(tv.LevelGARCH("egarch", invertible=False).fit(windows)).max()


def test_a_variance_that_collapses_between_refits_is_withheld():
    import arch.data.sp500

    y = nudged(tv.log_returns(arch.data.sp500.load()["Adj Close"])).loc["2017-01-03":"2018-01-12"]
    fit = tv.EGARCH().fit(y[:250])
    assert fit.params["alpha"].iloc[0] < 0
    with pytest.warns(tv.EstimationWarning, match="absurd"):
        assert fit.update(y[250:]).forecast()["variance"].isna().all()
