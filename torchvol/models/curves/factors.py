"""What a family of yield models supplies: the law of its factors, and their bond loadings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Space, Values
from torchvol.errors import argument, model_option

SLOWEST = 1e-6
FASTEST = 50.0
# between(low, high) gives (starts, factors) new numbers.
Between = Callable[[float, float], Tensor]


@dataclass(frozen=True)
class Grid:
    """The maturities and the time step in years, where they are known, and a rate of 100% in the data's units."""

    owner: str
    maturities: Sequence[float] | None
    dt: float | None
    per_unit: float

    @property
    def tau(self) -> Sequence[float]:
        if self.maturities is None:
            raise ValueError(f"{self.owner} has no labelled data to read maturities from; set {argument('maturities')}")
        return self.maturities

    @property
    def step(self) -> float:
        if self.dt is None:
            raise ValueError(
                f"{self.owner} has no dates to read the time step from; set {model_option('dt')}, in years"
            )
        return self.dt


@dataclass(frozen=True)
class Factors(ABC):
    """Each `g` holds the parameters by group, (B, n). They are decimal and per year."""

    nonnegative: ClassVar[bool] = False

    count: int
    grid: Grid

    @property
    @abstractmethod
    def space(self) -> Space: ...

    @property
    @abstractmethod
    def fewest_maturities(self) -> int:
        """How many it takes to tell the prices of risk from the rate's long-run level."""

    @property
    def has_closed_form(self) -> bool:
        return True

    @abstractmethod
    def bond_loadings(self, g: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        """A (B, M) and B (B, M, factors)."""

    @abstractmethod
    def law(self, g: Values) -> tuple[Values, Values]:
        """The stationary state, and the filter's transition terms."""

    def short_rate(self, g: Values) -> tuple[Tensor, Tensor]:
        """Its (B,) intercept, and its (n,) loadings on the factors."""
        return torch.zeros_like(g.kappa[:, 0]), torch.ones_like(g.kappa[0])

    def meets_feller(self, g: Values) -> Tensor:
        """(B, n): whether each factor never reaches zero."""
        raise AttributeError("the Feller condition belongs to CIR; these factors are Gaussian")

    @abstractmethod
    def draw(self, g: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """(steps, paths, factors) after the (paths, factors) given, for one set of parameters."""

    @abstractmethod
    def draw_stationary(self, g: Values, paths: int, generator: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def starts(self, kappa: Tensor, between: Between) -> dict[str, Tensor]:
        """The groups' starts, given (starts, factors) speeds."""

    @abstractmethod
    def ordered(self, g: Values) -> dict[str, Tensor]:
        """The groups that change when the factors are numbered as documented."""

    @abstractmethod
    def have_merged(self, g: Values) -> Tensor:
        """(B, n, n): whether two factors can no longer be told apart."""


def lower_triangle(diagonal: Tensor, below: Tensor) -> Tensor:
    """(B, n, n) from its diagonal (B, n) and the entries below it, row by row."""
    size = diagonal.shape[1]
    rows = [torch.cat([below[:, row * (row - 1) // 2 :][:, :row], diagonal[:, row, None]], -1) for row in range(size)]
    return torch.stack([torch.nn.functional.pad(row, (0, size - row.shape[1])) for row in rows], 1)


def below_diagonal(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[:, row, :row] for row in range(matrix.shape[1])], -1)
