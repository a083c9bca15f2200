"""Quantiles and shortfalls in PyTorch, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from tests.support import close
from torchvol.core import DENSITIES, Values
from torchvol.core.densities import student
from torchvol.core.series import mixture_tail

NU = torch.tensor([2.0001, 2.05, 3, 4.5, 8, 30, 500, 1e5], dtype=torch.float64)[:, None]


@pytest.mark.parametrize("backend", ["compiled", "eager"])
def test_students_tail_and_its_inverse(backend):
    size = torch.tensor([0, 1e-8, 0.3, 1, 2.2, 2.3, 3, 6, 20], dtype=torch.float64)
    close(student.upper_tail(size, NU, backend), stats.t.sf(size, NU), 1e-7)
    close(student.upper_tail(size, NU[:-1], backend), stats.t.sf(size, NU[:-1]), 1e-10)
    tail = torch.tensor([1e-12, 1e-6, 1e-3, 0.01, 0.025, 0.2, 0.499, 0.5], dtype=torch.float64)
    close(student.upper_quantile(tail, NU[:-1], backend), stats.t.isf(tail, NU[:-1]), 1e-9, 1e-12)
    assert student.upper_quantile(tail, NU * torch.nan, backend).isnan().all()


@pytest.mark.parametrize("level", [1e-4, 0.025, 0.5, 0.99])
@pytest.mark.parametrize("weights", [[1.0], [0.9, 0.1]])
@pytest.mark.parametrize(
    ("dist", "shape"),
    [
        ("normal", {}),
        ("t", {"nu": 4.0}),
        ("skewt", {"nu": 5.0, "skew": -0.4}),
        ("ged", {"nu": 1.01}),
        ("ged", {"nu": 6.0}),
    ],
)
def test_a_mixtures_tail_equals_quadrature_of_its_density(dist, shape, weights, level):
    c = Values({name: torch.tensor([[value]], dtype=torch.float64) for name, value in shape.items()})
    c.update(DENSITIES[dist].constants(c))
    parts = [torch.tensor([row[: len(weights)]], dtype=torch.float64) for row in (weights, [0.1, -1.0], [0.8, 9.0])]
    quantile, shortfall = map(float, mixture_tail(dist, c, *parts, level, "compiled"))

    def density(x):
        x = torch.as_tensor(x).reshape(-1, 1)
        return (parts[0] * DENSITIES[dist].log_density(x - parts[1], parts[2], c).exp()).sum(-1).numpy()

    # A tangent maps a fine, even grid onto the whole tail.
    angle = np.linspace(np.arctan(quantile), np.pi / 2 * (1 if level > 0.9 else -1), 40_001)
    x = np.tan(angle)
    mass = density(x) / np.cos(angle) ** 2
    probability = abs(integrate.simpson(mass, x=angle))
    close(probability, min(level, 1 - level), 1e-6)
    close(shortfall, integrate.simpson(x * mass, x=angle) / integrate.simpson(mass, x=angle), 1e-6)
