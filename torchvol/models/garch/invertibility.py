"""Keeps the search where a variance filter forgets its start."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvol.core import Values

_MOST_LEFT = 0.01
# Added at each row, so that a forgotten start never becomes a subnormal number, which is slow.
_FLOOR = 1e-100


@dataclass(frozen=True)
class Invertibility:
    """Wintenberger's empirical condition with a margin: |∂h_T / ∂h_1| ≤ max(1%, (Σ beta)^T) along the fitted path.

    With one lag that derivative is Π_t ∂h_(t+1) / ∂h_t. The second term is what the start would leave with no
    response to shocks, so a persistent filter is free as long as its shocks don't slow its forgetting.
    `slopes(state, seen, c)` gives (B, lags) derivatives of the recursion in h.
    """

    slopes: Callable[[Values, Values, Values], Tensor]
    reason = (
        "The estimates are at the edge of the region where the filter forgets its start (see the option `invertible`)"
    )

    def begin(self, state: Values, c: Values, rows: Tensor) -> Values:
        allowed = torch.ones_like(rows) * _MOST_LEFT
        if "beta" in c:
            allowed = torch.maximum(allowed, (rows * c.beta.sum(-1).clamp(min=_MOST_LEFT).log()).exp())
        return Values(trace=pad(1 / allowed[:, None], (0, state.pending.shape[1] - 1)))

    def step(self, tracked: Values, state: Values, seen: Values, c: Values) -> Values:
        trace = tracked.trace
        return Values(trace=pad(trace[:, 1:], (0, 1)) + self.slopes(state, seen, c) * trace[:, :1] + _FLOOR)

    def excess(self, tracked: Values) -> Tensor:
        return (tracked.trace.abs().sum(-1) - 1).clamp(min=0)
