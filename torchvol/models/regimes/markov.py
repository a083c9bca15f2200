"""Hamilton's model, in which each regime has a constant mean and variance."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from torchvol.base.registry import register
from torchvol.core import Dynamics
from torchvol.models.regimes.base import OMEGA, RegimeModel
from torchvol.models.regimes.chain import Chain
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.prior import RegimePrior


@register("markov")
@dataclass(frozen=True, repr=False)
class MarkovSwitching(RegimeModel):
    """In regime k, y_t has the mean `mu_k` and the variance `omega_k`; `p_ij` = Pr(S_t = j | S_(t-1) = i).

    Options:
        regimes: How many.
        common_variance: Only the mean switches, and regimes are ordered by it.
        regularize: Maximize the likelihood times a weak prior that favours lasting regimes.
    """

    _result: ClassVar[type[RegimeFit]] = RegimeFit

    regimes: int = 2
    _: KW_ONLY
    common_variance: bool = False
    regularize: bool = False

    def _assemble(self) -> Dynamics:
        variance = OMEGA.for_each(1 if self.common_variance else self.regimes)
        prior = RegimePrior(2.0 if self.common_variance else 0.1, (1.0, 1.5)) if self.regularize else None
        return self._switching(Chain(self.regimes), variance, None, prior, self._nested(self.regimes))
