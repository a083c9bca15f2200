"""The tests that need a real GPU. `scripts/benchmark --device cuda` runs them."""

import os

import pytest
import torch

import torchvol as tv
from tests.models.dcc import plain
from tests.support import NAMES, as_tensors, beside, close, fitted, make, simulated, slow_if_a_variation

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device"),
    pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning"),
]
GPU = os.environ.get("TORCHVOL_TEST_DEVICE", "cuda")


@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_a_gpu_gives_what_the_cpu_gives(name):
    model, data = make(name), simulated(name, 500, 3)
    on_gpu, on_cpu = (fitted(model, data, device=device, backend="compiled") for device in (GPU, "cpu"))
    # Rounding may lead a search to a neighbouring peak. At the same parameters, the two must agree closely.
    assert (on_gpu.loglik - on_cpu.loglik).median() > -0.1
    again = model.fix(data, on_gpu.params, **beside(model, data))
    close(on_gpu.loglik, again.loglik)
    close(on_gpu.forecast(3)["variance"], again.forecast(3)["variance"], 1e-6)


def test_backtests_and_the_sampler_run_on_a_gpu():
    data = simulated("sv", 600, 2)
    on_gpu, on_cpu = (tv.backtest(tv.GARCH(), data, 500, device=device) for device in (GPU, "cpu"))
    close(on_gpu.forecasts["variance"], on_cpu.forecasts["variance"], 1e-3)
    on_gpu, on_cpu = (tv.SV().sample(data, 300, 500, seed=1, device=device) for device in (GPU, "cpu"))
    assert ((on_gpu.params - on_cpu.params).abs() < on_cpu.sd).all(axis=None)


def test_a_blocks_threads_share_the_pairs_of_a_dcc():
    on_gpu, on_cpu = (tv.DCC().fit(plain.panel(500, 20), device=device) for device in (GPU, "cpu"))
    close(on_gpu.params, on_cpu.params, atol=1e-3)


def test_a_training_step_on_a_stream_of_its_own():
    def gradient(device):
        params, y = (tensor.detach().to(device) for tensor in as_tensors("garch", 500, 200))
        return torch.autograd.grad(tv.GARCH().loglik(params.requires_grad_(), y).sum(), params)[0].cpu()

    with torch.cuda.stream(torch.cuda.Stream(GPU)):
        close(gradient(GPU), gradient("cpu"), 1e-8)
