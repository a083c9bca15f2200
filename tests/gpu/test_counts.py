"""How much a job asks of a GPU, counted on the stand-in. The counts don't depend on the machine."""

import numpy as np
import pytest
import torch

import torchvol as tv
from tests.models.dcc import plain
from tests.stand_in_device import A100, stand_in
from tests.support import simulated
from torchvol.engine import cycle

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
        with pytest.raises(RuntimeError, match="same device"):
            there + torch.ones(3, device="cuda:1")
        _ = float(there.sum()), there.nonzero(), there[there > 0], there.tolist(), there.cpu()
    assert gpu.count("waits") == 5


@pytest.mark.parametrize("windows", [2_000, pytest.param(40_000, marks=pytest.mark.slow)])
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
    # The first run checks the kernels, in small launches.
    for data in (returns[:50, :2], returns):
        with stand_in(80 << 30) as gpu:
            tv.Constant().fix(data, {"mu": 0.0, "omega": 1.0}, device="cuda").std_errors("hessian")
            tv.SV().sample(data, 1, 0, chains=1, seed=1, device="cuda")
    assert min(launch.lanes for launch in gpu.launches) == 1200


def test_bounding_a_launch_adds_a_wait_only_where_it_could_be_long():
    returns = simulated("garch", 300, 2)

    def waits(card):
        for _ in range(2):
            with stand_in(cards=(card,)) as gpu:
                tv.GARCH().fit(returns, device="cuda")
        return sum(count for site, count in gpu.sites["waits"].items() if site.startswith("engine/cuda"))

    assert waits(A100) == 0
    assert waits(A100._replace(kilohertz=A100.kilohertz // 100)) > 0
