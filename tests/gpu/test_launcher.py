"""The calls of CUDA's driver, against a stand-in that is built on NVIDIA's own header."""

import ctypes
import gc
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch

import torchvol as tv
from tests import stand_in_driver
from tests.stand_in_device import A100, RTX_4090, T4, stand_in
from tests.support import as_tensors, close, simulated
from torchvol.engine import planning
from torchvol.engine.cuda import driver, emit, kernel, nvrtc
from torchvol.engine.cuda.libraries import GpuLostError, NoKernelError
from torchvol.engine.kernel import Kernel
from torchvol.engine.windows import Batch

if reason := stand_in_driver.what_is_missing():
    pytest.skip(reason, allow_module_level=True)
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")

DOUBLING = Kernel(planning.plan_function(lambda x: [2 * x], [()]))
UNLOADING = ("cuCtxSynchronize", "cuModuleUnload")


def doubled(device="cuda", backend="auto"):
    (result,) = DOUBLING(Batch([torch.arange(3.0, dtype=torch.float64, device=device)]), backend)
    assert result.device == torch.ones(1, device=device).device
    assert result.tolist() == [0, 2, 4]


def test_the_signatures_are_those_of_nvidias_headers():
    def letter(kind):
        is_pointer = kind in (ctypes.c_void_p, ctypes.c_char_p) or issubclass(kind, ctypes._Pointer)
        return "p" if is_pointer else str(ctypes.sizeof(kind))

    signatures = driver.SIGNATURES | nvrtc.SIGNATURES
    source = """
        #include <cuda.h>
        #include <nvrtc.h>
        template <class T> constexpr char letter = '0' + sizeof(T);
        template <class T> constexpr char letter<T*> = 'p';
        template <class F> struct Of;
        template <class R, class... A> struct Of<R(A...)> {
            static constexpr char letters[] = {letter<R>, letter<A>..., 0};
        };
    """
    source += "".join(
        f'extern "C" const char* of_{name}() {{ return Of<decltype({name})>::letters; }}\n' for name in signatures
    )
    library = ctypes.CDLL(stand_in_driver.built(source, f"-I{stand_in_driver.nvidia_file('include')}"))
    for name, kinds in signatures.items():
        declared = library[f"of_{name}"]
        declared.restype = ctypes.c_char_p
        assert declared().decode() == "".join(map(letter, [ctypes.c_int, *kinds])), name


def test_the_drivers_numbers_describe_the_card():
    with stand_in(cards=(A100, T4._replace(has_watchdog=True))):
        assert driver.gpu_at(torch.device("cuda", 0)).hardware == (108, 1.41e9, 2, False)
        assert driver.gpu_at(torch.device("cuda", 1)).hardware == (40, 1.59e9, 32, True)


def _launching(change):
    launch = driver.Gpu.launch
    return mock.patch.object(driver.Gpu, "launch", lambda gpu, *given: launch(gpu, *given[:3], change(given[3])))


SLIPS = {
    "INVALID_VALUE": lambda: _launching(lambda words: words[:-1]),
    "INVALID_CONTEXT": lambda: mock.patch.object(driver.Gpu, "_current", mock.MagicMock()),
    "INVALID_HANDLE": lambda: mock.patch.object(torch.cuda, "current_stream", return_value=mock.Mock(cuda_stream=0)),
    "NOT_FOUND": lambda: mock.patch.object(kernel, "emit", mock.Mock(wraps=emit, NAME="other", BLOCK=emit.BLOCK)),
    "NO_BINARY_FOR_GPU": lambda: mock.patch.object(nvrtc.Compiler, "architecture_for", return_value=90),
    "function cuCtxPushCurrent": lambda: mock.patch.dict(driver.SIGNATURES, cuCtxPushCurrent=[]),
}


@pytest.mark.parametrize("error", SLIPS)
def test_the_stand_in_refuses_a_wrong_size_context_stream_name_architecture_or_symbol(error):
    with stand_in(fresh=True), SLIPS[error](), pytest.raises(ValueError, match=error):
        doubled(backend="compiled")


def test_the_stand_in_refuses_an_address_on_the_host():
    on_host = torch.ones(3, dtype=torch.float64)
    with stand_in():
        given = DOUBLING.bind(Batch([on_host.to("cuda")]), [on_host])
        with pytest.raises(GpuLostError, match="ILLEGAL_ADDRESS"):
            DOUBLING.cuda([given], 3, None)


def documented_errors(function):
    """Those that cuda.h lists for it."""
    text = stand_in_driver.header()
    declared = re.search(rf"^CUresult CUDAAPI {function.removesuffix('_v2')}\(", text, re.MULTILINE).start()
    comment = text[text.rindex("/**", 0, declared) : declared]
    errors = (
        set(re.findall(r"CUDA_ERROR_\w+", comment[comment.index("\\return") :])) & stand_in_driver.error_codes().keys()
    )
    assert errors
    return sorted(errors)


def fatal_errors():
    """Those of which cuda.h says that the process must end."""
    described = re.findall(r"/\*\*((?:(?!/\*\*).)*?)\*/\s+(CUDA_ERROR_\w+)\s*=", stand_in_driver.header(), re.DOTALL)
    return {name for text, name in described if re.search(r"terminated[\s*]+and[\s*]+relaunched", text)}


def outcome_of(function, error):
    """The message of the warning or the error that a job gets when the driver's function fails so."""
    with stand_in(fresh=True) as gpu, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        gpu.fail(function, error)
        try:
            doubled()
        except GpuLostError as lost:
            assert not said
            return "lost", str(lost)
        # A context that could not be popped is the only one that stays.
        assert not gpu.library.stand_in_contexts_current() or "Pop" in function
    (warning,) = said
    return "on the cpu", str(warning.message)


@pytest.mark.parametrize("function", [name for name in driver.SIGNATURES if name not in (*UNLOADING, "cuGetErrorName")])
def test_each_documented_error_is_named_and_the_cpu_steps_in_if_it_can(function):
    is_fatal = fatal_errors() | {"CUDA_ERROR_DEINITIALIZED", "CUDA_ERROR_CONTEXT_IS_DESTROYED"}
    for error in documented_errors(function):
        outcome, message = outcome_of(function, error)
        assert f"{function} gave {error}" in message
        assert outcome == ("lost" if error in is_fatal else "on the cpu"), error


def test_an_error_that_an_earlier_launch_left_ends_the_job_with_advice():
    assert len(fatal_errors()) > 8
    for error in fatal_errors():
        outcome, message = outcome_of("cuLaunchKernel", error)
        assert outcome == "lost", error
        assert "device='cpu'" in message


def test_an_error_of_a_later_driver_is_given_by_its_number():
    assert "CUDA_ERROR_12345" in outcome_of("cuLaunchKernel", 12345)[1]


@pytest.mark.parametrize("function", ["cuModuleLoadData", "cuLaunchKernel"])
def test_memory_that_pytorch_holds_in_reserve_is_freed_for_the_driver(function):
    with stand_in(fresh=True) as gpu, mock.patch.object(torch.cuda, "empty_cache") as empty_cache:
        gpu.fail(function, "CUDA_ERROR_OUT_OF_MEMORY", times=1)
        doubled(backend="compiled")
    empty_cache.assert_called_once()


def test_a_kernel_that_is_dropped_is_unloaded_and_a_failure_in_that_is_quiet():
    failures = [(function, error) for function in UNLOADING for error in documented_errors(function)]
    for function, error in [("cuModuleUnload", 0), *failures]:
        with stand_in() as gpu, mock.patch("sys.unraisablehook") as unraisable:
            gc.collect(0)
            loaded = driver.gpu_at(torch.device("cuda", 0)).load(DOUBLING.cuda.source, [], emit.NAME)
            before = gpu.library.stand_in_modules_loaded()
            gpu.fail(function, error)
            del loaded
            assert gpu.library.stand_in_modules_loaded() == before - (not error)
        unraisable.assert_not_called()


def test_a_second_device_gets_its_own_cubin_context_and_check():
    returns = simulated("garch", 200, 2)
    with stand_in(cards=(RTX_4090, T4), fresh=True) as gpu:
        fits = []
        for device in ("cuda:1", "cuda", "cuda:1"):
            gpu.launches.clear()
            fits.append((tv.GARCH().fit(returns, device=device, backend="compiled"), len(gpu.launches)))
        assert not gpu.library.stand_in_contexts_current()
    (first, checked), (other, checked_again), (_, unchecked) = fits
    assert first.params.equals(other.params)
    assert min(checked, checked_again) > 2 * unchecked


def test_a_launch_goes_on_the_stream_that_is_current_now():
    with stand_in() as gpu:
        doubled(backend="compiled")
        gpu.switch_streams()
        doubled(backend="compiled")


def test_threads_share_a_gpu_or_take_one_each():
    returns = simulated("garch", 200, 2)
    together = threading.Barrier(3)

    def fit_on(device):
        with gpu.in_this_thread():
            together.wait()
            return tv.GARCH().fit(returns, device=device, backend="compiled").loglik

    with stand_in(fresh=True) as gpu, ThreadPoolExecutor(3) as pool:
        logliks = list(pool.map(fit_on, ["cuda:0", "cuda:1", "cuda:0"]))
    for loglik in logliks:
        close(loglik, tv.GARCH().fit(returns).loglik, 0, 1e-6)


def slowed(card, times):
    return card._replace(kilohertz=card.kilohertz // times)


@pytest.mark.parametrize(("model", "slower"), [(tv.GARCH(), 500), pytest.param(tv.DCC(), 80, marks=pytest.mark.slow)])
def test_a_long_job_is_cut_into_short_launches_which_changes_nothing(model, slower):
    returns = simulated("garch", 200, 40)
    tiny = slowed(T4, slower)._replace(multiprocessors=1)
    with stand_in(cards=(A100, tiny)) as gpu:
        whole = model.fit(returns, device="cuda:0", backend="compiled")
        model.fit(returns, device="cuda:1", backend="compiled")
        gpu.launches.clear()
        cut = model.fit(returns, device="cuda:1", backend="compiled")
    assert cut.params.equals(whole.params)
    assert 0.1 < max(launch.seconds for launch in gpu.launches) <= 0.2
    assert sum(len(launch.kernel.programs) == 2 for launch in gpu.launches) > 10


def test_a_wide_pass_is_cut_by_lanes_with_a_wait_between_its_launches():
    params, y = (tensor.detach() for tensor in as_tensors("garch", 100, 1000))
    with stand_in(cards=(slowed(T4, 2000)._replace(multiprocessors=1),)) as gpu:
        for _ in range(2):
            gpu.launches.clear()
            gpu.sites.clear()
            found = tv.GARCH().filter(params.to("cuda"), y.to("cuda"), backend="compiled").variance
        waits = sum(count for site, count in gpu.sites["waits"].items() if site.startswith("engine/cuda"))
        close(found, tv.GARCH().filter(params, y).variance, 1e-12)
    assert waits == len(gpu.launches) - len(gpu.kernels) > 0
    assert max(launch.seconds for launch in gpu.launches) <= 0.2


def test_tapes_that_would_not_fit_are_used_by_a_few_blocks_at_a_time(monkeypatch):
    monkeypatch.setattr(kernel, "_SMALL_TAPE", 0)

    def gradient(device):
        params, y = (tensor.detach().to(device) for tensor in as_tensors("garch", 100, 200))
        return torch.autograd.grad(tv.GARCH().filter(params.requires_grad_(), y).variance.sum(), params)[0].cpu()

    with stand_in(free_bytes=1000) as gpu:
        close(gradient("cuda"), gradient("cpu"), 1e-9)
    assert [launch.lanes for launch in gpu.launches[-4:]] == [64, 64, 64, 8]


@pytest.mark.parametrize("has_watchdog", [False, True])
def test_a_pass_that_a_displays_watchdog_would_end_goes_to_the_cpu(has_watchdog):
    params, y = (tensor.detach() for tensor in as_tensors("garch", 3000, 1))
    card = slowed(RTX_4090, 10_000)._replace(has_watchdog=has_watchdog)
    with stand_in(cards=(card,)) as gpu, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        close(tv.GARCH().loglik(params.to("cuda"), y.to("cuda")), tv.GARCH().loglik(params, y), 1e-12)
    assert ["limits its kernels" in str(warning.message) for warning in said] == [True] * has_watchdog
    assert (max(launch.seconds for launch in gpu.launches) > 1) != has_watchdog


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, NoKernelError("it has stopped")])
def test_a_search_that_is_cut_off_between_launches_does_no_harm(interruption):
    returns = simulated("garch", 200, 3)
    with stand_in(cards=(slowed(T4, 1000),)) as gpu:
        wanted = tv.GARCH().fit(returns, device="cuda")
        gpu.launches.clear()
        launch = driver.Gpu.launch

        def interrupted(*given):
            if sum(len(launch.kernel.programs) == 2 for launch in gpu.launches) == 2:
                raise interruption
            launch(*given)

        with mock.patch.object(driver.Gpu, "launch", interrupted):
            if interruption is KeyboardInterrupt:
                with pytest.raises(KeyboardInterrupt):
                    tv.GARCH().fit(returns, device="cuda")
            else:
                with pytest.warns(tv.EagerFallbackWarning, match="it has stopped"):
                    close(tv.GARCH().fit(returns, device="cuda").loglik, wanted.loglik, 0, 1e-6)
        assert tv.GARCH().fit(returns, device="cuda").params.equals(wanted.params)
