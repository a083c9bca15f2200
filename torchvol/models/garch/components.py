"""A variance with a slow component of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Ranges, Values
from torchvol.models.garch.recursion import GARCHRecursion


@dataclass(frozen=True)
class ComponentRecursion(GARCHRecursion):
    """`pending` is the next (h, q) itself, and the equation maps one such (B, 2) pair to the next."""

    def next_pending(self, pending: Tensor, h: Tensor, terms: Callable[[Tensor], Tensor]) -> Tensor:
        return terms(torch.cat([h, pending[:, 1:]], -1))

    def steady_pending(self, terms: Tensor) -> Tensor:
        return terms

    def first_state(self, states: Sequence[Values]) -> Values:
        return states[0]

    def _linear_law(self, c: Values) -> tuple[Tensor, Tensor]:
        return c.rho, torch.where(c.rho < 1, c.omega / (1 - c.rho), torch.nan)

    def stationary_terms(self, c: Values) -> Tensor:
        return self._linear_law(c)[1].expand(-1, 2)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        persistence, h = self._linear_law(c)
        return persistence[:, 0], None if self.has_regressors else h[:, 0]


def engle_lee(most_rho: float) -> Ranges:
    """Engle and Lee's conditions, which keep both components positive and the second the slower."""

    def least_beta(known: Values) -> Tensor | float:
        return known.get("beta", known.get("phi", 0.0))

    return Ranges(
        {
            "rho": lambda known: (known.get("alpha", 0.0) + least_beta(known), most_rho),
            "alpha": lambda known: (0.0, known.rho - least_beta(known)),
            "beta": lambda known: (known.get("phi", 0.0), known.rho - known.alpha),
            "phi": lambda known: (0.0, known.beta),
        },
        "phi ≤ beta and alpha + beta ≤ rho ≤ 1",
        {"alpha": ("", "alpha is rho"), "beta": ("", "alpha + beta is rho"), "phi": ("", "phi is beta")},
    )
