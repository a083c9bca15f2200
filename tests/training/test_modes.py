"""PyTorch's modes, against plain autograd through the eager loop."""

import contextlib

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchvol as tv
from tests.support import NAMES, as_tensors, beside, close, make, names_taking, simulated
from torchvol.engine import backend

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def first_use(monkeypatch):
    """So that the tracing, too, happens under the mode."""
    monkeypatch.setattr(backend, "_remembered", type(backend._remembered)())


def gradient(function, at):
    at = at.detach().requires_grad_()
    return torch.autograd.grad(function(at).sum(), at)[0]


def forward_slope(function, at):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(at, at.cos()))).tangent


def under_anomaly_detection(function, at):
    with torch.autograd.set_detect_anomaly(True):
        return gradient(function, at)


def by_rows(jacobian):
    """Each series' log-likelihood depends on its own parameters alone."""
    return jacobian.sum(0)


def compiled(function, at, compiler="aot_eager"):
    torch.compiler.reset()
    return gradient(torch.compile(function, fullgraph=True, backend=compiler), at)


GRADIENTS = {
    "grad": lambda f, at: func.grad(lambda x: f(x).sum())(at),
    "jacrev": lambda f, at: by_rows(func.jacrev(f)(at)),
    "vmap": lambda f, at: func.vmap(func.grad(lambda x: f(x).sum()))(torch.stack([0.9 * at, at]))[1],
    "anomaly": under_anomaly_detection,
    "checkpoint": lambda f, at: gradient(lambda x: checkpoint(f, x, use_reentrant=False), at),
    "vectorized": lambda f, at: by_rows(torch.autograd.functional.jacobian(f, at, vectorize=True)),
    "compile": compiled,
}


def check_modes(function, at, modes=GRADIENTS):
    wanted, value = gradient(lambda x: function(x, "eager"), at), function(at, "eager")
    for mode in modes:
        close(GRADIENTS[mode](lambda x: function(x, "compiled"), at), wanted, 1e-8, 1e-9)
    close(forward_slope(lambda x: function(x, "compiled"), at).sum(), (wanted * at.cos()).sum())
    close(func.vmap(lambda x: function(x, "compiled"))(torch.stack([at, 0.9 * at]))[0], value)
    with torch.inference_mode():
        close(function(at.clone(), "compiled"), value)


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n == "garch" else pytest.mark.slow) for n in NAMES])
def test_every_mode_gives_the_values_of_eager(name):
    model, (params, y) = make(name), (tensor.detach() for tensor in as_tensors(name, 12, 2))
    check_modes(lambda p, backend: model.loglik(p, y, backend=backend, **beside(model, y)), params)
    if name in names_taking("returns", "rates"):

        def through_a_network(raw, backend):
            how = {"backend": backend, **beside(model, y)}
            paths = model.filter(model.constrain(raw, y, **how), y, **how)
            # HAR has no variance where its equation turns negative.
            return (paths.loglik[3:] + paths["variance"][3:].nan_to_num(1.0).log()).sum(0)

        # Where nu varies by row, the t density's second derivatives need a trigamma, which only runs eagerly.
        is_slow = "nu" in model.param_names
        with pytest.warns(tv.EagerFallbackWarning, match="second derivatives") if is_slow else contextlib.nullcontext():
            check_modes(
                through_a_network, 0.2 * torch.arange(12 * params.numel()).double().sin().view(12, *params.shape)
            )


@pytest.mark.parametrize("mode", GRADIENTS)
def test_a_first_use_under_a_mode_compiles(mode, first_use):
    params, y = (tensor.detach() for tensor in as_tensors("garch", 12, 2))
    y[4, 1] = torch.nan
    found = GRADIENTS[mode](lambda p: tv.GARCH().loglik(p, y, backend="compiled"), params)
    close(found, gradient(lambda p: tv.GARCH().loglik(p, y, backend="eager"), params))


@pytest.mark.slow
def test_second_derivatives_in_every_order():
    model, (params, y) = tv.GARCH(), (tensor.detach() for tensor in as_tensors("garch", 12, 2))
    wanted = torch.autograd.functional.hessian(lambda p: model.loglik(p, y, backend="eager").sum(), params)

    def total(p):
        return model.loglik(p, y, backend="compiled").sum()

    for outer in (func.jacrev, func.jacfwd):
        for inner in (func.jacrev, func.jacfwd):
            close(outer(inner(total))(params), wanted, atol=1e-9)
    for vectorize in (False, True):
        close(torch.autograd.functional.hessian(total, params, vectorize=vectorize), wanted, atol=1e-9)


def test_data_and_modules_can_be_mapped_over():
    model, (params, y) = tv.GARCH(), (tensor.detach() for tensor in as_tensors("garch", 12, 2))
    y[4, 1] = torch.nan
    close(func.vmap(model.loglik, (0, 1))(params, y)[:, 0], model.loglik(params, y))
    close(func.vmap(model.filter, (0, 1))(params, y).variance[..., 0].T, model.filter(params, y).variance)
    module = model.module(y)
    found = func.grad(lambda raw: func.functional_call(module, {"raw": raw}, ()).sum())(module.raw.detach())
    close(found, torch.autograd.grad(module().sum(), module.raw)[0])
    close(torch.compile(module, fullgraph=True, backend="aot_eager")(), module())


@pytest.mark.parametrize("total", [False, True])
def test_scan_works_under_the_modes(total):
    xs, lengths = torch.linspace(-1, 2, 18).double().view(6, 3), torch.tensor([6, 2, 5])

    def function(decay, backend):
        def step(level, x, decay):
            return decay * level + x.sin(), (level * decay) ** 2

        last, outputs = tv.scan(step, 0.5, xs * decay, decay, lengths=lengths, total=total, backend=backend)
        return last + (outputs if total else outputs.sum(0))

    check_modes(function, torch.tensor([0.3, 0.6, 0.9]).double(), GRADIENTS.keys() - {"compile"})


def test_a_tangent_that_a_step_closes_over_is_not_lost():
    def function(decay):
        return tv.scan(lambda level, x, _: (decay * level + x, level), 1.0, torch.ones(3, 2).double())[0]

    at = torch.tensor(0.5).double()
    for slope in (lambda: forward_slope(function, at) / at.cos(), lambda: func.jacrev(function)(at)):
        with pytest.warns(tv.EagerFallbackWarning, match="closes over"):
            close(slope(), [3 * 0.25 + 2 * 0.5 + 1] * 2)


def test_another_model_compiles_anew():
    params, y = (tensor.detach() for tensor in as_tensors("garch", 12, 2))
    loss = torch.compile(lambda model: model.loglik(params, y), fullgraph=True, backend="aot_eager")
    for model in (tv.GARCH(), tv.GARCH(startup="backcast")):
        close(loss(model), model.loglik(params, y))


@pytest.mark.slow
def test_the_default_compiler_takes_a_loss():
    params, y = (tensor.detach() for tensor in as_tensors("garch", 12, 2))

    def loss(p):
        return -tv.GARCH().loglik(p.abs(), y).mean()

    close(compiled(loss, params, "inductor"), gradient(loss, params))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autograd.set_detect_anomaly(True)])
def test_fits_and_their_errors_work_under_a_mode(mode, first_use):
    data = simulated("garch", 400)
    with mode():
        fit = tv.GARCH().fit(data, backend="compiled")
        errors, best = fit.std_errors(), tv.minimize(lambda x: ((x - 1) ** 2).sum(-1), torch.zeros(2, 2))
        assert "omega" in str(fit.summary())
    close(errors, tv.GARCH().fit(data).std_errors())
    close(best.x, torch.ones(2, 2), 1e-6)
