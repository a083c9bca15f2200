"""The normal density."""

import math

import torch
from torch import Tensor

from torchvol.core.contract import Uniforms
from torchvol.core.densities.base import LOG_2PI, SymmetricDensity
from torchvol.core.parameters import Values


class Normal(SymmetricDensity):
    name = "normal"

    def log_density(self, residual: Tensor, variance: Tensor, c: Values) -> Tensor:
        return -0.5 * (LOG_2PI + variance.log() + residual**2 / variance)

    def noise(self, uniforms: Uniforms) -> Tensor:
        return torch.special.ndtri(uniforms(1))

    def shock(self, noise: Tensor, c: Values) -> Tensor:
        return noise

    def absolute_moment(self, order: Tensor, c: Values) -> Tensor:
        return torch.exp(order / 2 * math.log(2) + torch.lgamma((order + 1) / 2)) / math.sqrt(math.pi)

    def cdf(self, z: Tensor, c: Values, backend: str) -> Tensor:
        return torch.erfc(-z / math.sqrt(2)) / 2

    def mean_below(self, z: Tensor, c: Values, backend: str) -> Tensor:
        return -self.pdf(z, c)

    def quantile(self, level: Tensor, c: Values, backend: str) -> Tensor:
        return torch.special.ndtri(level)
