"""Hamilton's model, in which each regime has a constant mean and variance."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import pandas as pd

from torchvol.base.registry import register
from torchvol.core import Dynamics, nesting
from torchvol.models.regimes.base import OMEGA, RegimeModel
from torchvol.models.regimes.chain import Chain
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.prior import RegimePrior


@register("markov")
@dataclass(frozen=True, repr=False)
class MarkovSwitching(RegimeModel):
    """Returns whose mean and variance switch between regimes, which follow a hidden Markov chain S.

    In regime k, y_t has the mean `mu_k` and the variance `omega_k`. `p_ij` = Pr(S_t = j | S_(t-1) = i).

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.MarkovSwitching().fit(returns).params.round(2)
             mu_1  mu_2  omega_1  omega_2  p_12  p_21
        KO   0.10 -0.29     0.78     9.80  0.03  0.19
        JPM  0.07 -0.16     1.96    22.75  0.01  0.08

    References:
        Hamilton (1989), A new approach to the economic analysis of nonstationary time series and the business cycle.
        Econometrica.

    Args:
        regimes: How many.
        common_variance: Only the mean switches, and regimes are ordered by it.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes.
    """

    _special_cases = ("Constant",)
    _nesting: ClassVar = {"common_variance": nesting.REMOVES_PARAMETERS}
    _result: ClassVar[type[RegimeFit]] = RegimeFit

    regimes: int = 2
    _: KW_ONLY
    common_variance: bool = False
    regularize: bool = False

    @staticmethod
    def _stationary_variances(params: pd.DataFrame) -> pd.Series | None:
        params = params.dropna(axis=1, how="all")
        if not {"p_12", "omega_2"} <= set(params) or {"p_13", "ar1"} & set(params):
            return None
        share = params["p_12"] / (params["p_12"] + params["p_21"])
        gap = params.get("mu_2", 0.0) - params.get("mu_1", 0.0)
        return (1 - share) * params["omega_1"] + share * params["omega_2"] + share * (1 - share) * gap**2

    def _assemble(self) -> Dynamics:
        variance = OMEGA.for_each(1 if self.common_variance else self.regimes)
        prior = RegimePrior(2.0 if self.common_variance else 0.1, (1.0, 1.5)) if self.regularize else None
        return self._switching(Chain(self.regimes), variance, None, prior, self._nested(self.regimes))
