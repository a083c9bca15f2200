"""Filtered historical simulation, and variance paths."""

import numpy as np
import pytest

import torchvol as tv
from tests.support import TYPICAL, close, fixed, more_models, names_taking, simulated, slow_if_a_variation


def test_reference_values():
    entry, y = more_models("fhs")
    fit = tv.GARCH(startup="backcast").fix(y, entry["params"])
    found = fit.forecast(10, [0.01, 0.05], shocks="empirical", paths=400_000).set_index("horizon")
    for case in entry["risk"]:
        ours = found.loc[case["horizon"], [f"var_{case['level']}", f"es_{case['level']}"]]
        close(ours, [case["var"], case["es"]], 1e-6 if case["horizon"] == 1 else 0.012)


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
def test_one_step_is_an_order_statistic_of_each_series_own_residuals():
    data = simulated("garch", 300, 2)
    fit = fixed("garch", data.assign(short=data[0][:130], empty=np.nan))
    found = fit.forecast(1, [0.07, 0.95], shocks="empirical").set_index("series")
    for name, count, upper in ((1, 21, 15), ("short", 9.1, 6.5)):
        z, row = np.sort(fit.standardized_residuals[name].dropna()), found.loc[name]
        wanted = [
            value
            for side, n in ((z, count), (z[::-1], upper))
            for value in (side[int(np.ceil(n)) - 1], np.repeat(side, 10)[: round(10 * n)].mean())
        ]
        close(row.iloc[-4:], row["mean"] + np.sqrt(row["variance"]) * np.array(wanted))
    assert found.loc["empty"].iloc[2:].isna().all()


@pytest.mark.parametrize("name", slow_if_a_variation(names_taking("returns")))
def test_paths_are_the_filter_run_on_drawn_residuals(name):
    fit = fixed(name, simulated(name, 60))
    returns, variance = (fit.simulate(3, 20, 1, shocks="empirical", what=what)[0] for what in ("returns", "variance"))
    extra = (
        {"realized": fit.simulate(3, 20, 1, shocks="empirical", what="realized")[0]}
        if "real" in name or "har" in name
        else {}
    )
    seen = fit.standardized_residuals[0].dropna().to_numpy()
    for path in range(3):
        later = fit.update(returns[path].to_numpy(), **{key: table[path].to_numpy() for key, table in extra.items()})
        close(later.variance[0].iloc[-3:], variance[path])
        assert all(np.isclose(z, seen, 1e-9).any() for z in later.standardized_residuals[0].iloc[-3:])


def test_sv_gives_the_variance_that_each_return_was_drawn_with():
    returns, variance = (tv.SV().simulate(TYPICAL["sv"], 5, 20_000, 1, what=what) for what in ("returns", "variance"))
    z = (returns / np.sqrt(variance)).stack()
    close([z.var(), z.kurt()], [1, 0], atol=0.04)
    with pytest.raises(ValueError, match="what must be one of 'returns', 'variance', not 'realized'"):
        tv.SV().simulate(TYPICAL["sv"], 5, what="realized")


@pytest.mark.parametrize("model", [tv.GARCH(), tv.FIGARCH(50)], ids=repr)
def test_a_backtest_draws_from_the_residuals_up_to_each_origin(model):
    y, how = simulated("garch", 412)[0], {"horizon": 2, "levels": [0.05], "shocks": "empirical", "paths": 1000}
    result = tv.backtest(model, y, 400, refit_every=6, **how)
    params = result.fits[model.param_names].iloc[1]
    wanted = model.fix(y[6:406], params).update(y[406:409]).forecast(**how)
    columns = ["variance", "var_0.05", "es_0.05"]
    close(result.forecasts.query("origin == 408")[columns], wanted[columns], 1e-9)
    assert result.options["shocks"] == "empirical"


@pytest.mark.filterwarnings("error::torchvol.EstimationWarning")
def test_a_level_beyond_the_sample_or_the_paths_gets_a_warning():
    returns = simulated("garch", 110, 2)
    fit = tv.GARCH().fit(returns[:100])
    fit.forecast(2, [0.01], shocks="empirical", paths=100)
    for call in (
        lambda: fit.forecast(1, [0.001], shocks="empirical"),
        lambda: fit.forecast(2, [0.001], paths=500),
        lambda: tv.backtest(tv.GARCH(), returns, 100, levels=[0.001], shocks="empirical"),
        lambda: tv.CCC().fit(returns).forecast(1, [0.001], shocks="empirical"),
    ):
        with pytest.warns(tv.EstimationWarning, match="can't show the level 0.001"):
            call()
