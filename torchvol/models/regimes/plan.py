"""How regime models are searched, with or without a prior."""

import functools
from collections.abc import Sequence

from torch import Tensor

from torchvol.core import Nested, Remark, SearchPlan, Values
from torchvol.models.regimes.chain import with_more_regimes
from torchvol.models.regimes.prior import RegimePrior
from torchvol.models.regimes.recursion import SwitchingRecursion
from torchvol.models.regimes.starts import regime_starts

_TRY_THE_PRIOR = "Such fits tend to forecast badly; try the model's option regularize=True"
_FLEETING = f"A regime lasts under two observations on average, so it fits outliers and not a state. {_TRY_THE_PRIOR}"


def regime_plan(recursion: SwitchingRecursion, prior: RegimePrior | None, nested: Sequence[Nested]) -> SearchPlan:
    regimes = recursion.chain.regimes
    has_garch = recursion.garch is not None
    density = recursion.density
    count = (8 if has_garch else 2) if regimes == 1 else (72 if has_garch and not prior else 16) * (regimes - 1)
    is_stationary = recursion.startup == "unconditional"
    starts = functools.partial(
        regime_starts, recursion.space.parameters, regimes, stationary=is_stationary, lasting=prior is not None
    )
    plan = functools.partial(SearchPlan, count, starts, nested, with_more_regimes)

    def is_fleeting(p: Values, summary: Values) -> Tensor:
        return (recursion.at_typical_row(p, summary).transition.diagonal(dim1=1, dim2=2) < 0.5).any(-1)

    if prior is not None:
        least_nu = density.parameters[0].accepted[0] if density.parameters else 0.0
        return plan(
            log_prior=lambda p, summary: prior.log_density(recursion.at_typical_row(p, summary), summary, least_nu)
        )
    return plan(remarks=[Remark(_FLEETING, is_fleeting)], remedy=_TRY_THE_PRIOR) if regimes > 1 else plan()
