"""Seeded random step functions, compiled and set against eager PyTorch, with NaN and infinities among the data."""

import math
import random

import pytest
import torch

import torchvol as tv
from tests.support import close

SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, 3.0, 7.0, 49.0, -98.0, 1e-300, 1e300, math.inf, -math.inf, math.nan]
# These round as PyTorch does, so any composition of them must agree to the last bit.
EXACT = [
    torch.add,
    torch.sub,
    torch.mul,
    lambda a, b: a / (b.abs() + 0.0),
    torch.maximum,
    torch.minimum,
    lambda a, b: a * b - 1,
    lambda a, b: torch.where(a < b, a, -b),
    lambda a, b: torch.where(a / b.abs() >= 1, b, 2 * a),
    lambda a, b: torch.where((a == b) | a.isnan(), 3.0, b),
    lambda a, b: 0.0 * a + b,
    lambda a, b: 0.1 * (3 * a) - b,
    lambda a, b: (a / 7).floor() + b.ceil(),
    lambda a, b: a.clamp(-2, 5) * b.relu(),
    lambda a, b: a.nan_to_num(1.0, 2.0, -2.0) - b.trunc(),
    lambda a, b: a**2 * b.sign(),
]
FUNCTIONS = [
    "exp",
    "exp2",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sqrt",
    "rsqrt",
    "reciprocal",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "erf",
    "erfc",
    "sigmoid",
]


def data(seed, rows=6, lanes=200):
    generator = torch.Generator().manual_seed(seed)
    special = torch.tensor(SPECIAL, dtype=torch.float64)
    special = special[torch.randint(len(SPECIAL), (rows, lanes), generator=generator)]
    usual = 3 * torch.randn(rows, lanes, dtype=torch.float64, generator=generator)
    return torch.where(torch.rand(rows, lanes, generator=generator) < torch.linspace(0, 0.9, lanes), special, usual)


def random_step(seed):
    def step(carry, x, p):
        chooser = random.Random(seed)
        values = [carry, x, p]
        for _ in range(12):
            values.append(chooser.choice(EXACT)(chooser.choice(values), chooser.choice(values[-4:])))
        return values[-6], torch.stack(values[3:], -1)

    return step


@pytest.mark.parametrize("seed", range(25))
def test_a_random_step_equals_eager_to_the_last_bit(seed):
    arguments = random_step(seed), data(seed + 100)[0], data(seed), data(seed + 200)[0]
    found, wanted = (tv.scan(*arguments, backend=backend) for backend in ("compiled", "eager"))
    torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("function", [*(getattr(torch, name) for name in FUNCTIONS), torch.special.log_ndtr])
def test_each_function_and_its_gradient_equal_eager_everywhere(function):
    edges = torch.tensor([[*SPECIAL, -40.0, -8.0, 1e-9, -1e-9]], dtype=torch.float64)
    x = torch.cat([edges, data(0, 1), data(1, 1) / 10], 1).requires_grad_()
    found, wanted = (
        tv.scan(lambda carry, x, _: (carry, function(x)), None, x, backend=backend)[1]
        for backend in ("compiled", "eager")
    )
    close(found, wanted, 1e-12, 1e-300)
    is_usual = (x.abs() < 50) & wanted.isfinite()
    close(*(torch.autograd.grad(y.sum(), x)[0][is_usual] for y in (found, wanted)), 1e-9, 1e-15)


def test_the_floor_of_a_whole_quotient_is_that_number():
    p = torch.arange(1.0, 201.0, dtype=torch.float64)
    k = torch.arange(1.0, 21.0, dtype=torch.float64)[:, None]
    found = tv.scan(lambda carry, x, p: (carry, (x / p).floor()), None, k * p, p, backend="compiled")[1]
    assert (found == k).all()
