"""Markov chains over regimes: their parameters, the filter's update, and the passes back in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Parameter, Space, SumAtMostOne, Values, grouped, space_of, with_groups
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows

MOST_REGIMES = 9
# No move is impossible or certain in an estimate, so the chain has one stationary distribution.
_RAREST = 1e-6
TINY = 1e-150


def _moves(regimes: int, origin: int) -> list[str]:
    return [f"p_{origin + 1}{target + 1}" for target in range(regimes) if target != origin]


@dataclass(frozen=True)
class Chain:
    """Constant transitions: `p_ij` is the chance of moving from i to j."""

    regimes: int

    @property
    def space(self) -> Space:
        rows = [_moves(self.regimes, origin) for origin in range(self.regimes)]
        move = Parameter("move", 0.05, _RAREST, 1 - _RAREST, group="moves", warp=0.5, domain=(0.0, 1.0))
        return space_of([replace(move, name=name) for row in rows for name in row], *map(SumAtMostOne, rows))

    def constants(self, p: Values, like: Tensor) -> Values:
        return Values(transition=transition_matrix(p, self.regimes, like))

    def transition(self, past: Tensor, c: Values) -> Tensor:
        """(B, from, to), into the row after `past`."""
        return c.transition


def transition_matrix(p: Values, regimes: int, like: Tensor) -> Tensor:
    """(B, from, to), from the named probabilities of moving."""
    rows = []
    for origin in range(regimes):
        moves = [p[name] for name in _moves(regimes, origin)]
        moves.insert(origin, torch.ones_like(like) - sum(moves))
        rows.append(torch.stack(moves, -1))
    return torch.stack(rows, -2)


def named_moves(matrix: Tensor) -> Values:
    """The inverse of `transition_matrix`."""
    regimes = range(matrix.shape[-1])
    return Values({f"p_{i + 1}{j + 1}": matrix[:, i, j] for i in regimes for j in regimes if i != j})


def _regime_count(p: Values) -> int:
    return 1 + sum(f"p_1{target}" in p for target in range(2, MOST_REGIMES + 1))


def with_more_regimes(simpler: Space, space: Space, p: Values, like: Tensor) -> Values:
    """A simpler model's values under a richer one's names. A new regime is a twin of the last; new terms are 0."""
    theirs = simpler.grouped(p)
    richer = space.parameters
    values = Values({name: torch.zeros_like(like) for name in space.names})
    for group, columns in grouped(richer, values).items():
        if group in theirs and group != "moves":
            twins = [min(regime, theirs[group].shape[1] - 1) for regime in range(columns.shape[1])]
            values = with_groups(richer, values, **{group: theirs[group][:, twins]})
    if "c_1" in values and "p_12" in p:
        # Transitions that vary equal constant ones where their slopes are 0.
        return Values(values, c_1=-torch.special.ndtri(p.p_12), c_2=-torch.special.ndtri(p.p_21))
    if "stay_1" in values and "p_12" in p:
        return Values(values, stay_1=-p.p_12.logit(), stay_2=-p.p_21.logit())
    matrix = transition_matrix(p, _regime_count(p), like)
    if _regime_count(values) > _regime_count(p):
        matrix = torch.cat([matrix[..., :-1], matrix[..., -1:] / 2, matrix[..., -1:] / 2], -1)
        matrix = torch.cat([matrix, matrix[:, -1:]], 1)
    return Values(values | named_moves(matrix)) if "p_12" in values else values


def renumbered(parameters: Sequence[Parameter], p: Values, order: Tensor) -> Values:
    """The same model with regime k in the place of the old regime order[:, k]."""
    switching = {group: values for group, values in grouped(parameters, p).items() if values.shape[1] > 1}
    moves = switching.pop("moves", None)
    ordered = with_groups(
        parameters, p, **{group: values.take_along_dim(order, 1) for group, values in switching.items()}
    )
    if moves is not None:
        matrix = transition_matrix(p, order.shape[1], moves[:, 0])
        ordered.update(named_moves(matrix.take_along_dim(order[:, :, None], 1).take_along_dim(order[:, None], 2)))
    return ordered


def stationary(matrix: Tensor) -> Tensor:
    """(B, regimes), by removing one regime at a time. It never subtracts, so rare moves stay accurate."""
    if matrix.shape[-1] == 1:
        return torch.ones_like(matrix[:, 0])
    visits = matrix[:, :-1, -1] / (matrix[:, -1, :-1].sum(-1, keepdim=True) + TINY)
    others = stationary(matrix[:, :-1, :-1] + visits[:, :, None] * matrix[:, -1:, :-1])
    weights = torch.cat([others, (others * visits).sum(-1, keepdim=True)], -1)
    return weights / weights.sum(-1, keepdim=True)


def bayes(weights: Tensor, log_densities: Tensor, factors: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """ln Σ_k π_k f_k, and each term's share of that sum. `factors` of moderate size multiply the densities."""
    if weights.shape[-1] == 1:
        return (log_densities if factors is None else log_densities + factors.log())[..., 0], weights
    weights = weights if factors is None else weights * factors
    # Taking out the largest density keeps an outlier from underflowing them all.
    largest = log_densities.detach().amax(-1, keepdim=True)
    joint = weights * torch.exp(log_densities - largest)
    total = joint.sum(-1, keepdim=True)
    return (largest + total.log())[..., 0], joint / total


def advance(weights: Tensor, matrix: Tensor) -> Tensor:
    return (weights[:, :, None] * matrix).sum(1)


def backward_probabilities(filtered: Tensor, matrix: Tensor, predicted: Tensor) -> Tensor:
    """(B, j, k): the probability of regime j today, given regime k tomorrow."""
    return filtered[:, :, None] * matrix / (predicted[:, None] + TINY)


def collapse(shares: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """For each k, the mean and variance of a mixture of the (B, j) laws with `shares` (B, j, k)."""
    mean = (shares * means[:, :, None]).sum(1)
    return mean, (shares * (variances[:, :, None] + (means[:, :, None] - mean[:, None]) ** 2)).sum(1)


def one_hot_of_largest(values: Tensor) -> Tensor:
    """1 at the first largest value of the last axis, and 0 elsewhere."""
    is_largest = (values == values.amax(-1, keepdim=True)).to(values.dtype)
    return is_largest * (is_largest.cumsum(-1) == 1)


def smooth(seen: Values, windows: Windows, backend: str) -> Tensor:
    """Kim's backward pass: (steps, B, regimes) probabilities given all the data.

    `seen` has each row's `filtered` probabilities and its `transition` matrix to the next row.
    """
    rows = Values(filtered=seen.filtered, transition=seen.transition)
    gain = torch.ones_like(seen.filtered[0])
    carry = (gain, torch.ones_like(gain[:, :1]))
    return scan_windows(_smooth_step, carry, rows, None, windows, backend=backend, reverse=True, key=_smooth_step)[1]


def _smooth_step(carry: tuple[Tensor, Tensor], row: Values, _: None) -> tuple[tuple[Tensor, Tensor], Tensor]:
    later, is_last = carry
    gain = torch.where(is_last > 0, 1.0, later / (advance(row.filtered, row.transition) + TINY))
    smoothed = row.filtered * (row.transition * gain[:, None]).sum(-1)
    return (smoothed, torch.zeros_like(is_last)), smoothed


def most_likely_path(seen: Values, windows: Windows, backend: str) -> Tensor:
    """Viterbi's path: (steps, B) regimes from 1. `seen` also has `weights` and `log_densities`."""
    rows = Values(log_densities=seen.log_densities, transition=seen.transition)
    _, best = scan_windows(_best_step, seen.weights[0].log(), rows, None, windows, backend=backend, key=_best_step)
    rows = Values(best=best, transition=seen.transition)
    after_end = torch.ones_like(best[0])
    _, path = scan_windows(_trace_step, after_end, rows, None, windows, backend=backend, reverse=True, key=_trace_step)
    return path @ torch.arange(1, path.shape[-1] + 1, dtype=path.dtype, device=path.device)


def _best_step(arriving: Tensor, row: Values, _: None) -> tuple[Tensor, Tensor]:
    best = arriving + row.log_densities
    return (best[:, :, None] + row.transition.log()).amax(1), best


def _trace_step(following: Tensor, row: Values, _: None) -> tuple[Tensor, Tensor]:
    regime = one_hot_of_largest(row.best + (row.transition * following[:, None]).sum(-1).log())
    return regime, regime
