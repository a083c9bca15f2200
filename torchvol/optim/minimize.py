"""`minimize`: many independent problems from one (B, P) start."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.cycle import Objective
from torchvol.engine.modes import plain_autograd
from torchvol.engine.tree import as_float64, outside_inference
from torchvol.errors import check_count
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Status

Bound = Tensor | Sequence[float] | float


@dataclass(frozen=True)
class Minimum:
    """The best point of each problem.

    Attributes:
        x: (B, P).
        value: (B,), infinite where the function was not finite at the start.
        status: (B,) strings: "converged", "boundary", "max_iterations" or "failed".
        converged: (B,), true for the first two.
        iterations: (B,) trial points taken.
    """

    x: Tensor
    value: Tensor
    status: np.ndarray
    converged: Tensor
    iterations: Tensor


@plain_autograd()
def minimize(
    function: Callable[..., Tensor],
    x0: Tensor,
    args: Sequence[Tensor] = (),
    *,
    lower: Bound = -math.inf,
    upper: Bound = math.inf,
    tolerance: float = 1e-12,
    max_iterations: int = 1000,
) -> Minimum:
    """Minimize B independent functions by L-BFGS, each with its own history, line search and status.

    Args:
        function: `function(x, *args)` maps points (n, P) to values (n,), differentiably. A NaN or
            infinite value rejects that point.
        x0: The starts, (B, P). They are moved inside the bounds.
        args: Tensors with a row for each problem. With them, the function is given only the rows
            still at work. Without them it is always given all B, so it may close over its data.
        lower, upper: Bounds that broadcast to (B, P).
        tolerance: A problem stops when the decrease predicted from its gradient and curvature is
            below this, in the units of the function.
        max_iterations: The most trial points for one problem.

    Returns:
        Each problem's best point `x`, its `value`, `status`, whether it `converged`, and its `iterations`.

    Example:
        >>> targets = torch.tensor([[1.0], [3.0]], dtype=torch.float64)
        >>> best = tv.minimize(lambda x: ((x - targets) ** 2).sum(-1), torch.zeros(2, 1), upper=2)
        >>> best.status.tolist()
        ['converged', 'boundary']
    """
    x0 = (as_float64(x0) if isinstance(x0, Tensor) else torch.as_tensor(x0, dtype=torch.float64)).detach()
    if x0.ndim != 2 or not x0.numel():
        raise ValueError(f"x0 must have the shape (problems, coordinates), not {tuple(x0.shape)}")
    if any(not isinstance(arg, Tensor) or arg.shape[:1] != x0.shape[:1] for arg in args):
        raise ValueError(f"each of args must be a tensor with {len(x0)} rows, one for each problem")
    x0, args = outside_inference((x0, list(args)))
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, not {tolerance}")
    check_count("max_iterations", max_iterations)
    low, high = (torch.as_tensor(bound, dtype=x0.dtype, device=x0.device).expand(x0.shape) for bound in (lower, upper))
    if not (low <= high).all():
        raise ValueError("lower must not exceed upper")

    objective = _on_subsets(function, args) if args else _on_whole_batch(function, x0.clamp(low, high))
    descent = Descent(objective, torch.stack([low, high], 1), tolerance, math.sqrt(tolerance), max_iterations, "eager")
    solution = descent.from_points(x0, torch.arange(len(x0), device=x0.device))
    status = np.array([status.name.lower() for status in Status])[solution.status.long().cpu().numpy()]
    return Minimum(
        solution.point.clone(), solution.value.clone(), status, solution.converged, solution.iterations.long()
    )


def _value_and_gradient(function: Callable[..., Tensor], x: Tensor, *args: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x, *args)
        if not isinstance(value, Tensor) or value.shape != x.shape[:1] or not value.requires_grad:
            raise ValueError(f"the function must return a differentiable tensor of shape ({len(x)},)")
        return value.detach().to(x.dtype), torch.autograd.grad(value.sum(), x)[0]


def _on_subsets(function: Callable[..., Tensor], args: Sequence[Tensor]) -> Objective:
    return lambda points, problems: _value_and_gradient(function, points, *(arg[problems] for arg in args))


def _on_whole_batch(function: Callable[..., Tensor], idle: Tensor) -> Objective:
    def objective(points: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = _value_and_gradient(function, idle.index_put((problems,), points))
        return value[problems], gradient[problems]

    return objective
