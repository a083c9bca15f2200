"""How yield models are searched."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchvol.core import Nested, Remark, SearchPlan, Values
from torchvol.models.curves.recursion import YieldRecursion

_STRANDED = 1e-3
_UNIDENTIFIED = "There are too few maturities to tell lambda from theta, so lambda was held at 0"
_MERGED = (
    "Two factors have merged, with equal speeds (and in Vasicek a correlation of -1). The fitted curves "
    "hold, but those factors and their parameters mean little; try one factor fewer"
)


def curve_plan(
    curves: YieldRecursion,
    count: int,
    nested: Sequence[Nested],
    kinds_of_factor: Sequence[Mapping[str, float]] = (),
    limit: str = "",
) -> SearchPlan:
    """Where there are many optima, each factor of a winner is in turn replaced by each of `kinds_of_factor`.

    `limit` names the model that this one tends to as two factors merge.
    """
    space = curves.space
    factors = curves.factors

    def starts(count: int) -> Values:
        seeds = iter(range(100))

        def between(low: float, high: float) -> Tensor:
            generator = torch.Generator().manual_seed(next(seeds))
            shares = torch.rand(count, factors.count, generator=generator, dtype=torch.float64, device="cpu")
            return low + (high - low) * shares.index_fill(0, shares.new_zeros(1, dtype=torch.long), 0.5)

        # Each factor starts in its own band of speeds, from a half-life of decades to one of weeks.
        slowest = math.log(0.02)
        fastest = math.log(min(0.6 * 4 ** (factors.count - 1), 20))
        band = torch.arange(factors.count, device="cpu") + between(0, 1)
        groups = factors.starts((slowest + (fastest - slowest) * band / factors.count).exp(), between)
        return space.with_groups(Values({n: x.expand(count) for n, x in space.declared_starts(1).items()}), **groups)

    def variations(point: Tensor) -> Tensor:
        # The curve says little of the speeds, so a search can strand them near 0.
        is_speed = point.new_tensor([parameter.group == "kappa" for parameter in space.parameters]) > 0
        varied = [torch.where(is_speed & (point < math.log(_STRANDED)), math.log(0.1), point)]
        for factor, kind in itertools.product(range(factors.count) if factors.count > 1 else (), kinds_of_factor):
            varied.append(point.clone())
            for group, value in kind.items():
                column = space.names.index(space.members(group)[factor])
                varied[-1][:, column] = space.parameters[column].warped(point.new_tensor(value))
        return torch.stack(varied, 1)

    def is_unidentified(p: Values, summary: Values) -> Tensor:
        return space.unidentified["lambda"](p, summary) & (space.grouped(p)["lambda"] == 0).all(-1)

    def is_merged(p: Values, summary: Values) -> Tensor:
        return factors.have_merged(space.grouped(p)).tril(-1).flatten(1).any(-1)

    remarks = []
    if space.members("lambda"):
        remarks.append(Remark(_UNIDENTIFIED, is_unidentified))
        if factors.count > 1:
            text = f"{_MERGED}, or {limit}, which is the model that they tend to" if limit else _MERGED
            remarks.append(Remark(text, is_merged, is_edge=True))
    ruggedness = 30 if kinds_of_factor else 1
    return SearchPlan(
        count,
        starts,
        nested,
        variations=variations,
        iterations=2000,
        ruggedness=ruggedness,
        remarks=remarks,
        allows_float32=False,
    )
