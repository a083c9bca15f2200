"""The differentiable likelihood: its total at constant parameters, and its paths row by row."""

from typing import Any

import torch
from torch import Tensor

from torchvol.core import Sample, SeriesRecursion, Values
from torchvol.engine import tree
from torchvol.engine.backend import remember
from torchvol.engine.summed_scan import SummedScan
from torchvol.fitting.likelihood import Likelihood

# What `filter` calls them, and what a recursion does.
PATHS = {"loglik": "loglik", "mean": "mean", "variance": "variance", "probabilities": "weights"}


def run_filter(
    likelihood: Likelihood, params: Tensor, order: Tensor | None, names: tuple[str, ...], *, total: bool = False
) -> list[Tensor]:
    """The named (steps, B, ...) paths, or their sums. `params` is (B, P), or (T, B, P) on the rows of y."""
    model = likelihood.model
    effective = likelihood.effective
    varies = params.ndim == 3 and params.shape[2] > 0
    recursion = model.recursion
    key = (model.key, "paths", names, varies)
    assert isinstance(recursion, SeriesRecursion)

    def step(state: Values, row: Values, fixed: Values) -> tuple[Values, list[Tensor]]:
        c = fixed
        ahead = fixed
        if varies:
            c, ahead = (recursion.constants_at(model.space.named(row[name]), fixed) for name in ("now", "ahead"))
        state, seen = recursion.filter(state, row, c, ahead)
        return state, [seen[PATHS[name]] for name in names]

    def run(sample: Sample, state: Values, fixed: Values) -> list[Tensor]:
        sample, state, fixed, _ = recursion.with_lag_terms(sample, state, fixed)
        return sample.scan(step, state, fixed, key, total=total)[1]

    if not varies:
        return run(effective, *likelihood.prepare(params if params.ndim == 2 else params[0]))

    rows, early = _by_row(_packed(params, order, likelihood), recursion)
    sample = Sample(Values(effective.rows | rows), effective.windows, effective.backend)
    summary = likelihood.summary

    def first_state(early: list[Tensor], summary: Values, whole: Sample | None) -> Values:
        return recursion.first_state([recursion.prepare(model.space.named(its), summary, whole)[0] for its in early])

    if not recursion.has_simple_setup or effective.backend == "eager":
        return run(sample, first_state(early, summary, likelihood.sample), summary)

    def starting_step(carry: tuple[Values, Tensor], row: Values, fixed: tuple) -> tuple[tuple, list[Tensor]]:
        """A kernel lifts the start-up out of its loop, where it costs a fraction of what it does in PyTorch."""
        state, has_begun = carry
        start = first_state(fixed[0], fixed[1], None)
        state, seen = step(tree.where(has_begun > 0, state, start), row, fixed[1])
        return (state, torch.ones_like(has_begun)), seen

    shapes = remember(
        (model.key, "state"), lambda: {k: v.shape[1:] for k, v in first_state(early, summary, None).items()}
    )
    blank = Values({name: params.new_zeros(len(effective), *shape) for name, shape in shapes.items()})
    return sample.scan(starting_step, (blank, params.new_zeros(len(effective))), (early, summary), key, total=total)[1]


def _by_row(now: Tensor, recursion: SeriesRecursion) -> tuple[Values, list[Tensor]]:
    """The parameters that each row uses `now` and for what lies `ahead`, and the (B, P) ones for `first_state`."""
    leads = recursion.leads
    means = recursion.mean_parameters
    # One split costs the backward pass far less than a slice for each use.
    count = min(recursion.lags + max(leads) + 1, len(now))
    *first, rest = now.split([*[1] * count, len(now) - count])
    effective = [first[min(recursion.lags + lead, count - 1)] for lead in range(max(leads) + 1)]
    # The last rows feed only states that are never used, so the likelihood's first parameters stand in.
    later = {n: torch.cat([*first[1 + n :], rest, *effective[:1] * min(1 + n, count)]) for n in set(leads)}
    ahead = later[0] if len(later) == 1 else torch.stack([later[lead][..., at] for at, lead in enumerate(leads)], -1)
    # The start-up has one s², that of the first row's mean.
    effective[1:] = [torch.cat([effective[0][..., :means], its[..., means:]], -1) for its in effective[1:]]
    return Values(now=now, ahead=ahead), [its.squeeze(0) for its in effective]


def _packed(params: Tensor, order: Tensor | None, likelihood: Likelihood) -> Tensor:
    """The parameters of the packed rows. A series' last ones repeat to the end, so that no others are read."""
    if order is None:
        return params
    last = (likelihood.sample.windows.length - 1).clamp(min=0)
    rows = order.gather(0, torch.minimum(torch.arange(len(params), device=params.device)[:, None], last))
    return params.gather(0, rows[..., None].expand_as(params))


def unpacked(path: Tensor, likelihood: Likelihood, order: Tensor | None, blank: float) -> Tensor:
    """A path of the likelihood's rows on the rows of y, with `blank` at the others."""
    rows = len(likelihood.sample.rows.y)
    lags = min(likelihood.model.recursion.lags, len(likelihood.sample.rows.y))
    if len(path) < rows:
        before, after = (path.new_full((count, *path.shape[1:]), blank) for count in (lags, rows - lags - len(path)))
        path = torch.cat([before, path, after])
    if order is None:
        return path
    place = order.argsort(0).view(*order.shape, *[1] * (path.ndim - 2))
    is_missing = place >= likelihood.sample.windows.length.view(-1, *[1] * (path.ndim - 2))
    return path.gather(0, place.expand_as(path)).masked_fill(is_missing, blank)


def total_loglik(likelihood: Likelihood, params: Tensor) -> Tensor:
    sample = likelihood.sample
    recursion = likelihood.model.recursion
    needs_only_params = params.requires_grad and not any(rows.requires_grad for rows in sample.rows.values())
    is_small = recursion.has_simple_setup and recursion.values_per_row == 1 and sample.backend != "eager"
    if torch.is_grad_enabled() and needs_only_params and is_small and params.shape[1]:
        return _ValueWithGradient.apply(likelihood, params, *sample.rows.values())
    return likelihood.run(params)[2]


class _ValueWithGradient(torch.autograd.Function):
    """The data are arguments only so that autograd notices if they are changed before a second derivative."""

    @staticmethod
    def forward(ctx: Any, likelihood: Likelihood, params: Tensor, *rows: Tensor) -> Tensor:
        model = likelihood.model
        effective = likelihood.effective

        def setup(params: Tensor, summary: Values, _: object) -> tuple[Values, Values]:
            return model.recursion.prepare(model.space.named(params), summary, None)

        params_only = params.detach()
        objective = SummedScan(
            setup=setup,
            step=model.recursion.loglik_step,
            finish=None,
            point=params_only,
            fixed=likelihood.summary,
            xs=effective.rows,
            windows=effective.windows,
            fuse_setup=True,
            backend=effective.backend,
            key=(model.key, "loglik"),
        )
        value, gradient = objective(params_only, None)
        ctx.likelihood = likelihood
        ctx.gradient = gradient
        ctx.save_for_backward(params, *rows)
        return value

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        gradient = ctx.gradient
        params, *rows = ctx.saved_tensors
        if torch.is_grad_enabled():
            (gradient,) = torch.autograd.grad(ctx.likelihood.run(params)[2].sum(), params, create_graph=True)
        return None, weight[:, None] * gradient, *[None] * len(rows)
