"""One iteration of L-BFGS within a box, for B problems at once, and the measured Hessians that it can start from.

Nothing here branches on a value: each problem accepts or rejects its trial point by mask. So the
whole iteration can be fused into one kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine.linalg import dot, solve_lower, solve_transposed

_FIRST_RADIUS = 0.25
_SUFFICIENT_DECREASE = 1e-4

# A coordinate's step is in proportion to its distance from a bound, but to no less than this.
_SMALLEST_DISTANCE = 0.01


class LBFGSState(NamedTuple):
    """Where each problem stands. `point` is its best so far."""

    point: Tensor  # (B, P)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, P)
    radius: Tensor  # (B,) the longest move allowed in any coordinate
    stretch: Tensor  # (B,) lengthens the step where the function curves downward
    moves: Tensor  # (B, pairs, P), newest first
    gradient_changes: Tensor  # (B, pairs, P)


class PredictedDecrease(NamedTuple):
    """How far the value is above the minimum of a quadratic model, each (B,)."""

    by_history: Tensor
    by_preconditioner: Tensor


def history_length(size: int) -> int:
    """How many pairs of a move and its change in the gradient to keep. Small problems must fit a GPU's registers."""
    return 5 if size <= 6 else 8


def begin(point: Tensor, value: Tensor, gradient: Tensor) -> LBFGSState:
    """With no history."""
    history = point.new_zeros(len(point), history_length(point.shape[1]), point.shape[1])
    radius = _FIRST_RADIUS * point.abs().amax(-1).clamp(min=1)
    return LBFGSState(point, value, gradient, radius, torch.ones_like(value), history, history)


def pressed_against_bound(point: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def judge_trial(state: LBFGSState, trial: Tensor, value: Tensor, gradient: Tensor, noise: Tensor) -> LBFGSState:
    """The line search: Armijo's test, with the next step's length from a parabola on rejection.

    Values that differ by less than their (B,) rounding `noise` say nothing, so there the slopes at both ends decide.
    """
    move = trial - state.point
    change = gradient - state.gradient
    slope = dot(state.gradient, move)
    curvature = dot(move, change)
    rise = value - state.value
    rise_by_slopes = slope + curvature / 2
    rise = torch.where((rise - rise_by_slopes).abs() <= noise, rise_by_slopes, rise)
    is_finite = (value.abs() + dot(change, change)) < torch.inf
    is_accepted = is_finite & (rise <= _SUFFICIENT_DECREASE * slope)

    length = move.abs().amax(-1)
    shrink = torch.where(is_finite & (rise > slope), (slope / (slope - rise) / 2).clamp(0.1, 0.5), 0.25)
    radius = torch.where(is_accepted, torch.maximum(state.radius, 3 * length), shrink * length)

    # A near miss teaches curvature too, which is what lets the search follow a kink.
    is_curved = curvature > -1e-3 * slope
    is_learnt = is_curved & (is_accepted | (is_finite & (rise < -10 * slope)))
    stretch = torch.where(is_accepted & ~is_curved & (length > 0), 4 * state.stretch, 1.0)

    def pushed(newest: Tensor, history: Tensor) -> Tensor:
        return torch.where(is_learnt[:, None, None], torch.cat([newest[:, None], history[:, :-1]], 1), history)

    return LBFGSState(
        point=torch.where(is_accepted[:, None], trial, state.point),
        value=torch.where(is_accepted, value, state.value),
        gradient=torch.where(is_accepted[:, None], gradient, state.gradient),
        radius=radius,
        stretch=stretch,
        moves=pushed(move, state.moves),
        gradient_changes=pushed(change, state.gradient_changes),
    )


def search_direction(
    state: LBFGSState, free: Tensor, precondition: Callable[[Tensor], Tensor] | None
) -> tuple[Tensor, PredictedDecrease]:
    """The two-loop recursion on the `free` (B, P) coordinates. With no preconditioner, the newest pair scales it."""
    mask = free.to(state.point.dtype)
    gradient = state.gradient * mask
    moves = state.moves
    changes = state.gradient_changes
    curvature = dot(moves * changes, mask[:, None])
    # A pair that mostly moved a coordinate now held at its bound says little about the others.
    of_pressed = dot(moves, changes) - curvature
    weight = torch.where(curvature > 2 * of_pressed.abs(), 1 / curvature, 0.0)

    def by_newest_pair(vector: Tensor) -> Tensor:
        scale = torch.where(weight[:, 0] > 0, curvature[:, 0] / dot(changes[:, 0] ** 2, mask), 1.0)
        return scale[:, None] * vector

    precondition = precondition or by_newest_pair
    vector = gradient
    shares = []
    for age in range(moves.shape[1]):
        shares.append(weight[:, age] * dot(moves[:, age], vector))
        vector = (vector - shares[age][:, None] * changes[:, age]) * mask
    vector = precondition(vector)
    for age in reversed(range(moves.shape[1])):
        correction = shares[age] - weight[:, age] * dot(changes[:, age], vector)
        vector = (vector + correction[:, None] * moves[:, age]) * mask
    return -vector, PredictedDecrease(dot(gradient, vector) / 2, dot(gradient, precondition(gradient)) / 2)


def step_within_box(state: LBFGSState, direction: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Step along the direction as far as the radius allows, landing exactly on any bound in the way."""
    point = state.point
    bound = torch.where(direction < 0, lower, upper)
    direction = torch.where(point == bound, 0.0, direction)
    length = torch.minimum(state.stretch, state.radius / direction.abs().amax(-1))[:, None]
    reach = torch.where(direction != 0, (bound - point) / direction, torch.inf)

    # Clipping reaches many bounds at once but bends the step. Where it bends it much, stop at the first.
    planned = dot(state.gradient, length * direction)
    clipped = dot(state.gradient, torch.minimum(length, reach) * direction)
    is_bent = ((clipped - planned).abs() > -0.5 * planned)[:, None]
    length = torch.where(is_bent, torch.minimum(length, reach.amin(-1, keepdim=True)), length)
    return torch.where(reach <= length, bound, (point + length * direction).clamp(lower, upper))


def nudged(point: Tensor, is_chosen: Tensor, lower: Tensor, upper: Tensor, relative_step: Tensor) -> Tensor:
    """The (B, P) points, with a small step away from the nearer bound in the coordinates of a (B, P) mask."""
    below = point - lower
    above = upper - point
    distance = torch.minimum(torch.minimum(below, above), point.abs().clamp(min=1))
    step = relative_step[:, None] * distance.clamp(min=_SMALLEST_DISTANCE)
    moved = torch.where(above < below, point - step, point + step).clamp(lower, upper)
    return torch.where(is_chosen, moved, point)


def with_measured_row(hessian: Tensor, is_chosen: Tensor, move: Tensor, change: Tensor) -> Tensor:
    """The (B, P, P) Hessian with the row of the nudged coordinate, from the (B, P) change in the gradient."""
    row = change / move.sum(-1, keepdim=True)
    row = torch.where(row.abs() < torch.inf, row, 0.0)
    return torch.where(is_chosen[:, :, None], row[:, None], hessian)


class Preconditioner(NamedTuple):
    """The matrix D L Lᵀ D, for the diagonal D = 1 / `inverse_scale` (B, P) and the lower `factor` L (B, P, P)."""

    inverse_scale: Tensor
    factor: Tensor

    @classmethod
    def of(
        cls, hessian: Tensor, free: Tensor, point: Tensor, gradient: Tensor, least_pivot: Tensor
    ) -> "Preconditioner":
        """From a measured Hessian, on the `free` (B, P) coordinates.

        It is made positive definite at unit diagonal, so that a coordinate's units don't matter.
        """
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        floor = 1e-3 * gradient.abs() / point.abs().clamp(min=1) + 1e-12 * diagonal.amax(-1, keepdim=True)
        inverse_scale = torch.maximum(diagonal, floor).clamp(min=1e-150).rsqrt()
        weight = torch.where(free, inverse_scale, 0.0)
        correlation = (hessian + hessian.mT) * (weight[:, None] * weight[:, :, None]) / 2
        is_diagonal = torch.eye(point.shape[1], device=point.device) > 0
        # Where the diagonal would have to be raised, the rest is lowered in its place, which leaves no direction flat.
        raised = (_modified_cholesky(torch.where(is_diagonal, 1.0, correlation), least_pivot) ** 2).sum(-1).amax(-1)
        shrunk = torch.where(is_diagonal, 1.0, correlation / raised[:, None, None])
        return cls(inverse_scale, _modified_cholesky(shrunk, least_pivot))

    def solve(self, vector: Tensor) -> Tensor:
        inner = solve_lower(self.factor, vector * self.inverse_scale)
        return solve_transposed(self.factor, inner) * self.inverse_scale


def _modified_cholesky(matrix: Tensor, least_pivot: Tensor) -> Tensor:
    """Gill, Murray and Wright's factor of (B, P, P) matrices of unit diagonal.

    A pivot is raised until no element of the factor exceeds 1, which leaves a positive definite matrix as it is.
    """
    columns = []
    for done in range(matrix.shape[-1]):
        below = matrix[:, 1:, 0]
        candidates = torch.cat([matrix[:, :1, 0].abs(), below**2, least_pivot[:, None]], -1)
        root = candidates.amax(-1, keepdim=True).sqrt()
        below = below / root
        matrix = matrix[:, 1:, 1:] - below[:, :, None] * below[:, None]
        columns.append(torch.nn.functional.pad(torch.cat([root, below], -1), (done, 0)))
    return torch.stack(columns, -1)
