"""One iteration of L-BFGS within a box, for B problems at once.

Nothing here branches on a value: each problem accepts or rejects its trial point by mask. So the
whole iteration can be fused into one kernel.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvol.engine.linalg import cholesky, cholesky_solve, dot

HISTORY = 8
FIRST_RADIUS = 0.25
_SUFFICIENT_DECREASE = 1e-4
# Relative differences in value below this are rounding error.
NOISE = 1e-14


class Search(NamedTuple):
    """Where each problem stands. `point` is its best so far, and `trial` is to be evaluated next."""

    point: Tensor  # (B, P)
    value: Tensor  # (B,)
    gradient: Tensor  # (B, P)
    trial: Tensor  # (B, P)
    radius: Tensor  # (B,) the longest move allowed in any coordinate
    stretch: Tensor  # (B,) lengthens the step where the function curves downward
    moves: Tensor  # (B, HISTORY, P), newest first
    gradient_changes: Tensor  # (B, HISTORY, P)


class Outlook(NamedTuple):
    """The decrease that is still to be had, each (B,)."""

    by_history: Tensor
    by_preconditioner: Tensor


def begin(point: Tensor, value: Tensor, gradient: Tensor) -> Search:
    history = point.new_zeros(len(point), HISTORY, point.shape[1])
    radius = FIRST_RADIUS * point.abs().amax(-1).clamp(min=1)
    return Search(point, value, gradient, point, radius, torch.ones_like(value), history, history)


def iterate(
    search: Search,
    value: Tensor,
    gradient: Tensor,
    lower: Tensor,
    upper: Tensor,
    hessian: Tensor | None = None,
) -> tuple[Search, Outlook]:
    """Take in the value and gradient at the trial point, and propose the next trial."""
    search = _judge_trial(search, value, gradient)
    free = ~pressed_against_bound(search.point, search.gradient, lower, upper)
    direction, outlook = _direction(search, free, hessian)
    return search._replace(trial=_step_within_box(search, direction, lower, upper)), outlook


def pressed_against_bound(point: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    return ((point <= lower) & (gradient >= 0)) | ((point >= upper) & (gradient <= 0))


def _judge_trial(search: Search, value: Tensor, gradient: Tensor) -> Search:
    """The line search: Armijo's test, with the next step's length from a parabola on rejection."""
    move, change = search.trial - search.point, gradient - search.gradient
    slope, rise = dot(search.gradient, move), value - search.value
    finite = (value.abs() + dot(change, change)) < torch.inf
    accepted = finite & (rise <= _SUFFICIENT_DECREASE * slope + NOISE * search.value.abs())

    length = move.abs().amax(-1)
    shrink = torch.where(finite & (rise > slope), (slope / (slope - rise) / 2).clamp(0.1, 0.5), 0.25)
    radius = torch.where(accepted, torch.maximum(search.radius, 3 * length), shrink * length)

    # A near miss teaches curvature too, which is what lets the search follow a kink.
    curved = dot(move, change) > -1e-3 * slope
    learn = (curved & (accepted | (finite & (rise < -10 * slope))))[:, None, None]
    stretch = torch.where(accepted & ~curved & (length > 0), 4 * search.stretch, 1.0)

    def pushed(newest: Tensor, history: Tensor) -> Tensor:
        return torch.where(learn, torch.cat([newest[:, None], history[:, :-1]], 1), history)

    return Search(
        point=torch.where(accepted[:, None], search.trial, search.point),
        value=torch.where(accepted, value, search.value),
        gradient=torch.where(accepted[:, None], gradient, search.gradient),
        trial=search.trial,
        radius=radius,
        stretch=stretch,
        moves=pushed(move, search.moves),
        gradient_changes=pushed(change, search.gradient_changes),
    )


def _direction(search: Search, free: Tensor, hessian: Tensor | None) -> tuple[Tensor, Outlook]:
    """The two-loop recursion on the free coordinates."""
    mask = free.to(search.point.dtype)
    gradient = search.gradient * mask
    moves, changes = search.moves * mask[:, None], search.gradient_changes * mask[:, None]
    curvature = dot(moves, changes)
    # A pair that mostly moved a coordinate now held at its bound says little about the others.
    held = dot(search.moves, search.gradient_changes) - curvature
    weight = torch.where(curvature > 2 * held.abs(), 1 / curvature, 0.0)

    if hessian is None:
        newest = torch.where(weight[:, 0] > 0, curvature[:, 0] / dot(changes[:, 0], changes[:, 0]), 1.0)

        def precondition(vector: Tensor) -> Tensor:
            return newest[:, None] * vector
    else:
        factor = cholesky(hessian * mask[:, None] * mask[:, :, None] + torch.diag_embed(1 - mask))

        def precondition(vector: Tensor) -> Tensor:
            return cholesky_solve(factor, vector)

    vector, shares = gradient, []
    for age in range(HISTORY):
        shares.append(weight[:, age] * dot(moves[:, age], vector))
        vector = vector - shares[age][:, None] * changes[:, age]
    vector = precondition(vector)
    for age in reversed(range(HISTORY)):
        vector = vector + (shares[age] - weight[:, age] * dot(changes[:, age], vector))[:, None] * moves[:, age]
    return -vector, Outlook(dot(gradient, vector) / 2, dot(gradient, precondition(gradient)) / 2)


def _step_within_box(search: Search, direction: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Step along the direction as far as the radius allows, landing exactly on any bound in the way."""
    point = search.point
    wall = torch.where(direction < 0, lower, upper)
    direction = torch.where(point == wall, 0.0, direction)
    length = torch.minimum(search.stretch, search.radius / direction.abs().amax(-1))[:, None]
    reach = torch.where(direction != 0, (wall - point) / direction, torch.inf)

    # Clipping reaches many bounds at once but bends the step. Where it bends it much, stop at the first.
    planned = dot(search.gradient, length * direction)
    clipped = dot(search.gradient, torch.minimum(length, reach) * direction)
    bent = ((clipped - planned).abs() > -0.5 * planned)[:, None]
    length = torch.where(bent, torch.minimum(length, reach.amin(-1, keepdim=True)), length)
    return torch.where(reach <= length, wall, (point + length * direction).clamp(lower, upper))
