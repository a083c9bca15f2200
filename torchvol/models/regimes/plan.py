"""How regime models are searched, with or without a prior, and where from.

Their likelihoods have many optima, of a few recognizable types. The starts, which are for data of unit variance, cycle
through the types and spread out within each. A longer list always begins with the shorter one.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchvol.core import Nested, Parameter, Remark, SearchPlan, Values
from torchvol.models.regimes import chain
from torchvol.models.regimes.chain import with_more_regimes
from torchvol.models.regimes.prior import RegimePrior
from torchvol.models.regimes.recursion import SwitchingRecursion

# Ranges of the chance of leaving the calmest and the wildest regime: persistent, sticky, fast, one-day.
_LEAVING = (
    ((0.002, 0.03), (0.003, 0.05)),
    ((0.01, 0.1), (0.05, 0.4)),
    ((0.1, 0.7), (0.2, 0.8)),
    ((0.01, 0.2), (0.6, 0.99)),
)

_TRY_THE_PRIOR = "Such fits tend to forecast badly; try the model's option regularize=True"
_FLEETING = f"A regime lasts under two observations on average, so it fits outliers and not a state. {_TRY_THE_PRIOR}"


class StartDraws:
    """Each call gives (count, regimes) new numbers. Row i is the same whatever the count."""

    def __init__(self, count: int, regimes: int) -> None:
        self._shape = (count, regimes)
        self._calls = 0

    def between(self, low: Tensor | float, high: Tensor | float) -> Tensor:
        self._calls += 1
        generator = torch.Generator().manual_seed(self._calls)
        return low + (high - low) * torch.rand(self._shape, generator=generator, dtype=torch.float64, device="cpu")

    def log_between(self, low: float, high: float) -> Tensor:
        return self.between(math.log(low), math.log(high)).exp()


def regime_starts(
    parameters: Sequence[Parameter], regimes: int, count: int, *, stationary: bool, lasting: bool
) -> Values:
    """`lasting` leaves out the fleeting and forgetful regimes, which a prior rules out."""
    draws = StartDraws(count, regimes)
    start = torch.arange(count, device="cpu")[:, None]
    wildness = torch.linspace(0, 1, regimes, dtype=torch.float64, device="cpu")
    matrix = start_transitions(draws, start // 2 % 2 if lasting else start, wildness)
    weights = chain.stationary(matrix)

    def average(values: Tensor) -> Tensor:
        return (weights * values).sum(-1, keepdim=True)

    # One start in five lets the means, not the variances, tell the regimes apart.
    by_mean = (start % 5 == 4) & (regimes > 1)
    level = torch.where(by_mean, draws.log_between(0.7, 1.4), draws.log_between(2, 12)[:, :1] ** wildness)
    level = torch.where(by_mean, 0.5, 1.0) * level / average(level)
    mean = torch.where(
        by_mean, draws.between(1, 2)[:, :1] * wildness * (-1) ** (start // 5), draws.between(-0.3, 0.3) * level.sqrt()
    )
    # Some one-day regimes start as rare jumps of the mean.
    jumps = (start % 8 == 7) & (wildness == 1) & (not lasting)
    mean = torch.where(jumps, -draws.between(0.5, 2.5) * (-1) ** (start % 24 == 23).long(), mean)
    groups = {"mean 0": (mean - average(mean)) * (start > 0), "omega": level}
    if any(parameter.name == "a1_2" for parameter in parameters):
        # Tilt a regime's drift about the usual rate, where a unit of a1 weighs about as much as one of a0.
        tilt = draws.between(-2.5, 2.5) * level.sqrt() * (start % 2) * wildness
        groups |= {"mean 0": groups["mean 0"] - 0.9 * tilt, "mean 1": tilt}
    if any(parameter.group == "alpha" for parameter in parameters):
        groups |= _garch_terms(draws, start % 2 if lasting else start, wildness, level, stationary)
    groups["sigma"] = groups["omega"].sqrt()
    staying = matrix.diagonal(dim1=1, dim2=2).clamp(max=0.999)
    groups |= {"c": torch.special.ndtri(staying), "stay": staying.logit()}
    spread = draws.log_between(0.75, 1.8)

    values = Values()
    moves = chain.named_moves(matrix)
    for parameter in parameters:
        regime = [other.name for other in parameters if other.group == parameter.group].index(parameter.name)
        if parameter.group == "moves":
            values[parameter.name] = moves[parameter.name]
        else:
            declared = parameter.starts[0] * (spread if parameter.group == "nu" else torch.ones_like(spread))
            values[parameter.name] = groups.get(parameter.group, declared)[:, regime]
    return values


def start_transitions(draws: StartDraws, start: Tensor, wildness: Tensor) -> Tensor:
    regimes = len(wildness)
    calm, wild = wildness.new_tensor(_LEAVING).log()[start[:, 0] % len(_LEAVING)].unbind(1)
    low, high = (calm[:, end, None] + (wild - calm)[:, end, None] * wildness**2 for end in (0, 1))
    leaving = draws.between(low, high).exp() * (regimes > 1)
    others = 1 - torch.eye(regimes, dtype=torch.float64, device="cpu")
    shares = torch.stack([draws.log_between(0.1, 1) for _ in range(regimes)], -1) * others
    return torch.diag_embed(1 - leaving) + leaving[..., None] * shares / shares.sum(-1, keepdim=True).clamp(min=1e-9)


def _garch_terms(
    draws: StartDraws, start: Tensor, wildness: Tensor, level: Tensor, stationary: bool
) -> dict[str, Tensor]:
    """Three types in turn: all regimes revert; a calm one decays and a wild one grows; the wild one forgets."""
    style = start % 3
    persistence = 1 - torch.where(start % 9 == 2, draws.log_between(0.003, 0.9), draws.log_between(0.01, 0.2))
    omega = level * (1 - persistence)
    if not stationary and len(wildness) > 1:
        growing = (style == 1) & (wildness == 1)
        persistence = torch.where(growing, 1 + 0.5 * (level - 1).abs() * draws.log_between(0.05, 1), persistence)
        omega = torch.where(style == 1, draws.log_between(0.001, 0.05) * level, omega)
    reaction = torch.where(start % 9 == 2, draws.log_between(0.01, 0.6), draws.log_between(0.02, 0.2))
    alpha = persistence * reaction
    beta = persistence * (1 - reaction)
    forgets = (style == 2) & (start % 9 != 2) & (wildness == 1)
    alpha = torch.where(forgets, draws.between(0.3, 0.95 if stationary else 1.5), alpha)
    return {"omega": torch.where(forgets, level / 5, omega), "alpha": alpha, "beta": torch.where(forgets, 0.0, beta)}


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
