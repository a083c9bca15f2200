"""Transitions that depend on the rate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Parameter, Space, Values, space_of
from torchvol.models.regimes.chain import Chain, transition_matrix


@dataclass(frozen=True)
class LevelChain(Chain):
    """Two regimes. The chance of staying in k is Φ(c_k + d_k r_(t-1))."""

    @property
    def space(self) -> Space:
        parameters = [*Parameter("c", 1.0).by_index(2), *Parameter("d", 0.0).by_index(2)]
        return space_of(parameters, d=lambda p, summary: 1 / summary.rate_spread)

    def constants(self, p: Values, like: Tensor) -> Values:
        return Values()

    def transition(self, past: Tensor, c: Values) -> Tensor:
        leave = torch.erfc((c.c + c.d * past[:, :1]) / math.sqrt(2)) / 2
        return transition_matrix(Values(p_12=leave[:, 0], p_21=leave[:, 1]), 2, past[:, 0])
