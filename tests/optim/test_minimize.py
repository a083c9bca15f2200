import pytest
import torch
from scipy import optimize

import torchvol as tv
from tests.support import close


def rosenbrock(x):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(-1)


def starts(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_each_problem_finds_its_own_minimum():
    shift = starts(50, 2)
    for result in (
        tv.minimize(lambda x: rosenbrock(x - shift), 0 * shift),
        tv.minimize(lambda x, s: rosenbrock(x - s), 0 * shift, [shift]),
    ):
        assert set(result.status) == {"converged"}
        close(result.x, 1 + shift, atol=1e-5)
    assert len(result.iterations.unique()) > 5


@pytest.mark.parametrize("size", [4, 40])
def test_bounded_quadratics_match_scipy(size):
    design, target = starts(6, 2 * size, size), starts(6, 2 * size)
    result = tv.minimize(
        lambda x, a, b: (((a @ x[..., None])[..., 0] - b) ** 2).sum(-1),
        torch.zeros(6, size),
        [design, target],
        lower=0,
        upper=0.1,
    )
    assert set(result.status) == {"boundary"}
    for x, a, b in zip(result.x, design.numpy(), target.numpy(), strict=True):
        close(x, optimize.lsq_linear(a, b, (0, 0.1), method="bvls").x, atol=1e-5)


def test_nan_is_a_rejection_and_a_bad_problem_harms_no_other():
    x0 = torch.tensor([[5.0], [0.01], [-1.0]])
    result = tv.minimize(lambda x: (20 * x - x.log()).sum(-1), x0)
    assert list(result.status) == ["converged", "converged", "failed"]
    close(result.x[:2], [[0.05], [0.05]], 1e-5)


@pytest.mark.parametrize("limit", [1, 2, 5, 21])
def test_an_early_stop_is_never_converged_or_worse_than_its_start(limit):
    x0 = starts(40, 10)
    result = tv.minimize(rosenbrock, x0, max_iterations=limit)
    assert set(result.status) == {"max_iterations"}
    assert (result.value <= rosenbrock(x0)).all()
    assert (result.iterations <= limit).all()


def test_a_function_with_no_minimum_does_not_converge():
    assert not tv.minimize(lambda x: x.sum(-1), starts(3, 2), max_iterations=60).converged.any()
