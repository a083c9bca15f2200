"""A variance that does not move, as a benchmark."""

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd
from torch import Tensor

from torchvol.base.registry import register
from torchvol.core import VARIANCE_FLOOR, Parameter, Values, nesting
from torchvol.models.garch.base import VolatilityModel


@register("constant")
@dataclass(frozen=True, repr=False)
class Constant(VolatilityModel):
    """A constant variance, h = omega: the historical estimator, and the benchmark for all the others.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.Constant().fit(returns).params.round(2)
               mu  omega
        KO   0.04   2.11
        JPM  0.04   4.60
    """

    _nesting: ClassVar = {"p": nesting.any_value, "q": nesting.any_value}

    def variance_parameters(self) -> list[Parameter]:
        return [Parameter("omega", 1.0, VARIANCE_FLOOR, power=2)]

    def recursion(self, e: Tensor, h: Tensor, p: Values) -> Tensor:
        return p.omega

    def expected(self, h: Tensor, p: Values) -> Tensor:
        return p.omega

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series:
        return params["omega"]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.in_mean and self.mean == "constant":
            raise ValueError("in_mean needs a variance that moves, or kappa can't be told from mu")
