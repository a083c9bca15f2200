"""The search in float32, its finish in float64, and the ranking of what it finds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.support import TYPICAL, close, nudged, simulated
from torchvol.fitting import search
from torchvol.fitting.binding import bind
from torchvol.fitting.candidates import Candidates
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.multistart import MultiStart, OptimizerOptions, WarmStarts
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Solution

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture
def redone(monkeypatch):
    """The numbers of the windows that were searched again in float64."""
    numbers = []
    search_once = search._search

    def recorded(multistart, windows, anchor):
        if not multistart.in_float32:
            numbers.extend(windows.tolist())
        return search_once(multistart, windows, anchor)

    monkeypatch.setattr(search, "_search", recorded)
    return numbers


def all_in_float64(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Descent, "can_use_float32", False)
        return fit()


def with_a_crash():
    y = simulated("garch", 1000)[0].to_numpy().copy()
    y[600] = -50 * y.std()
    return y


def very_long():
    return simulated("garch", 100_000)[0].to_numpy()


def near_a_unit_root():
    params = {"mu": 0.0, "omega": 1e-6, "alpha": 0.002, "beta": 0.997999}
    return nudged(tv.GARCH().simulate(params, 5000, seed=3)[0].to_numpy())


# Each with whether float32 must fail on it.
HARD = {
    "tiny variances": (lambda: 1e-25 * simulated("garch", 1000)[0].to_numpy(), True),
    "huge variances": (lambda: 1e25 * simulated("garch", 1000)[0].to_numpy(), True),
    "a mean that drowns the shocks": (lambda: 1e5 + simulated("garch", 1000)[0].to_numpy(), True),
    "100,000 rows": (very_long, True),
    "a 50-sigma day": (with_a_crash, False),
    "persistence near 1": (near_a_unit_root, False),
}


@pytest.mark.hard
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("case", HARD)
def test_a_search_that_goes_astray_in_float32_is_redone_in_float64(case, redone, monkeypatch):
    make_series, must_fail = HARD[case]
    data = pd.concat([pd.Series(make_series()), simulated("garch", 1000, seed=1)[0]], axis=1, keys=["hard", "plain"])
    fit = tv.GARCH().fit(data)
    assert 1 not in redone
    assert 0 in redone or not must_fail
    wanted = all_in_float64(lambda: tv.GARCH().fit(data), monkeypatch)
    assert fit.converged.all()
    assert fit.status.equals(wanted.status)
    close(fit.loglik, wanted.loglik, 0, 1e-5)


@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("make_series", [with_a_crash, near_a_unit_root])
@pytest.mark.parametrize("fault", ["stops early", "is off in value"])
def test_any_error_of_float32_is_caught(make_series, fault, redone, monkeypatch):
    """Float32 copes with these two, so here it is made to fail on them."""
    wanted = all_in_float64(lambda: tv.GARCH().fit(make_series()), monkeypatch)
    redone.clear()
    multistart = MultiStart.multistart

    def faulty(self, windows, known=None):
        if self.in_float32 and fault == "stops early":
            self.descent = replace(self.descent, tolerance=1e4, first_tolerance=0.0)
        candidates = multistart(self, windows, known)
        if self.in_float32 and fault == "is off in value":
            candidates.winners.value.sub_(0.05)
        return candidates

    monkeypatch.setattr(MultiStart, "multistart", faulty)
    close(tv.GARCH().fit(make_series()).loglik, wanted.loglik, 0, 1e-5)
    assert redone == [0]


def test_a_backtest_that_float32_cannot_hold_equals_one_in_ordinary_units(redone):
    data = simulated("garch", 330, 2)
    tiny = tv.backtest(tv.GARCH(), 1e-25 * data, 300)
    assert len(redone) == 60
    close(1e50 * tiny.forecasts["variance"], tv.backtest(tv.GARCH(), data, 300).forecasts["variance"], 2e-3)
    assert len(redone) == 60


@pytest.mark.parametrize("model", [tv.GARCH(dist="t"), tv.EGARCH(), tv.MarkovSwitching()])
def test_a_series_gets_the_same_estimates_alone_and_in_any_batch(model, stocks):
    data = stocks.iloc[-560:, :7]
    together = tv.backtest(model, data, 500).fits.set_index("series")
    fit = model.fit(data)
    for name in data.columns[[0, 3]]:
        close(tv.backtest(model, data[name], 500).fits[model.param_names], together.loc[name, model.param_names], 1e-9)
        close(model.fit(data[name]).params.iloc[0], fit.params.loc[name], 1e-9)


def test_a_rolling_window_ends_within_a_hundredth_of_a_standard_error(stocks):
    model = tv.GARCH(dist="t")
    y = stocks["JPM"].to_numpy()[-1100:]
    rolling = tv.backtest(model, y, 1000).fits["loglik"].to_numpy()
    gaps = model.fit(np.lib.stride_tricks.sliding_window_view(y, 1000)[:-1].T).loglik.to_numpy() - rolling
    assert np.median(gaps) < 1e-7
    assert gaps.max() < 0.01**2 / 2


def test_a_users_model_is_searched_in_float32_too(redone):
    class Own(tv.GARCH):
        def recursion(self, e, h, p):
            return p.omega + p.alpha * e.abs() ** 2 + p.beta * h

    data = tv.GARCH().simulate(TYPICAL["garch"], 500, 2, seed=1)
    close(Own().fit(data).params, tv.GARCH().fit(data).params, 1e-5)
    assert not redone


@pytest.mark.parametrize("backend", ["compiled", "eager"])
def test_the_ranking_equals_a_plain_sort(backend):
    rng = np.random.default_rng(0)
    # Optima lie at whole numbers, and each candidate is at one, but for rounding.
    optimum = rng.integers(6, size=(2, 30, 5)).astype(float)
    status = rng.choice([0, 1, 3], size=optimum.shape)
    candidates = Candidates.none_yet(torch.arange(30), torch.zeros(30).double(), backend)
    for values, statuses in zip(optimum, status, strict=True):
        table = torch.tensor(np.column_stack([values.ravel() + 1e-9 * rng.random(150), statuses.ravel()]))
        candidates = candidates.with_entries(Solution(table, 0), torch.arange(30).repeat_interleave(5), 5)
    rows = np.arange(300).reshape(2, 30, 5)
    for window in range(30):
        is_good = status[:, window] < 3
        values, first, counts = np.unique(optimum[:, window][is_good], return_index=True, return_counts=True)
        wanted = rows[:, window][is_good][first][values < values[0] + 2.5]
        assert candidates.rows[window][candidates.is_contending(8, 2.5)[window]].tolist() == wanted.tolist()
        assert candidates.votes[window] == counts[0]


@pytest.mark.parametrize("is_settled", [True, False])
def test_only_a_warm_start_that_is_settled_spares_the_other_starts(is_settled):
    model, panel = bind(tv.GARCH(), simulated("garch", 400), torch.device("cpu"))
    likelihood = Likelihood.of(model, panel.sample("auto"))
    multistart = MultiStart(likelihood, OptimizerOptions(), None, in_float32=False)
    problems, points = torch.arange(1), multistart.starts(3)[None]
    cut_short = replace(multistart.descent, max_iterations=1).from_points(points[:, 0], problems)
    warm = WarmStarts(problems, cut_short, torch.tensor([is_settled]))
    winner = multistart.from_starts(problems, points, warm).winners
    assert winner.converged.item() != is_settled
