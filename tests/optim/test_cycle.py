"""A descent in one kernel call, against the same steps driven from Python."""

import math

import numpy as np
import pytest
import torch

import torchvol as tv
from tests.support import close, simulated
from torchvol.engine import cycle
from torchvol.engine.cpu import driver
from torchvol.optim.descent import Descent
from torchvol.optim.rounds import Rounds

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture
def ragged():
    data = simulated("garch", 300, 21).copy()
    for column in data:
        data.iloc[: 7 * column, column] = np.nan
    return data


def test_the_kernel_takes_the_steps_that_python_would(ragged, monkeypatch):
    model = tv.GARCH(dist="t")
    monkeypatch.setattr(Descent, "can_use_float32", False)
    with monkeypatch.context() as patch:
        patch.setattr(cycle, "_on_host", None)
        inside = model.fit(ragged)
    monkeypatch.setattr(cycle, "fits_one_launch", lambda *_: False)
    outside = model.fit(ragged)
    assert inside.params.equals(outside.params)
    assert inside.iterations.equals(outside.iterations)


@pytest.mark.parametrize("threads", [1, 3])
def test_launches_cut_short_for_ctrl_c_change_nothing(threads, ragged, monkeypatch):
    launches, launch = [], driver.run_on_threads
    monkeypatch.setattr(driver, "run_on_threads", lambda *given: launches.append(launch(*given)))
    whole, uncut = tv.GARCH().fit(ragged), len(launches)
    monkeypatch.setattr(driver, "_WORK_FOR_A_LAUNCH", 1)
    monkeypatch.setattr(driver, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    assert tv.GARCH().fit(ragged).params.equals(whole.params)
    assert len(launches) > 5 * uncut


def test_an_interrupted_launch_leaves_the_next_fit_sound(ragged, monkeypatch):
    expected, launch, count = tv.GARCH().fit(ragged).params, driver.run_on_threads, iter(range(10**6))

    def interrupted(*given):
        launch(*given)
        if next(count) == 50:
            raise KeyboardInterrupt

    monkeypatch.setattr(driver, "_WORK_FOR_A_LAUNCH", 1)
    monkeypatch.setattr(driver, "run_on_threads", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tv.GARCH().fit(ragged)
    assert tv.GARCH().fit(ragged).params.equals(expected)


def test_a_long_window_beside_a_short_one_leaves_its_fit_alone():
    data = simulated("garch", 2400, 2).copy()
    data.iloc[:2000, 1] = np.nan
    close(tv.GARCH().fit(data).params.loc[1], tv.GARCH().fit(data[1]).params.loc[1], 1e-7)


@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize(
    ("iterations", "round_length", "last_round"), [(1, 20, math.inf), (30, 1, math.inf), (60, 4, 3)]
)
def test_no_descent_needs_more_evaluations_than_a_gpu_is_told(
    is_dense, iterations, round_length, last_round, monkeypatch
):
    def rosenbrock(point, _):
        x, y = point.unbind(-1)
        slopes = torch.stack([2 * (x - 1) - 400 * x * (y - x**2), 200 * (y - x**2)], -1)
        return (1 - x) ** 2 + 100 * (y - x**2) ** 2, slopes

    def descended():
        box = torch.tensor([[-9.0, -9.0], [9.0, 9.0]], dtype=torch.float64)
        options = {"first_tolerance": 0.01, "largest_dense": 2 * is_dense, "round_length": round_length}
        descent = Descent(rosenbrock, box, 1e-12, 1e-6, iterations, "eager", **options)
        starts = torch.linspace(-8, 8, 40, dtype=torch.float64).view(2, 20).T
        return descent.from_points(starts, torch.arange(20), last_round=last_round).table

    bounded = descended()
    monkeypatch.setattr(Rounds, "most_evaluations", lambda *_: 10**6)
    assert bounded.equal(descended())
