"""Published results, and those of a separate implementation."""

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close, independent, published, shared

ENTRIES = [
    *(f"dax_{name}" for name in ("arch", "garch", "garch_t", "egarch", "markov")),
    *(f"nikkei_{name}" for name in ("gray", "klaassen", "haas")),
    *(f"tbill_{name}" for name in ("markov", "grs", "grs_level", "level_garch", "level_egarch")),
    *(f"yields_{family}{factors}" for family in ("vasicek", "cir") for factors in (1, 2, 3)),
]
LIKE_R = {"kind": "haas", "mean": "zero", "startup": "unconditional"}


@pytest.mark.slow
@pytest.mark.parametrize("key", ENTRIES)
@pytest.mark.filterwarnings("ignore:.*A regime lasts under two rows")
def test_independent_likelihoods_and_optima(key):
    model, data, params, loglik = independent(key)
    close(model.fix(data, params).loglik, loglik, 0, 1e-5)
    fit = model.fit(data)
    assert fit.converged.all()
    assert fit.loglik.iloc[0] > loglik - 0.05
    if fit.loglik.iloc[0] < loglik + 0.05:
        close(fit.params.iloc[0][list(params)], list(params.values()), 0.02, 2e-3)


def test_laurents_aparch_benchmark():
    entry, fit = published("laurent_aparch11"), tv.APARCH().fit(shared("nikkei_returns_1984_2000.csv"))
    close(fit.params.iloc[0], [entry["params"][name] for name in fit.params], 0.01)


def test_r_msgarch_on_the_smi():
    entry, data = published("msgarch_smi_garch_normal"), shared("smi_returns.csv")
    theirs, at = entry["params"], entry["at_obs_2000"]
    params = {
        f"{ours}_{k}": theirs[f"{name}_{k}"]
        for ours, name in (("omega", "alpha0"), ("alpha", "alpha1"), ("beta", "beta"))
        for k in (1, 2)
    }
    fit = tv.MSGARCH(**LIKE_R).fix(data, params | {"p_12": 1 - theirs["P_1_1"], "p_21": theirs["P_2_1"]})
    close([fit.loglik, fit.aic, fit.bic], [[entry["loglik_from_aic"]], [entry["aic"]], [entry["bic"]]], 0, 1e-8)
    for kind in ("predicted", "filtered", "smoothed"):
        close(fit.probabilities(kind).iloc[1999], at[kind])
    assert fit.most_likely_path().iloc[1999, 0] == at["viterbi"]
    close(fit.variance.iloc[1999] ** 0.5, at["volatility"])
    close(fit.forecast()["variance"] ** 0.5, entry["one_step_ahead"]["volatility"])
    close(fit.forecast(1, [entry["one_step_ahead"]["cdf_at_1"]]).filter(like="var_"), 1.0)


@pytest.mark.parametrize(
    ("key", "file", "options"),
    [
        ("msgarch_jss_smi_gjr_t", "smi_returns.csv", {"asymmetric": True, "dist": "t"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*A regime lasts under two rows")
def test_r_msgarchs_optima_are_reached(key, file, options):
    assert tv.MSGARCH(**LIKE_R, **options).fit(shared(file)["return"]).loglik.iloc[0] > published(key)["loglik"] - 1e-3


@pytest.mark.filterwarnings("ignore:.*A regime lasts under two rows")
def test_statas_switching_regressions():
    entries = published("stata_mswitch")
    rates = shared("ms_fedfunds_quarterly.csv").iloc[3:]
    with pytest.warns(tv.DataWarning, match="look like prices"):
        taylor = tv.MarkovSwitching(ar=1, common_variance=True).fit(
            rates["fedfunds"], x=rates[["ogap", "inf"]].fillna(0)
        )
    assert taylor.loglik.iloc[0] > entries["fedfunds_taylor"]["loglik"] - 1e-3


def test_schmitts_bic_order():
    data = independent("dax_garch")[1]
    best_first = [tv.GARCH(dist="t"), tv.MarkovSwitching(), tv.EGARCH(), tv.GARCH(), tv.ARCH(), tv.Constant()]
    assert pd.Series([model.fit(data).bic.iloc[0] for model in best_first]).is_monotonic_increasing


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize(
    "model", [tv.MarkovSwitching(), tv.MSGARCH("gray"), tv.MSGARCH(dist="t"), tv.MSGARCH("haas", dist="t")], ids=repr
)
def test_holidays_stored_as_zeros_make_no_spike(model):
    data = 100 * shared("bmw_siemens_daily_returns.csv").loc["1987":"1992"]
    fit = model.fit(data)
    assert fit.converged.all()
    assert (fit._fitted.filtered.variances.amin((0, 2)).numpy() > 1e-3 * data.var()).all()


def test_452_stocks_with_unadjusted_splits():
    with pytest.warns(tv.DataWarning, match=r"split: MMM at 188"):
        returns = tv.log_returns(shared("sp500_452_stocks_close_2003_2007.csv"))
    with pytest.warns(tv.DataWarning, match="split"):
        fit = tv.GARCH(dist="t").fit(returns)
    assert fit.converged.all()
    assert np.isfinite(fit.variance).all(axis=None)
