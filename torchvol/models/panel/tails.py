"""Value at risk and shortfall from the panel's past standardized sums.

For each horizon h, those are the returns summed over h rows, over the root of the variances that were forecast for
them.
"""

import torch
from torch import Tensor

from torchvol.core import Values, nan_where_nan
from torchvol.errors import EstimationWarning, warn
from torchvol.forecasting.tails import tail_probability, tails_of_sample
from torchvol.models.panel.design import Design
from torchvol.models.panel.terms import LARGEST_MOVE

# A larger panel is thinned evenly over dates and series.
_MOST_CASES = 250_000
# A horizon needs this many times its rows of history. Longer ones take the tails of the longest that has them.
_SPANS = 10
_LONGEST_OWN = 66
# One bad tick must not decide every series' shortfall, so a return counts as at most this many times the recent scale.
_LARGEST_RETURN = 2 * LARGEST_MOVE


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
    for position, level in enumerate(levels):
        deviation = variance.cumsum(0).sqrt()
        columns[f"var_{level:g}"] = deviation * tails[:, :, position, 0]
        columns[f"es_{level:g}"] = deviation * tails[:, :, position, 1]
    return columns


def warn_of_few_cases(cases: int, levels: tuple[float, ...]) -> None:
    for level in levels:
        if cases * tail_probability(level) < 1:
            warn(
                f"the panel's {cases:,} standardized returns can't show the level {level:g}: its value at risk is that "
                "of the worst of them, and is breached too often. Use a longer history or more series",
                EstimationWarning,
            )
