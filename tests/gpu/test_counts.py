"""How much a job asks of a GPU, counted on the stand-in. The counts don't depend on the machine."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchvol as tv
from tests.portfolios import plain
from tests.stand_in_device import stand_in
from tests.support import simulated
from torchvol.engine import backend, cycle, first_use
from torchvol.fitting import devices

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def counted(job):
    """The launches, other operators and waits of a second run, when the kernels have been checked."""
    for _ in range(2):
        with stand_in() as gpu:
            job()
    return np.array([len(gpu.launches), gpu.count("operators"), gpu.count("waits")])


def test_the_stand_in_refuses_what_cuda_refuses_and_counts_waits():
    with stand_in() as gpu:
        there = torch.ones(3, device="cuda")
        assert there.device.type == (2 * there)[1:].device.type == "cuda"
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3)
        with pytest.raises(TypeError, match="numpy"):
            there.numpy()
        _ = float(there.sum()), there.nonzero(), there[there > 0], there.tolist(), there.cpu()
    assert gpu.count("waits") == 5


@pytest.mark.parametrize("windows", [2_000, 40_000])
def test_a_rolling_backtest_is_a_few_wide_launches(windows):
    returns = tv.log_returns(tv.datasets.load("stocks").iloc[-1001 - windows // 20 :])
    assert (counted(lambda: tv.backtest(tv.GARCH(dist="t"), returns, 1000, device="cuda")) <= [25, 200, 10]).all()


@pytest.mark.parametrize("assets", [3, 12])
def test_a_dcc_backtest_takes_no_more_steps_for_more_windows(assets, monkeypatch):
    monkeypatch.setattr(cycle, "_on_host", None)
    data = plain.panel(700, assets)

    def job(rows):
        return lambda: tv.backtest(tv.DCC(), data[:rows], 500, refit_every=2, levels=[0.01], device="cuda")

    assert (counted(job(700)) < 2 * counted(job(520))).all()


@pytest.mark.slow
def test_a_figarch_backtest_takes_no_more_steps_for_more_windows(monkeypatch):
    monkeypatch.setattr(cycle, "_on_host", None)
    data = simulated("figarch", 340, 2).to_numpy()

    def job(copies):
        return lambda: tv.backtest(tv.FIGARCH(), np.tile(data, copies), 300, device="cuda")

    assert (counted(job(20)) < 1.2 * counted(job(1))).all()


def test_a_scan_in_a_loop_is_checked_once():
    def train():
        x = torch.ones(50, 4, dtype=torch.float64, device="cuda")
        decay = torch.full_like(x[0], 0.5).requires_grad_()
        smoothed = tv.scan(lambda carry, x, decay: (decay * carry + x, carry), 0.0, x, decay, backend="compiled")[1]
        smoothed.sum().backward()

    assert counted(train)[0] == 2


@pytest.mark.slow
def test_batches_grow_with_the_memory_that_is_free():
    returns = np.random.default_rng(0).standard_normal((2000, 1200))
    with mock.patch.object(first_use, "find_fault", return_value=None), stand_in(80 << 30) as gpu:
        tv.Constant().fix(returns, {"mu": 0.0, "omega": 1.0}, device="cuda").std_errors("hessian")
        assert min(lanes for _, lanes in gpu.launches) == 1200
        tv.SV().sample(returns, 1, 0, chains=1, seed=1, device="cuda")
        assert min(lanes for _, lanes in gpu.launches) == 1200


@pytest.mark.parametrize(
    ("lanes", "fault", "chosen"), [(100, None, "cpu"), (10_000, None, "cuda"), (10_000, "no C compiler", "cpu")]
)
def test_the_command_line_takes_a_gpu_only_if_it_works_and_the_job_is_wide(lanes, fault, chosen, monkeypatch):
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())
    monkeypatch.setattr(devices, "_runs_kernels", devices._runs_kernels.__wrapped__)
    monkeypatch.setattr(first_use, "find_fault", lambda *_: fault)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with stand_in():
        assert devices.best_device(lanes) == chosen


def test_data_on_another_kind_of_device_are_computed_on_the_cpu():
    assert devices.choose_device(torch.ones(3, device="meta"), None) == devices.CPU
