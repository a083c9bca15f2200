"""The panel's regression: its terms on every row, its parameters, and the forecasts that they give.

The variance of the return h rows after t is A_t² exp(b_h · x_t + c · calendar_(t+h)). b is estimated at a few horizons,
the knots, and is linear in ln h between them.

Value at risk and shortfall come from the panel's past standardized sums. For each horizon h, those are the returns
summed over h rows, over the root of the variances that were forecast for them.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values, nan_where_nan
from torchvol.errors import EstimationWarning, warn
from torchvol.forecasting.tails import tail_columns, tail_probability, tails_of_sample
from torchvol.models.panel.calendar import CALENDAR_NAMES, Calendar
from torchvol.models.panel.terms import LARGEST_MOVE, OWN_NAMES, REALIZED_NAMES, Moves

# Each knot, and the first and last rows ahead whose mean square it is fitted to.
KNOTS = {1: (1, 1), 3: (2, 4), 9: (5, 13), 27: (14, 40), 81: (41, 121), 243: (122, 364)}
_KNOT_RATIO = 3

# A larger panel is thinned evenly over dates and series.
_MOST_CASES = 250_000
# A horizon needs this many times its rows of history. Longer ones take the tails of the longest that has them.
_SPANS = 10
_LONGEST_OWN = 66
# One bad tick must not decide every series' shortfall, so a return counts as at most this many times the recent scale.
_LARGEST_RETURN = 2 * LARGEST_MOVE


def knots_for(horizon: int) -> list[int]:
    """The knots that the forecasts up to this horizon depend on."""
    return [knot for knot in KNOTS if knot < _KNOT_RATIO * horizon or knot == 1]


@dataclass(frozen=True)
class Choice:
    """Which terms there are. A row of parameters has the first knot's b, then c, and then the other knots' b."""

    common: bool
    calendar: bool
    realized: bool

    @property
    def terms(self) -> list[str]:
        """The names of x."""
        with_mean = [*OWN_NAMES, *(REALIZED_NAMES if self.realized else ())]
        names = ["intercept", *with_mean, *(["realized_level"] if self.realized else [])]
        return names + [f"common_{name}" for name in with_mean if self.common]

    @property
    def calendar_terms(self) -> list[str]:
        return list(CALENDAR_NAMES) if self.calendar else []

    def names(self, knots: list[int]) -> list[str]:
        first, *others = ([f"{term}@{knot}" for term in self.terms] for knot in knots)
        return [*first, *self.calendar_terms, *(name for names in others for name in names)]

    def slopes(self, params: Tensor, ahead: int) -> Tensor:
        """(..., terms) b for this many rows ahead, from (..., P) parameters."""
        width = len(self.terms)
        place = min(math.log(ahead) / math.log(_KNOT_RATIO), len(KNOTS) - 1)
        below = math.floor(place + 1e-9)

        def of_knot(number: int) -> Tensor:
            return params.narrow(-1, number * width + (len(self.calendar_terms) if number else 0), width)

        return of_knot(below) if place - below < 1e-9 else of_knot(below).lerp(of_knot(below + 1), place - below)


@dataclass(frozen=True)
class Design:
    """The terms of every series on every row. `returns` is (T, N), on the rows where any series has one."""

    choice: Choice
    returns: Tensor
    moves: Moves
    calendar: Calendar | None

    @classmethod
    def of(
        cls, choice: Choice, returns: Tensor, realized: Tensor | None, weekday: np.ndarray | None, backend: str
    ) -> "Design":
        moves = Moves.of(returns, realized, common=choice.common, backend=backend)
        return cls(choice, returns, moves, None if weekday is None else Calendar.of(returns, moves, weekday, backend))

    def terms(self, rows: Tensor | slice, columns: Tensor | slice, *, with_calendar: bool = False) -> Tensor:
        """(n, terms) for n pairs of a row and a column, or (rows, N, terms) for two slices."""
        own = self.moves.own[rows, columns]
        common = self.moves.common[rows]
        if isinstance(rows, slice):
            common = common[:, None].expand(-1, own.shape[1], -1)
        parts = [torch.ones_like(own[..., :1]), own, common]
        if with_calendar and self.calendar is not None:
            parts.append(self.calendar.echoes(rows, columns, 1))
        return torch.cat(parts, -1)

    def variances(self, rows: Tensor, columns: Tensor, params: Tensor, horizon: int) -> Tensor:
        """(horizon, n) from n origins, at (n, P) or (P,) parameters. NaN where a series is not ready."""
        x = self.terms(rows, columns)
        level = torch.where(self.moves.is_ready[rows, columns], self.moves.level[rows, columns], torch.nan)
        c = params.narrow(-1, x.shape[-1], len(self.choice.calendar_terms))
        logs = x.new_empty(horizon, len(x))
        for ahead in range(1, horizon + 1):
            logs[ahead - 1] = (x * self.choice.slopes(params, ahead)).sum(-1)
            if self.calendar is not None:
                logs[ahead - 1] += (self.calendar.echoes(rows, columns, ahead) * c).sum(-1)
        return logs.exp_().mul_(level**2)


def standardized_tails(
    design: Design, params: Tensor, stop: int, horizon: int, levels: tuple[float, ...]
) -> tuple[Tensor, int]:
    """(horizon, levels, 2) quantiles and means beyond them, from the first `stop` rows; and the number of cases.

    `params` is (P,), or (N, P) with a row for each series.
    """
    moves = design.moves
    is_case = (moves.is_ready & moves.is_traded)[: stop - 1] & moves.scale[1:stop].isfinite()
    rows, columns = is_case.nonzero().unbind(-1)
    if (stride := -(-len(rows) // _MOST_CASES)) > 1:
        is_kept = (rows + columns) % stride == 0
        rows = rows[is_kept]
        columns = columns[is_kept]
    longest = max(1, min(horizon, _LONGEST_OWN, stop // _SPANS))
    variances = design.variances(rows, columns, params if params.ndim == 1 else params[columns], longest)
    total = torch.zeros_like(variances[0])
    total_variance = torch.zeros_like(total)
    tails = []
    for ahead, variance in enumerate(variances, 1):
        target = (rows + ahead).clamp(max=stop - 1), columns
        limit = _LARGEST_RETURN * moves.scale[target]
        total += torch.where(moves.is_traded[target], design.returns[target].clamp(-limit, limit), 0.0)
        total_variance += variance * moves.is_traded[target]
        z = (total * total_variance.rsqrt())[(rows + ahead < stop) & (total_variance > 0)]
        tails.append(tails_of_sample(z[None], levels))
    return torch.stack([*tails, *[tails[-1]] * (horizon - longest)]), len(rows)


def forecast_columns(variance: Tensor, tails: Tensor, levels: tuple[float, ...]) -> Values:
    """Each (horizon, n), from the variances and from tails (horizon, n or 1, levels, 2)."""
    columns = Values(mean=nan_where_nan(torch.zeros_like(variance), variance), variance=variance)
    if levels:
        columns.update(tail_columns(variance.cumsum(0).sqrt()[..., None, None] * tails, levels))
    return columns


def warn_of_few_cases(cases: int, levels: tuple[float, ...]) -> None:
    for level in levels:
        if cases * tail_probability(level) < 1:
            warn(
                f"the panel's {cases:,} standardized returns can't show the level {level:g}: its value at risk is that "
                "of the worst of them, and is breached too often. Use a longer history or more series",
                EstimationWarning,
            )
