import gc
import math
import threading
import time

import numpy as np
import pytest
import torch
from scipy import special
from torch.nn import functional as F

import torchvol as tv
from tests.support import TYPICAL, close, make, simulated
from torchvol import progress
from torchvol.engine import code_cache, linalg
from torchvol.engine.cpu import jit
from torchvol.engine.modes import outside_all_modes
from torchvol.engine.random import Stream, seed_states


def randn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def apply(function, x, backend="compiled"):
    return tv.scan(lambda carry, row, _: (carry, function(row)), None, x[None], backend=backend)[1][0]


SPECIAL = [0.0, -0.0, 5e-324, 1e-310, 2.3e-308, -1e-310, -1.0, 1.0, 709.7, 710.0, -708.0, -745.0, -746.0, 1.7e308]
SPECIAL += [math.inf, -math.inf, math.nan]


@pytest.mark.parametrize("function", [torch.exp, torch.log, torch.log1p, torch.expm1, torch.sqrt, torch.tanh])
def test_vector_math_matches_pytorch_everywhere(function):
    spread = torch.cat(
        [randn(2000), 200 * randn(2000, seed=1), (200 * randn(2000, seed=2)).exp(), 1 + 1e-9 * randn(99)]
    )
    x = torch.cat([spread, torch.tensor(SPECIAL, dtype=torch.float64)])
    close(apply(function, x), function(x), rtol=1e-15, atol=1e-323)


def written_in_place(x):
    y = torch.zeros_like(x)
    y[:, 1:] = x[:, :2]
    y[:, 0] += x[:, 2]
    return y.mul_(x)


LAYER = randn(3, 3), randn(3)
OPERATIONS = {
    "powers": lambda x: x**3 + x.abs() ** x.flip(-1) + 2**x + x.abs() ** -1.5 + x ** torch.tensor([2.0, 3.0, 0.0]),
    "choices": lambda x: torch.where(x > 0, x, -2 * x).clamp(0.2, 1.5) + torch.maximum(x, x.roll(1, -1)) + x.relu(),
    "reductions": lambda x: x.logsumexp(-1) + x.mean(-1) * x.amax(-1) + x.cumsum(-1).amin(-1),
    "networks": lambda x: F.linear(x, *LAYER).sigmoid() + F.softplus(x) + x.softmax(-1) * x.log_softmax(-1),
    "matrices": lambda x: (torch.diag_embed(x) @ (x[:, :, None] * x[:, None]).tril()).diagonal(dim1=1, dim2=2),
    "special": lambda x: x.lgamma() + x.erf() + x.erfc() * x.sin() + torch.logaddexp(x, x.cos()),
    "in place": written_in_place,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_and_their_gradients_compile(name):
    x = randn(11, 3).requires_grad_()
    found, wanted = apply(OPERATIONS[name], x), OPERATIONS[name](x)
    close(found, wanted, 1e-12)
    close(*(torch.autograd.grad((y**2).sum(), x)[0] for y in (found, wanted)), 1e-10, 1e-12)


def smoothing(carry, row, p):
    level = p["decay"] * carry + row.abs()
    return level, {"log": level.log(), "pair": torch.stack([level, row * p["decay"]], -1)}


@pytest.mark.parametrize(
    "options", [{}, {"total": True}, {"reverse": True, "lengths": torch.tensor([0, 1, 5, 9, 3] * 2)}]
)
def test_scan_equals_a_plain_loop_to_second_order(options):
    x, decay = randn(9, 10).requires_grad_(), randn(10, seed=1).sigmoid().requires_grad_()
    results = []
    for backend in ("eager", "compiled"):
        last, outputs = tv.scan(smoothing, 1.0, x, {"decay": decay}, backend=backend, **options)
        loss = last.sum() + (outputs["log"] ** 2).sum() + outputs["pair"].sum()
        first = torch.autograd.grad(loss, (x, decay), retain_graph=True)
        again = torch.autograd.grad(loss, (x, decay), create_graph=True)
        second = torch.autograd.grad(sum((g**2).sum() for g in again), (x, decay))
        results.append([last, *outputs.values(), *first, *second])
    for found, wanted in zip(*results, strict=True):
        close(found, wanted, 1e-10, 1e-12)
    for lane, length in enumerate(options.get("lengths", [9] * 10)):
        level, rows = 1.0, x[:length, lane].tolist()
        for value in reversed(rows) if options.get("reverse") else rows:
            level = decay[lane].item() * level + abs(value)
        close(results[1][0][lane], level)


def test_threads_do_not_change_a_bit():
    x, before = randn(500, 203), torch.get_num_threads()
    try:
        results = []
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(tv.scan(smoothing, 1.0, x, {"decay": 0.9})[1]["log"])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


WEIGHT = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
PER_SERIES = torch.tensor([1.0, 2.0], dtype=torch.float64)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (torch.special.i0, "aten.i0"),
        (lambda x: x - x.mean(), "mixes the series"),
        (lambda x: x + x[0], "mixes the series"),
        (lambda x: x if x.sum() > 0 else -x, "_local_scalar_dense"),
        (lambda x: x * max(x.tolist()), "tolist"),
        (lambda x: x * WEIGHT, "closes over"),
        (lambda x: x * PER_SERIES, "another size"),
    ],
)
def test_a_step_that_cannot_be_compiled_runs_eagerly_and_says_why(function, reason):
    x = randn(2)
    with pytest.warns(tv.EagerFallbackWarning, match=reason):
        close(apply(function, x, "auto"), function(x))
    with pytest.raises(ValueError, match=reason):
        apply(function, x)


def test_a_changed_closure_is_never_stale():
    factor = [2.0]

    def scaled(x):
        return x * factor[0]

    x = randn(3)
    close(apply(scaled, x), 2 * x)
    factor[0] = 5.0
    close(apply(scaled, x), 5 * x)


def test_bad_calls_are_refused():
    x = randn(4, 3)
    with pytest.raises(ValueError, match="carry"):
        tv.scan(lambda c, row, p: (row[:, None], row), 0.0, x)
    with pytest.raises(ValueError, match="lengths"):
        tv.scan(smoothing, 1.0, x, {"decay": 0.5}, lengths=torch.tensor([1, 2, 5]))
    with pytest.raises(ValueError, match="3 rows"):
        tv.scan(smoothing, torch.ones(2), x, {"decay": 0.5})


def test_a_damaged_or_unwritable_kernel_cache_is_harmless(tmp_path, monkeypatch):
    x = randn(3)
    monkeypatch.setenv("TORCHVOL_CACHE", str(tmp_path))
    apply(lambda x: x * 1.2345, x)
    (cached,) = tmp_path.iterdir()
    cached.write_bytes(cached.read_bytes()[:-50])
    for folder in (tmp_path, cached / "below a file"):
        monkeypatch.setenv("TORCHVOL_CACHE", str(folder))
        monkeypatch.setattr(jit, "_loaded", {})
        close(apply(lambda x: x * 1.2345, x), 1.2345 * x)


def test_a_step_that_closes_over_a_changing_number_keeps_a_bounded_store(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHVOL_CACHE", str(tmp_path))
    monkeypatch.setattr(jit, "_loaded", {})
    monkeypatch.setattr(jit, "_MOST_LOADED", 2)
    monkeypatch.setattr(code_cache, "_MOST_VARIANTS", 3)
    monkeypatch.setattr(code_cache, "_MOST_FILES", 5)
    (tmp_path / "notes.txt").write_text("mine", "utf-8")
    x, y = randn(3), randn(40, 2)
    model, params = tv.Constant(mean="zero"), torch.full((2, 1), 0.9, dtype=torch.float64)
    before = model.loglik(params, y)
    others = len(list(tmp_path.iterdir()))
    for factor in (0.11, 0.12, 0.13, 0.14, 0.15):
        close(apply(lambda x, factor=factor: x * factor, x), x * factor)
    assert (len(jit._loaded), len(list(tmp_path.iterdir()))) == (2, min(others + 3, 6))
    for function in (torch.exp, torch.abs, torch.neg, torch.square):
        apply(function, x)
    assert len(list(tmp_path.iterdir())) == 6
    assert (tmp_path / "notes.txt").read_text("utf-8") == "mine"
    # A kernel in use outlives its place in the store.
    gc.collect()
    close(model.loglik(params, y), before)


def test_a_long_compile_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("TORCHVOL_CACHE", str(tmp_path))
    apply(lambda x: x * 7.25 + 1, randn(3))
    assert not capsys.readouterr().err
    build = jit._compile
    monkeypatch.setattr(progress, "_LONG_SECONDS", 0)
    monkeypatch.setattr(jit, "_compile", lambda text: time.sleep(0.5) or build(text))
    apply(lambda x: x * 7.5 + 1, randn(3))
    assert "compiling a large kernel" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [1, 3])
def test_a_lazily_negated_view_keeps_its_sign(rows):
    y = randn(rows, rows)
    view = torch.complex(y, y).conj().imag
    assert view.is_neg()
    total = tv.scan(lambda carry, x, p: (carry + x * p**3, carry), view[0], view, view[0], backend="compiled")[0]
    close(total, -y[0] + y.sum(0) * y[0] ** 3)


def test_factorizations_go_in_bounded_batches(monkeypatch):
    def factorized():
        data = simulated("garch", 1000, 5)
        fit = tv.GARCH().fit(data)
        return fit.loglik, fit.std_errors(), make("haas").fix(data, TYPICAL["haas"]).persistence

    wanted = factorized()
    monkeypatch.setattr(linalg, "_MOST_MATRICES", 2)
    sizes = {}
    for name in ("eigh", "eigvals", "solve_ex"):

        def counted(matrix, *others, name=name, factorize=getattr(torch.linalg, name)):  # noqa: B008
            sizes[name] = max(sizes.get(name, 0), len(matrix))
            return factorize(matrix, *others)

        monkeypatch.setattr(torch.linalg, name, counted)
    for mine, theirs in zip(factorized(), wanted, strict=True):
        close(mine, theirs, 1e-3)
    assert sizes == {"eigh": 2, "eigvals": 2}


def test_the_generator_is_mrg32k3a_and_its_laws_are_right():
    from scipy import stats

    def step(state, row, shape):
        random = Stream(state)
        draws = torch.cat([random.uniform(), random.normal(), random.gamma(shape)], -1)
        return random.state, draws

    states = seed_states(1, [(lane,) for lane in range(100)], torch.device("cpu"))
    _, draws = tv.scan(step, states, torch.zeros(300, 100), torch.tensor([[0.3, 40.0]], dtype=torch.float64))
    for sample, law in zip(
        draws.flatten(0, 1).T, (stats.uniform, stats.norm, stats.gamma(0.3), stats.gamma(40)), strict=True
    ):
        assert stats.kstest(sample, law.cdf).pvalue > 0.001

    a, b, exact = [int(x) for x in states[0, :3]], [int(x) for x in states[0, 3:]], []
    for _ in range(200):
        a = [*a[1:], (1403580 * a[1] - 810728 * a[0]) % 4294967087]
        b = [*b[1:], (527612 * b[2] - 1370589 * b[0]) % 4294944443]
        exact.append((a[2] - b[2]) % 4294967087 / 4294967088)
    close(Stream(states[:1]).uniform(200)[0], exact, 1e-15)


def test_the_derivative_of_digamma_in_a_time_loop_equals_scipy():
    x = np.r_[np.geomspace(1e-12, 1e12, 97), -np.geomspace(1e-9, 30.1, 60), 1.0, -0.5]
    xs = torch.tensor(x)[:, None].requires_grad_()
    found = tv.scan(lambda carry, x, _: (carry, x.digamma()), 0.0, xs, backend="compiled")[1]
    close(torch.autograd.grad(found.sum(), xs)[0][:, 0], special.polygamma(1, x), 1e-11)


def test_the_thread_that_traces_does_not_end_with_its_work():
    """One that ended just before Python did is suspected of aborting the process."""
    thread = outside_all_modes(threading.current_thread)
    assert thread.is_alive()
    assert outside_all_modes(lambda: outside_all_modes(threading.current_thread)) is not thread


def test_log_gamma_and_its_derivative_in_a_time_loop_equal_scipy():
    x = np.r_[np.geomspace(1e-12, 1e12, 97), -np.geomspace(1e-9, 30.1, 60), 1.0, 2.0, -0.5, -2.5]
    xs = torch.tensor(x)[:, None].requires_grad_()
    found = tv.scan(lambda carry, x, _: (carry, x.lgamma()), 0.0, xs, backend="compiled")[1]
    close(found[:, 0], special.gammaln(x), 1e-13, 2e-14)
    close(torch.autograd.grad(found.sum(), xs)[0][:, 0], special.digamma(x), 1e-12, 1e-14)
    poles = torch.tensor([[0.0], [-3.0], [torch.inf]])
    assert tv.scan(lambda carry, x, _: (carry, x.lgamma()), 0.0, poles, backend="compiled")[1].isposinf().all()


def test_a_kernel_that_cannot_be_written_leaves_nothing_in_the_cache(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setenv("TORCHVOL_CACHE", str(tmp_path))
    monkeypatch.setattr(code_cache.os, "replace", full_disk)
    close(apply(lambda x: x + 0.7531, randn(3)), randn(3) + 0.7531)
    assert not list(tmp_path.iterdir())
