"""The Triton kernels: in the interpreter, compiled to cubins, and on a GPU where there is one."""

import re
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import pytest
import torch

import torchvol as tv
from tests.stand_in_device import stand_in
from tests.support import NAMES, TYPICAL, as_tensors, beside, close, fitted, make, simulated, tensor_sample
from torchvol.engine import backend, planning
from torchvol.engine import kernel as dispatch
from torchvol.engine.cuda import emit
from torchvol.engine.cuda import kernel as cuda
from torchvol.engine.program import Precision
from torchvol.engine.scan import TreeStep
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.dcc.likelihoods import GroupLikelihood
from torchvol.optim.descent import Descent

triton = pytest.importorskip("triton", reason="Triton exists only for Linux")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def programs(monkeypatch):
    """Sends CPU tensors down the CUDA path, into Triton's interpreter. Lists the programs that ran."""
    seen, build = [], cuda.triton_function

    def interpreted(*cycle):
        seen.append(cycle)
        return build(*cycle)

    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(cuda, "triton_function", interpreted)
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())
    monkeypatch.setattr(dispatch, "uses_triton", lambda device: True)
    return seen, build


def assert_compiles(programs, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget

    seen, build = programs
    monkeypatch.delenv("TRITON_INTERPRET")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    for cycle in {emit.emit_source(*cycle): cycle for cycle in seen}.values():
        source = triton.compiler.ASTSource(build(*cycle), emit.signature(*cycle))
        for architecture in (80, 90):
            built = triton.compile(source, GPUTarget("cuda", architecture, 32), cuda.OPTIONS)
            assert built.asm["cubin"].startswith(b"\x7fELF")


def check_against_eager(model, params, y):
    found, wanted = (model.loglik(params, y, backend=name, **beside(model, y)) for name in ("compiled", "eager"))
    close(found, wanted, 1e-10)
    for mine, theirs in zip(
        *(torch.autograd.grad(value.sum(), (params, y), materialize_grads=True) for value in (found, wanted)),
        strict=True,
    ):
        close(mine, theirs, 1e-10, 1e-10)
    objectives = []
    for name in ("compiled", "eager"):
        likelihood = Likelihood.of(model, tensor_sample(model, y.detach(), name))
        objectives.append(likelihood.objective()(likelihood.point_at(params.detach()), torch.arange(len(params))))
    for mine, theirs in zip(*objectives, strict=True):
        close(mine, theirs, 1e-10, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_model_matches_eager_and_compiles(name, programs, monkeypatch, tmp_path):
    check_against_eager(make(name), *as_tensors(name, 7, 2))
    programs[0][:] = [cycle for cycle in programs[0] if len(cycle[0].sweeps) == 2][-2:]
    assert_compiles(programs, monkeypatch, tmp_path)


@pytest.mark.parametrize("name", ["egarch", pytest.param("figarch", marks=pytest.mark.slow)])
def test_float32_kernels_match_float64(name, programs):
    model = make(name)
    params, y = (tensor.detach() for tensor in as_tensors(name, 9, 2))
    likelihood = Likelihood.of(model, tensor_sample(model, y, "eager")).for_search()
    point = likelihood.point_at(params)
    objective = replace(likelihood, sample=replace(likelihood.sample, backend="compiled")).objective()
    fixed, windows = objective.select(None)
    found = objective.whole_kernel.in_float32([point, *fixed], objective.float32_streams, windows)
    for mine, theirs in zip(found, likelihood.objective()(point, None), strict=True):
        close(mine, theirs, 1e-4, 1e-4)
    assert Precision.MIXED in [launch[0].precision for launch in programs[0]]


@pytest.mark.slow
def test_a_sum_over_the_pairs_of_a_dcc_runs_and_compiles(programs, monkeypatch, tmp_path):
    z = torch.randn(2, 13, 25, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    pairs = torch.combinations(torch.arange(13)).expand(2, -1, -1)
    results = []
    for name in ("compiled", "eager"):
        groups = GroupLikelihood.of(tv.DCC()._spec, z, torch.tensor([25, 22]), pairs, None, name)
        descent = Descent(groups.objective, z.new_tensor([[0, 0], [1, 1]]), 1e-10, 0.05, 1, name)
        results.append(descent.from_points(z.new_tensor([[0.05, 0.9], [0.1, 0.5]]), torch.tensor([1, 0])).table)
    close(*results, 1e-4)
    assert programs[0][-1][0].grouped
    programs[0][:-1] = []
    assert_compiles(programs, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tv.GARCH(dist="t"), tv.GJR(dist="t"), tv.EGARCH()])
def test_the_float32_search_compiles_without_spills(model, monkeypatch, tmp_path):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with stand_in() as gpu:
        model.fit(simulated("gjr", 300), device="cuda")
    search = [programs for programs, _ in gpu.launches if programs[0].precision is Precision.MIXED][-1]
    source = triton.compiler.ASTSource(cuda.triton_function(*search), emit.signature(*search))
    (tmp_path / "search.cubin").write_bytes(
        triton.compile(source, GPUTarget("cuda", 80, 32), cuda.OPTIONS).asm["cubin"]
    )
    command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / "search.cubin"]
    assert "STACK:0 " in subprocess.check_output(command, text=True)


def test_special_functions_and_ragged_reverse_scans(programs):
    def step(carry, x, p):
        return carry + x, x.lgamma() + (3 * x).erfc().log() * p + carry

    x = torch.linspace(-2.7, 6.1, 12, dtype=torch.float64).view(4, 3).requires_grad_()
    options = {"lengths": torch.tensor([4, 0, 3]), "reverse": True}
    found, wanted = (tv.scan(step, 0.0, x, 0.1, backend=name, **options)[1] for name in ("compiled", "eager"))
    close(found, wanted, 1e-10)
    close(*(torch.autograd.grad(value.sum(), x)[0] for value in (found, wanted)), 1e-10)
    assert len(programs[0]) == 2


def test_a_step_may_ignore_all_that_wants_a_gradient(programs):
    x, unused = torch.ones(3, 2).double(), torch.ones(2).double().requires_grad_()
    close(tv.scan(lambda carry, x, _: (carry + x, carry), 0.0, x, unused, backend="compiled")[0], [3, 3])


@pytest.mark.slow
def test_a_whole_fit_and_the_sampler_run_on_triton(programs, monkeypatch, tmp_path):
    data = simulated("constant", 12)
    fit = tv.Constant(mean="zero").fit(data, backend="compiled")
    close(fit.params["omega"], (data**2).mean(), 1e-6)
    close(fit.std_errors("hessian")["omega"], fit.params["omega"] * (2 / 12) ** 0.5, 1e-5)
    assert any(len(cycle) == 2 for cycle in programs[0])
    with pytest.warns(tv.EstimationWarning):
        found, wanted = (tv.SV(2).sample(data, 1, 0, 1, 1, seed=1, backend=name) for name in ("compiled", "eager"))
    close(found.params, wanted.params)
    assert_compiles(programs, monkeypatch, tmp_path)


@pytest.mark.parametrize(
    ("sabotage", "reason"),
    [
        (lambda patch: patch.setitem(emit._EXPRESSIONS, "mul", "{0} + {1}"), "disagrees"),
        (lambda patch: patch.setitem(emit._EXPRESSIONS, "mul", "tl.nothing({0})"), "could not be built"),
        (lambda patch: patch.setitem(sys.modules, "triton", None), "not installed"),
    ],
)
def test_a_bad_kernel_is_caught_on_first_use(sabotage, reason, programs, monkeypatch):
    params, y = as_tensors("garch", 8, 2)
    sabotage(monkeypatch)
    with pytest.warns(tv.EagerFallbackWarning, match=reason):
        close(tv.GARCH().loglik(params, y), tv.GARCH().loglik(params, y, backend="eager"))


MISADDRESSED = {
    "starts": (r"tl.load\(starts \+ lane\)", "0"),
    "columns": (r"tl.load\(columns \+ lane\)", "0"),
    "lanes": (r"(fetch\(input\d+ \+ lane \* )\w+", r"\g<1>0"),
    "blocks": (r"tl.program_id\(0\).to\(tl.int64\) \* \d+", "0"),
}


@pytest.mark.parametrize("ignored", MISADDRESSED)
def test_wrong_addresses_are_caught_even_if_the_first_use_is_one_series(ignored, programs, monkeypatch):
    source, model = emit.emit_source, tv.Constant()
    monkeypatch.setattr(emit, "emit_source", lambda program: re.sub(*MISADDRESSED[ignored], source(program)))

    def evaluate(series):
        params, y = (tensor.detach() for tensor in as_tensors("constant", 9, series))
        with mock.patch.object(dispatch, "uses_triton", return_value=False):
            likelihood = Likelihood.of(model, tensor_sample(model, y, "auto"))
        likelihood.objective()(likelihood.point_at(params), torch.arange(series))

    if ignored == "columns":
        evaluate(1)
    with pytest.warns(tv.EagerFallbackWarning, match="disagrees"):
        evaluate(2 if ignored == "columns" else 1)


def test_a_launch_passes_its_integers_in_64_bits_and_has_no_variants():
    program = planning.plan_scan(
        TreeStep(lambda c, x, _: (c + x, c), torch.zeros(2), torch.zeros(3, 2), None).flat,
        **dict.fromkeys(("total", "reverse", "ragged"), False),
        lanes=2,
    )
    declared = {parameter.name: parameter.annotation_type for parameter in cuda.triton_function(program).params}
    assert {declared[name] for name in ("first", "stop", "lanes", "input0_row", "stream0_row", "stream0_element")} == {
        "i64"
    }
    assert all(parameter.do_not_specialize_on_alignment for parameter in cuda.triton_function(program).params)


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
@pytest.mark.parametrize("name", NAMES)
def test_no_tensor_is_made_without_a_device(name):
    model, data = make(name), simulated(name, 150)
    with torch.device("meta"):
        fit = fitted(model, data, starts=2)
        tables = [fit.loglik, fit.forecast(3)["variance"][:1], fit.simulate(2, 3), model.simulate(TYPICAL[name], 5)[0]]
        tables.append(
            tv.backtest(model, data, 140, refit_every=5, starts=2, **beside(model, data)).forecasts["realized"]
        )
        if name == "sv":
            tables.append(model.sample(data, 4, 0).forecast(2)["variance"])
    assert all(table.notna().to_numpy().all() for table in tables)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_asking_for_a_missing_gpu_is_an_error():
    with pytest.raises(ValueError, match="0 CUDA devices"):
        tv.GARCH().fit(simulated("garch", 50), device="cuda")


@needs_gpu
@pytest.mark.parametrize("name", NAMES)
def test_a_gpu_gives_what_the_cpu_gives(name):
    model, data = make(name), simulated(name, 500, 3)
    on_gpu, on_cpu = (fitted(model, data, device=device, backend="compiled") for device in ("cuda", "cpu"))
    close(on_gpu.loglik, on_cpu.loglik, atol=1e-4)
    close(on_gpu.forecast(3)["variance"], on_cpu.forecast(3)["variance"], 1e-3)


@needs_gpu
def test_backtests_and_the_sampler_run_on_a_gpu():
    data = simulated("sv", 600, 2)
    on_gpu, on_cpu = (tv.backtest(tv.GARCH(), data, 500, device=device) for device in ("cuda", "cpu"))
    close(on_gpu.forecasts["variance"], on_cpu.forecasts["variance"], 1e-3)
    on_gpu, on_cpu = (tv.SV().sample(data, 300, 500, seed=1, device=device) for device in ("cuda", "cpu"))
    assert ((on_gpu.params - on_cpu.params).abs() < on_cpu.sd).all(axis=None)


@pytest.mark.slow
def test_a_round_that_leaves_its_loop_early_is_caught(programs, monkeypatch):
    source, data = emit.emit_source, simulated("arch", 12)
    monkeypatch.setattr(emit, "emit_source", lambda *cycle: source(*cycle).replace("while leader >=", "if leader >="))
    with pytest.raises(ValueError, match="disagrees"):
        tv.ARCH(mean="zero").fit(data, backend="compiled")
