"""The kernels, compiled by the real NVRTC."""

from unittest import mock

import pytest

import torchvol as tv
from tests import cubins, stand_in_driver
from tests.gpu.test_source import a_job_of_each_kind_of_kernel
from tests.stand_in_device import A100, RTX_4090, RTX_5090, T4, stand_in
from tests.support import NAMES, close, fitted, make, simulated, slow_if_a_variation
from torchvol.engine.cuda import nvrtc
from torchvol.engine.cuda.libraries import NoKernelError

if reason := stand_in_driver.what_is_missing():
    pytest.skip(reason, allow_module_level=True)
pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")

CARDS = T4, A100, RTX_4090, RTX_5090
EMPTY_KERNEL = 'extern "C" __global__ void nothing(double* x) { *x = *x * *x + 0x1.8p+1; }'


@pytest.mark.parametrize("card", [T4, *(pytest.param(card, marks=pytest.mark.slow) for card in CARDS[1:])])
def test_a_fit_goes_the_whole_way_with_each_cards_own_cubins(card):
    returns = simulated("garch", 200, 2)
    with stand_in(cards=(card,), real_cubins=True):
        fit = tv.GARCH().fit(returns, device="cuda", backend="compiled")
    close(fit.loglik, tv.GARCH().fit(returns).loglik, 0, 1e-6)


@pytest.mark.slow
def test_each_kind_of_kernel_compiles_for_the_oldest_card_and_the_newest():
    for card in (T4, RTX_5090):
        with stand_in(cards=(card,), real_cubins=True) as gpu:
            a_job_of_each_kind_of_kernel()
        assert len(gpu.kernels) > 30


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_every_models_largest_kernel_compiles(name):
    """The models take the architectures in turn."""
    with stand_in() as gpu:
        fitted(make(name), simulated(name, 200), starts=2, device="cuda", backend="compiled")
    architecture = CARDS[NAMES.index(name) % len(CARDS)].capability
    built = cubins.compiled(max(gpu.kernels, key=lambda kernel: len(kernel.source)), architecture)
    assert stand_in_driver.architecture_of(built.cubin) == architecture


@pytest.mark.slow
@pytest.mark.parametrize("model", [tv.GARCH(dist="t"), tv.GJR(dist="t"), tv.EGARCH()], ids=repr)
def test_the_float32_search_has_no_tape_and_no_spills(model):
    with stand_in() as gpu:
        model.fit(simulated("gjr", 300), device="cuda")
    search = cubins.float32_search(gpu.kernels)
    assert "_tape[" not in search.source
    built = [cubins.compiled(search, card.capability) for card in CARDS]
    assert [its.spilled for its in built] == [0] * len(CARDS)
    if model == tv.GARCH(dist="t"):
        assert 30 < cubins.instructions_a_row(built[CARDS.index(RTX_4090)].cubin) <= 65


def test_a_cubin_is_cached_by_its_source_options_architecture_and_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHVOL_CACHE", str(tmp_path))
    compiler, later = (nvrtc.Compiler(stand_in_driver.CUDA_VERSION) for _ in range(2))
    later.version = "13.99"
    calls = [
        (compiler, EMPTY_KERNEL, [], 80),
        (compiler, EMPTY_KERNEL.replace("0x1.8", "0x1.4"), [], 80),
        (compiler, EMPTY_KERNEL, ["--fmad=false"], 80),
        (compiler, EMPTY_KERNEL, [], 75),
        (later, EMPTY_KERNEL, [], 80),
    ]
    first = [nvrtc.Compiler.cubin(*call) for call in calls]
    assert (len(set(first)), len(list(tmp_path.iterdir()))) == (4, 5)
    with mock.patch.object(nvrtc.Compiler, "compile", side_effect=AssertionError):
        assert [nvrtc.Compiler.cubin(*call) for call in calls] == first


def test_a_card_that_nvrtc_does_not_know_gets_the_code_of_an_earlier_one_of_its_generation():
    compiler = nvrtc.Compiler(stand_in_driver.CUDA_VERSION)
    assert [compiler.architecture_for(capability) for capability in (75, 89, 95, 120)] == [75, 89, 90, 120]
    for capability in (72, 200):
        with pytest.raises(NoKernelError, match=f"this GPU is sm_{capability}"):
            compiler.architecture_for(capability)
