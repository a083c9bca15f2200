"""The CUDA C that ships, run on the stand-in, against plain autograd and against the CPU's kernels."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchvol as tv
from tests.models.dcc import plain
from tests.stand_in_device import stand_in
from tests.support import NAMES, ROOT, as_tensors, beside, close, make, names_taking, simulated, tensor_sample
from torchvol.engine import planning
from torchvol.engine.kernel import Kernel
from torchvol.engine.repeat import repeat
from torchvol.engine.summed_scan import SummedScan
from torchvol.engine.windows import Batch, Windows
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.dcc.estimation import GroupLikelihood
from torchvol.optim.descent import Descent

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def objective_of(name, rows, device, backend):
    """The search's objective, and a point for each of three series."""
    model = make(name)
    params, y = (tensor.detach().to(device) for tensor in as_tensors(name, rows, 3))
    likelihood = Likelihood.of(model, tensor_sample(model, y, backend)).for_search()
    return likelihood.objective(), likelihood.point_at(params)


def is_in_forward_mode(kernel):
    return len(kernel.programs[0].data_sweeps) == 1


@pytest.mark.parametrize(
    "name", [name if name == "garch" else pytest.param(name, marks=pytest.mark.slow) for name in NAMES]
)
def test_every_models_likelihood_and_objective_match_plain_autograd(name):
    model = make(name)

    def results(device, backend):
        params, y = (tensor.detach().to(device).requires_grad_() for tensor in as_tensors(name, 15, 3))
        loglik = model.loglik(params, y, backend=backend, **beside(model, y))
        objective, point = objective_of(name, 15, device, backend)
        gradients = torch.autograd.grad(loglik.sum(), (params, y), materialize_grads=True)
        return [tensor.detach().cpu() for tensor in (loglik, *gradients, *objective(point, None))]

    with stand_in() as gpu:
        found = results("cuda", "compiled")
    assert gpu.launches
    for mine, theirs in zip(found, results("cpu", "eager"), strict=True):
        close(mine, theirs, 1e-9, 1e-9)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "egarch" else pytest.param(name, marks=pytest.mark.slow)
        for name in names_taking("returns", "rates")
    ],
)
def test_an_objective_is_close_in_float32(name):
    with stand_in():
        objective, point = objective_of(name, 200, "cuda", "compiled")
        fixed, windows = objective.select(None)
        batch = Batch([point, *fixed], objective.float32_streams, windows)
        value, gradient = (tensor.cpu() for tensor in objective.whole_kernel.in_float32(batch, "compiled"))
    objective, point = objective_of(name, 200, "cpu", "compiled")
    wanted, wanted_gradient = objective(point, None)
    assert not value.equal(wanted)
    close(value, wanted, 0, 2e-3)
    close(gradient, wanted_gradient, 2e-3, 1e-3 * float(wanted_gradient.abs().max()))


@pytest.mark.parametrize(("name", "has_tape"), [("garch", False), ("egarch", False), ("klaassen", True)])
def test_a_small_model_needs_no_tape_on_a_gpu_and_keeps_it_on_the_cpu(name, has_tape):
    with stand_in():
        kernel = objective_of(name, 20, "cuda", "compiled")[0].whole_kernel
    assert bool(kernel.gpu_program.taped_per_row) == has_tape
    assert kernel.program.taped_per_row


def _halved(x, number, rate):
    return x * rate / 2 + 0.1, None


def test_forward_mode_follows_a_loop_in_the_set_up_and_a_carry_that_moves_another():
    def setup(point, fixed, windows):
        level = repeat(_halved, fixed, point[:, 0], 3, "eager")[0]
        return (level, point[:, 1].exp()), point[:, 2]

    def step(carry, x, decay):
        level, lagged = carry
        return (decay * level + x**2, level), (level + lagged).log() + x / lagged

    def evaluated(device, backend):
        generator = torch.Generator().manual_seed(0)
        x, point = (
            torch.rand(shape, dtype=torch.float64, generator=generator).to(device) for shape in ((12, 4), (4, 3))
        )
        windows = Windows.leading(torch.tensor([12, 0, 1, 7], device=device))
        options = {"fuse_setup": True, "backend": backend, "key": (step, backend)}
        objective = SummedScan(setup, step, lambda carry, _: carry[1] ** 2, point[:1], x[0] + 1, x, windows, **options)
        return [tensor.cpu() for tensor in objective(point, None)]

    with stand_in() as gpu:
        found = evaluated("cuda", "compiled")
    assert all(map(is_in_forward_mode, gpu.kernels))
    for mine, theirs in zip(found, evaluated("cpu", "eager"), strict=True):
        close(mine, theirs, 1e-10)


def test_special_functions_and_ragged_reverse_scans():
    def step(carry, x, p):
        return carry + x.sin() * x.tan().floor(), (x + p).lgamma() + (3 * x).erfc().log() * p.lgamma() + carry * x.erf()

    def results(device, backend):
        x = torch.linspace(-2.7, 6.1, 33, dtype=torch.float64, device=device).view(11, 3).requires_grad_()
        p = torch.tensor([0.1, 30.0, -1.43], dtype=torch.float64, device=device)
        lengths = torch.tensor([11, 0, 3], device=device)
        outputs = tv.scan(step, 0.0, x, p, lengths=lengths, reverse=True, backend=backend)[1]
        return outputs.detach().cpu(), torch.autograd.grad(outputs.sum(), x)[0].cpu()

    with stand_in():
        found = results("cuda", "compiled")
    for mine, theirs in zip(found, results("cpu", "eager"), strict=True):
        close(mine, theirs, 1e-10)


def test_a_users_step_rounds_as_pytorch_does():
    """A product fused with its sum would leave the product's rounding error here, in place of 0."""
    x = torch.rand(5, 70, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with stand_in():
        xs = x.to("cuda"), (x * x).to("cuda")
        left = tv.scan(lambda carry, row, _: (carry, row[0] * row[0] - row[1]), 0.0, xs, backend="compiled")[1].cpu()
    assert not left.any()


def test_exp_in_float32_is_bounded_as_on_the_cpu():
    kernel = Kernel(planning.plan_function(lambda x: [x.exp()], [()])).in_float32
    x = torch.tensor([-1e4, -90.0, -3.0, 0.0, 20.0, 89.0, 1e4, torch.nan], dtype=torch.float64)
    with stand_in():
        (found,) = kernel.run(Batch([x.to("cuda")]))
        close(found.cpu(), kernel.run(Batch([x]))[0], 1e-5)


def test_a_step_may_ignore_all_that_wants_a_gradient_and_a_batch_may_be_empty():
    with stand_in():
        x = torch.ones(3, 2, dtype=torch.float64, device="cuda")
        unused = torch.ones_like(x[0]).requires_grad_()
        for given, wanted in ((x, [3, 3]), (x[:0], [0, 0]), (x[:, :0], [])):
            params = unused[: given.shape[1]]
            total = tv.scan(lambda carry, x, _: (carry + x, carry), 0.0, given, params, backend="compiled")[0]
            assert total.is_cuda
            close(total, wanted)


def test_a_blocks_threads_share_the_pairs_of_a_dcc():
    def descended(device, backend):
        z = torch.randn(2, 13, 25, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
        pairs = torch.combinations(torch.arange(13)).expand(2, -1, -1).to(device)
        rows, problems = (torch.tensor(numbers, device=device) for numbers in ([25, 22], [1, 0]))
        groups = GroupLikelihood.of(tv.DCC()._spec, z, rows, pairs, None, backend)
        descent = Descent(groups.objective, z.new_tensor([[0, 0], [1, 1]]), 1e-10, 0.05, 1, backend)
        return descent.from_points(z.new_tensor([[0.05, 0.9], [0.1, 0.5]]), problems).table.cpu()

    with stand_in() as gpu:
        found = descended("cuda", "compiled")
    assert gpu.launches[-1].kernel.programs[0].grouped
    close(found, descended("cpu", "eager"), 1e-4)


def a_job_of_each_kind_of_kernel():
    """With and without a tape, ragged, over several blocks, grouped, with outputs and with loops of a fixed length."""
    returns = simulated("garch", 120, 18).copy()
    returns.iloc[:45, 1::2] = np.nan
    on_gpu = {"device": "cuda", "backend": "compiled"}
    fit = tv.GARCH(dist="t").fit(returns, **on_gpu)
    regimes = tv.MarkovSwitching().fit(returns.iloc[:, :5], **on_gpu)
    portfolio = tv.backtest(tv.DCC(), plain.panel(125, 13), 120, refit_every=2, **on_gpu)
    curve = make("cir").fit(simulated("cir", 30)[0], starts=1, max_iterations=3, **on_gpu)
    posterior = tv.SV().sample(returns.iloc[:, :2], 2, 2, chains=2, seed=1, **on_gpu)
    tables = fit.params, fit.std_errors(), fit.variance, regimes.probabilities(), portfolio.forecasts, curve.params
    return [*tables, posterior.params]


@pytest.mark.slow
def test_the_order_of_the_threads_changes_nothing():
    with stand_in():
        wanted = a_job_of_each_kind_of_kernel()
    with stand_in(in_reverse=True):
        found = a_job_of_each_kind_of_kernel()
    assert all(mine.equals(theirs) for mine, theirs in zip(found, wanted, strict=True))


UNDER_THE_SANITIZER = """
import sys, warnings
from tests.gpu.test_source import a_job_of_each_kind_of_kernel, stand_in
warnings.simplefilter("ignore")
with stand_in(in_reverse=True):
    a_job_of_each_kind_of_kernel()
print("sound", flush=True)
# This reads one row too far ahead, and never uses it.
with stand_in(edit=lambda source: source.replace("4 < steps)", "4 <= steps)")):
    import torchvol as tv, torch
    tv.scan(lambda total, x, _: (total + x, None), 0.0, torch.rand(9, 1, dtype=torch.float64, device="cuda"))
"""


@pytest.mark.slow
def test_no_kernel_touches_memory_that_is_not_its_own():
    with stand_in():
        names = ("libasan.so", "libstdc++.so")
        preloaded = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip() for name in names]
    environment = os.environ | {"LD_PRELOAD": " ".join(preloaded), "ASAN_OPTIONS": "detect_leaks=0"}
    command = [sys.executable, "-c", UNDER_THE_SANITIZER]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert done.stdout == "sound\n", done.stderr[-3000:]
    assert "heap-buffer-overflow" in done.stderr


@pytest.mark.slow
def test_where_egarchs_optima_differ_each_is_an_optimum_on_the_cpu_too(stocks):
    """Its likelihood has a kink wherever mu equals a return, with a peak on either side. Rounding picks the peak."""
    model, returns = tv.EGARCH(), stocks[["KO", "JNJ"]]
    wanted = tv.backtest(model, returns, 1000).fits
    with stand_in():
        found = tv.backtest(model, returns, 1000, device="cuda", backend="compiled").fits
    gap = (found["loglik"] - wanted["loglik"]).abs()
    assert gap.median() < 1e-6
    assert gap.max() < 0.1
    for row in gap[gap > 0.005].index:
        mine, theirs = found.loc[row], wanted.loc[row]
        window = returns.loc[mine["start"] : mine["origin"], mine["series"]]
        close(model.fix(window, mine[model.param_names].astype(float)).loglik, mine["loglik"], 1e-12)
        low, high = sorted([mine["mu"], theirs["mu"]])
        assert window.between(low - 1e-4, high + 1e-4).any()
