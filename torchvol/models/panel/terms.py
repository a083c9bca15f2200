"""The terms of the panel's regression that come from recent moves: each series' own, and their means over the panel.

M_k[x] is the mean of x so far, under weights that halve every k rows. Everything at a row includes that row.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.data.staleness import STALE_ZEROS
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows

# A series enters after this many returns.
ENTRY = 20
HALF_LIVES = (2, 8, 32)
REALIZED_HALF_LIVES = (0.5, 2, 8, 32)
OWN_NAMES = tuple(f"{kind}_{k}" for kind in ("size", "trend") for k in HALF_LIVES)
REALIZED_NAMES = tuple(f"realized_{k}" for k in REALIZED_HALF_LIVES)
_RECENT = 16
_LEVEL = 125
# Added to a ratio inside its logarithm, so that a calm spell can't send a term to minus infinity.
_FLOOR = 0.2
# The standard deviation of a normal, over its mean size.
_SD_PER_SIZE = 1.25
# In units of the recent scale, a move counts as at most this large. A bad tick is then one more wild day.
LARGEST_MOVE = 8.0
LARGEST_IN_TREND = 3.0
# From this many zeros in a row, or rows without a value, a series counts as not trading.
_IDLE_ROWS = STALE_ZEROS
# In the panel's mean, a series' term counts as at most this far from the median.
_WIDEST_DEVIATION = 0.75
_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Moves:
    """What recent moves say on each of the panel's rows. Each is (T, N, ...) unless stated.

    Attributes:
        level: A = M_125[|r|].
        scale: 1.25 (M_16[|r|] + 0.2 A) before the row, and infinite until the series has moved often enough.
        is_traded: Whether the row has a return that is not part of a stale quote.
        is_ready: Whether the series has entered, and can be forecast from this row.
        own: (T, N, k) the series' own terms.
        common: (T, k) their means, for those that have one.
    """

    level: Tensor
    scale: Tensor
    is_traded: Tensor
    is_ready: Tensor
    own: Tensor
    common: Tensor

    @classmethod
    def of(cls, returns: Tensor, realized: Tensor | None, *, common: bool, backend: str) -> "Moves":
        """Filter (T, N) returns and realized variances, with NaN where there is none."""
        zeros = returns.new_zeros(returns.shape[1])
        state = Values(count=zeros, moves=zeros, zeros=zeros, idle=zeros, trend=torch.stack([zeros] * 3, -1))
        state |= _no_history("size", zeros, len(HALF_LIVES))
        rows = Values(y=returns)
        if realized is not None:
            rows["realized"] = realized
            state |= _no_history("realized", zeros, len(REALIZED_HALF_LIVES)) | {"unmeasured": zeros + _IDLE_ROWS}
        windows = Windows.whole(*returns.shape, returns.device)  # type: ignore[call-arg]
        filtered = scan_windows(_step, Values(state), rows, None, windows, backend=backend, key=_step)[1]
        has_entered = filtered.has_entered > 0
        with_mean = len(OWN_NAMES) + (0 if realized is None else len(REALIZED_NAMES)) if common else 0
        means = _panel_means(filtered.own[..., :with_mean], has_entered & (filtered.idle < _IDLE_ROWS))
        return cls(
            filtered.level, filtered.scale, filtered.is_traded > 0, has_entered & ~returns.isnan(), filtered.own, means
        )


def _no_history(name: str, zeros: Tensor, half_lives: int) -> dict[str, Tensor]:
    """The means and weights for these half-lives, and then for the recent scale and the level."""
    return dict.fromkeys((name, f"{name}_weight"), torch.stack([zeros] * (half_lives + 2), -1))


def next_means(
    means: Tensor, weights: Tensor, x: Tensor, is_there: Tensor, half_lives: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """(B, k) each M_k and its sum of weights, after a (B,) x. A missing x leaves the means as they were."""
    pairs = []
    for mean, weight, half_life in zip(means.unbind(-1), weights.unbind(-1), half_lives, strict=True):
        total = 2 ** (-1 / half_life) * weight + is_there.double()
        pairs.append((torch.where(is_there, mean + (x - mean) / total.clamp(min=1), mean), total))
    new_means, new_weights = zip(*pairs, strict=True)
    return torch.stack(new_means, -1), torch.stack(new_weights, -1)


def _scale(means: Tensor, moves: Tensor) -> Tensor:
    scale = _SD_PER_SIZE * (means[:, -2] + _FLOOR * means[:, -1])
    return torch.where((moves >= ENTRY) & (scale > 0), scale, torch.inf)


def _log_ratios(means: Tensor, level: Tensor) -> Tensor:
    return torch.log(means / torch.where(level > 0, level, 1.0)[:, None] + _FLOOR)


def _step(state: Values, row: Values, _: None) -> tuple[Values, Values]:
    is_there = ~row.y.isnan()
    zeros = torch.where(is_there, torch.where(row.y == 0, state.zeros + 1, 0.0), state.zeros)
    is_traded = is_there & (zeros < _IDLE_ROWS)
    r = torch.where(is_traded, row.y, 0.0)
    scale = _scale(state.size, state.moves)
    move = torch.minimum(r.abs(), LARGEST_MOVE * scale)
    size, size_weight = next_means(state.size, state.size_weight, move, is_traded, (*HALF_LIVES, _RECENT, _LEVEL))
    level = size[:, -1]

    clipped = (r / scale).clamp(-LARGEST_IN_TREND, LARGEST_IN_TREND)
    trends = []
    for trend, half_life in zip(state.trend.unbind(-1), HALF_LIVES, strict=True):
        decay = 2 ** (-1 / half_life)
        trends.append(decay * trend + half_life**0.5 * (1 - decay) * clipped)
    following = Values(
        count=state.count + is_there.double(),
        moves=state.moves + (r != 0).double(),
        zeros=zeros,
        idle=torch.where(is_traded, 0.0, state.idle + 1),
        trend=torch.stack(trends, -1),
        size=size,
        size_weight=size_weight,
    )
    own = [_log_ratios(size[:, :-2], level), following.trend]
    if "realized" in row:
        measured, terms = _realized_step(state, row.realized, is_traded, level)
        following.update(measured)
        own.append(terms)
    has_entered = (following.count >= ENTRY) & (level > 0)
    flags = Values(is_traded=is_traded.double(), has_entered=has_entered.double(), idle=following.idle)
    return following, Values(flags, level=level, scale=scale, own=torch.cat(own, -1))


def _realized_step(state: Values, variance: Tensor, is_traded: Tensor, level: Tensor) -> tuple[Values, Tensor]:
    """The terms of p = √variance, and then ln(M_125[p] / A + 0.2). Without a recent p, the returns stand in."""
    is_there = is_traded & (variance > 0)
    p = torch.minimum(torch.where(is_there, variance, 0.0).sqrt(), LARGEST_MOVE * _scale(state.realized, state.moves))
    means, weights = next_means(
        state.realized, state.realized_weight, p, is_there, (*REALIZED_HALF_LIVES, _RECENT, _LEVEL)
    )
    unmeasured = torch.where(is_there, 0.0, state.unmeasured + is_traded.double())
    of_returns = torch.cat([state.size[:, :1], state.size[:, :-2]], -1)
    is_measured = (unmeasured < _IDLE_ROWS)[:, None]
    sizes = torch.where(is_measured, _log_ratios(means[:, :-2], means[:, -1]), _log_ratios(of_returns, level))
    usual = torch.where(is_measured, means[:, -1:], _SD_PER_SIZE * level[:, None])
    terms = torch.cat([sizes, _log_ratios(usual, level)], -1)
    return Values(realized=means, realized_weight=weights, unmeasured=unmeasured), terms


def _panel_means(terms: Tensor, is_trading: Tensor) -> Tensor:
    """(T, k) over the series that are trading, or 0 where none is."""
    if not terms.shape[-1]:
        return terms[:, 0]
    rows = max(1, _CELLS_AT_ONCE // terms[0].numel())
    means = []
    for part, counts in zip(terms.split(rows), is_trading.split(rows), strict=True):
        values = part.masked_fill(~counts[..., None], torch.nan).mT.contiguous()
        median = values.nanmedian(-1, keepdim=True).values
        means.append(values.clamp_(median - _WIDEST_DEVIATION, median + _WIDEST_DEVIATION).nanmean(-1))
    return torch.cat(means).nan_to_num(0.0)
