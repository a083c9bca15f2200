"""A kernel that is wrong is caught at its first use, and the CPU does the work of one that can't be had."""

import functools
import re
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchvol as tv
from tests.models.dcc import plain
from tests.stand_in_device import RTX_4090, stand_in
from tests.support import as_tensors, close, simulated
from torchvol.engine.cuda import driver, libraries, nvrtc
from torchvol.engine.cuda.kernel import CudaKernel
from torchvol.engine.cuda.libraries import NoKernelError

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


def replacing(pattern, replacement, only_with, count=0):
    """An edit of the kernels whose source has all of these words."""

    def edit(source):
        if not all(word in source for word in only_with):
            return source
        edited, changes = re.subn(pattern, replacement, source, count=count)
        assert changes, f"no kernel has {pattern}"
        return edited

    return edit


def the_one_warning(job):
    """The job's result, and the text of the only fallback that it announced."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = job()
    (warning,) = (warning for warning in said if warning.category is tv.EagerFallbackWarning)
    assert warning.filename == __file__
    return result, str(warning.message)


FLOAT32_SEARCH = ("step_input", "const float* stream0")
FLOAT64_FINISH = ("step_input", "const double* stream0")
SEARCH_FAULTS = {
    "reads zeros for the data": (r"__ldg\(v\d+ \+ .*?stream0_row\)", "0", "likelihood"),
    "ignores where a window starts": (r"starts\[lane\]", "0", "likelihood"),
    "ignores a window's column": (r"columns\[lane\]", "0", "likelihood"),
    "ignores the stride of a column": (r"\* stream0_column", "", "likelihood"),
    "takes every lane's point from the first": (r"= input0\[lane", "= input0[0", "likelihood"),
    "leaves out the last row": (r"count < steps; count", "count < steps - 1; count", "likelihood"),
    "loads the wrong row ahead": (r"\(count \+ 4\) \*", "(count + 3) *", "likelihood"),
    "runs only its first block": (r"if \(place >= stop\)", "if (place >= stop || block)", "likelihood"),
    "has one slope wrong by a tenth": (r"( result1\[lane \* result1_row \+ 1\] =)", r"\1 1.1 *", "gradient"),
    "has one column of the state wrong": (r"(step_result1_row \+ 20\] =)", r"\1 1 +", "step"),
    "never moves on to the next point": (r"step_result1\[lane \* step_result1_row \+ 7\d\] = .*", "", "step"),
    "leaves its loop after one trip": (r"trip < trips", "trip < 1", "itself"),
    "ignores which lanes are still going": (r"live \? live\[place\] : place", "place", "itself"),
    "begins every launch at the first lane": (r"= first \+", "=", "itself"),
    "goes on with lanes that are done": (r"if \(!\(going\[lane\] > 0\)\) break;", "", "step"),
}


@pytest.mark.parametrize(
    "kind", [FLOAT32_SEARCH, pytest.param(FLOAT64_FINISH, marks=pytest.mark.slow)], ids=["float32", "float64"]
)
@pytest.mark.parametrize(
    "fault", [name if "zeros" in name else pytest.param(name, marks=pytest.mark.slow) for name in SEARCH_FAULTS]
)
def test_a_broken_search_is_caught_though_its_first_use_is_one_series(fault, kind):
    pattern, replacement, subject = SEARCH_FAULTS[fault]
    returns = simulated("garch", 200)
    with stand_in(edit=replacing(pattern, replacement, kind)):
        fit, warning = the_one_warning(lambda: tv.GARCH().fit(returns, device="cuda"))
        with pytest.raises(ValueError, match=f"backend='compiled'.*disagrees.*{subject}"):
            tv.GARCH().fit(returns, device="cuda", backend="compiled")
    assert re.search(f"disagrees.*{subject}", warning)
    close(fit.loglik, tv.GARCH().fit(returns).loglik, 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tv.GARCH(dist="t"), tv.EGARCH(), tv.GJR(dist="t"), tv.MarkovSwitching()], ids=repr)
def test_a_float32_search_that_reads_zeros_is_caught_on_real_returns(model, stocks):
    edit = replacing(*SEARCH_FAULTS["reads zeros for the data"][:2], FLOAT32_SEARCH)
    with stand_in(edit=edit), pytest.raises(ValueError, match="disagrees"):
        model.fit(stocks.iloc[-500:, :3], device="cuda", backend="compiled")


@pytest.mark.parametrize(
    ("pattern", "replacement", "only_with"),
    [
        (r"(v\d+) \* (v\d+);", r"\1 + \2;", "kernel"),
        (r"(double_tape\[.*\] =)", r"\1 1.001 *", "double_tape["),
        (r"\(time \* lanes \+ lane\)", "(lane * steps + time)", "output0"),
        (r"lengths\[lane\]", "lengths[0]", "kernel"),
    ],
)
def test_a_broken_scan_is_caught_though_its_first_data_are_all_alike(pattern, replacement, only_with):
    def gradients(device):
        x = torch.zeros(6, 2, dtype=torch.float64, device=device)
        decay = torch.full_like(x[0], 0.5).requires_grad_()
        lengths = torch.tensor([6, 4], device=device)
        path = tv.scan(lambda carry, x, decay: (decay * carry + x, carry), 1.0, x, decay, lengths=lengths)[1]
        return torch.autograd.grad(path.sum(), decay)[0]

    with stand_in(edit=replacing(pattern, replacement, [only_with])):
        with pytest.warns(tv.EagerFallbackWarning, match="disagrees"):
            found = gradients("cuda")
        close(found, gradients("cpu"), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("in_reverse", [False, True])
@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(r"other < 64", "other < 63"), (r"member \+= 64", "member += 1000"), (r"__syncthreads\(\);", "")],
)
def test_a_broken_sum_over_pairs_is_caught(pattern, replacement, in_reverse):
    edit = replacing(pattern, replacement, ["__shared__"])
    with stand_in(edit=edit, in_reverse=in_reverse), pytest.raises(ValueError, match="disagrees"):
        tv.DCC().fit(plain.panel(150, 8), device="cuda", backend="compiled")


def test_a_check_on_nothing_but_nan_is_made_again():
    def logs(x):
        return tv.scan(lambda total, x, _: (total + x.log(), None), 0.0, x, backend="compiled")

    with stand_in(edit=replacing(r"= log\(", "= 2 * log(", ["kernel"])):
        x = torch.linspace(1, 2, 40, dtype=torch.float64, device="cuda").view(20, 2)
        assert logs(-x)[0].isnan().all()
        with pytest.raises(ValueError, match="disagrees"):
            logs(x)


@pytest.mark.parametrize("error", [None, torch.OutOfMemoryError(), RuntimeError("CUDA error: out of memory")])
def test_a_lack_of_memory_is_not_held_against_the_kernel(error, monkeypatch):
    params, y = (tensor.detach() for tensor in as_tensors("garch", 30, 2))
    with stand_in(fresh=True) as gpu:
        job = functools.partial(tv.GARCH().loglik, params.to("cuda"), y.to("cuda"))
        with monkeypatch.context() as patch:
            if error is None:
                gpu.fail("cuModuleLoadData", "CUDA_ERROR_OUT_OF_MEMORY")
            else:
                patch.setattr(CudaKernel, "__call__", mock.Mock(side_effect=error))
            on_the_cpu, warning = the_one_warning(job)
        assert "memory is full" in warning
        assert not gpu.launches
        gpu.fail("cuModuleLoadData", 0)
        close(job(), on_the_cpu, 1e-12)
        assert gpu.launches


@pytest.mark.parametrize("backend", ["auto", "compiled"])
def test_a_kernel_that_crashes_in_its_check_is_an_error_and_no_fallback(backend):
    """PyTorch is the first to hear of it, since a launch returns at once."""
    crash = RuntimeError("CUDA error: an illegal memory access was encountered")
    with stand_in(fresh=True) as gpu, mock.patch.object(CudaKernel, "__call__", side_effect=crash):
        gpu.fail("cuCtxSynchronize", "CUDA_ERROR_ILLEGAL_ADDRESS")
        with pytest.raises(RuntimeError, match="new process"):
            tv.GARCH().fit(simulated("garch", 100), device="cuda", backend=backend)


def test_a_backward_pass_does_not_repeat_the_warning_of_its_forward_pass():
    def step_of_training():
        params, y = (tensor.detach().to("cuda") for tensor in as_tensors("garch", 30, 2))
        tv.GARCH().filter(params.requires_grad_(), y).variance.sum().backward()

    with stand_in(fresh=True), mock.patch.object(libraries, "load_driver", _missing):
        the_one_warning(step_of_training)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchvol.errors.DataWarning")
@pytest.mark.parametrize("model", [tv.GJR(dist="t"), tv.GARCH(dist="skewt"), tv.HAR(log=True)], ids=repr)
def test_a_sound_kernel_passes_on_thin_tails_and_among_bad_series(model):
    """With thin tails nu is large, and its slope in float32 is mostly rounding error."""
    for seed in range(8):
        returns = np.random.default_rng(seed).normal(size=(500, 1 + seed % 4)) * 0.01
        returns[:, 2:] = 0.01 * (seed % 2)
        realized = {"realized": 1e-5 + returns**2} if isinstance(model, tv.HAR) else {}
        with stand_in(fresh=True):
            assert model.fit(returns, device="cuda", backend="compiled", **realized).converged[0]


@pytest.mark.slow
def test_a_sound_kernel_passes_on_yields_with_next_to_no_noise(yields):
    observed = yields.iloc[:80, ::3]
    smooth = tv.NelsonSiegel().fit(observed).curve()
    flat = 0 * observed + 5 + 0.1 * observed.iloc[:, :1].to_numpy()
    for model in (tv.Vasicek(2, noise="diagonal"), tv.NelsonSiegel(noise="diagonal")):
        for data in (smooth, flat):
            with stand_in(fresh=True) as gpu:
                model.fit(data, device="cuda", backend="compiled").std_errors()
            assert gpu.launches


def _missing(*_):
    raise NoKernelError("it is missing")


WITHOUT_KERNELS = {
    "is missing": (libraries, "load_driver", _missing),
    "compiler libnvrtc.so.99 could not be loaded": (nvrtc, "compiler_for", lambda _: nvrtc.Compiler("99.0")),
    "for NVIDIA's GPUs": (torch.version, "hip", "6.2"),
    "too old to have the function cuNothing": (driver, "SIGNATURES", {"cuNothing": []}),
    r"could not be tried \(ImportError": (CudaKernel, "__call__", mock.Mock(side_effect=ImportError)),
}


@pytest.mark.parametrize("reason", WITHOUT_KERNELS)
def test_without_kernels_a_fit_runs_on_the_cpus_with_one_warning(reason):
    returns = simulated("garch", 200, 2)
    with stand_in(fresh=True) as gpu, mock.patch.object(*WITHOUT_KERNELS[reason]):
        for _ in range(2):
            fit, warning = the_one_warning(lambda: tv.GARCH().fit(returns, device="cuda"))
            assert re.search(f"meant for cuda:0, because .*{reason}", warning)
        with pytest.raises(ValueError, match=reason):
            tv.GARCH().fit(returns, device="cuda", backend="compiled")
    assert not gpu.launches
    assert gpu.count("operators") < 500
    assert fit.params.equals(tv.GARCH().fit(returns).params)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"cards": (RTX_4090._replace(capability=61),)}, r"sm_75 to sm_\d+, and this GPU is sm_61"),
        ({"edit": lambda source: source + "nonsense", "real_cubins": True}, "NVRTC_ERROR_COMPILATION: .*error"),
    ],
)
def test_where_nvrtc_cannot_compile_results_and_derivatives_come_back_on_the_device(options, reason):
    def job(device):
        params, y = (tensor.detach().to(device).requires_grad_() for tensor in as_tensors("garch", 30, 2))
        loglik = tv.GARCH().loglik(params, y)
        (slope,) = torch.autograd.grad(loglik.sum(), params, create_graph=True)
        return loglik, slope, *torch.autograd.grad(slope.square().sum(), (params, y))

    with stand_in(**options) as gpu:
        with pytest.warns(tv.EagerFallbackWarning) as said:
            found = job("cuda")
        assert all(tensor.is_cuda for tensor in found)
        found = [tensor.detach().cpu() for tensor in found]
    assert all(re.search(reason, str(warning.message)) for warning in said)
    assert not gpu.launches
    for mine, theirs in zip(found, job("cpu"), strict=True):
        close(mine, theirs, 1e-12)


@pytest.mark.slow
def test_without_kernels_every_kind_of_job_gives_the_cpus_results():
    returns = plain.panel(160, 8)
    jobs = [
        lambda on: (
            tv.backtest(
                {"a": tv.GJR(), "b": tv.DCC()},
                returns,
                150,
                horizon=2,
                levels=[0.05],
                weights=np.ones(8) / 8,
                device=on,
            ).forecasts
        ),
        lambda on: tv.SV().sample(returns.iloc[:, :2], 4, 4, seed=1, device=on).params,
        lambda on: tv.GARCH(ma=1).fit(returns.iloc[:, :2], device=on).params,
        lambda on: tv.risk(np.exp(returns.cumsum() / 100), {"s0": 1e5, "s1": -5e4}, paths=800, device=on).table,
    ]
    for job in jobs:
        with stand_in(fresh=True), mock.patch.object(libraries, "load_driver", _missing):
            found, _ = the_one_warning(functools.partial(job, "cuda"))
        close(found.select_dtypes("number"), job("cpu").select_dtypes("number"), 1e-9)
