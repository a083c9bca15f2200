"""The filter's paths, at parameters that may vary by row."""

import torch
from torch import Tensor

from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Sample, SeriesRecursion, Values

# What `filter` calls them, and what a recursion does.
PATHS = {"loglik": "loglik", "mean": "mean", "variance": "variance", "probabilities": "weights"}


def run_filter(
    likelihood: Likelihood, params: Tensor, order: Tensor | None, names: tuple[str, ...], *, total: bool = False
) -> list[Tensor]:
    """The named paths of the scored rows, (steps, B, ...), or their sums. `params` is (B, P), or (T, B, P) unpacked."""
    model, scored, varies = likelihood.model, likelihood.scored, params.ndim == 3 and params.shape[2] > 0
    recursion, key = model.recursion, (model.key, "paths", names, varies)
    assert isinstance(recursion, SeriesRecursion)

    def step(state: Values, row: Values, fixed: Values) -> tuple[Values, list[Tensor]]:
        c = ahead = fixed
        if varies:
            c, ahead = (recursion.constants_at(model.space.named(row[name]), fixed) for name in ("now", "ahead"))
        state, seen = recursion.filter(state, row, c, ahead)
        return state, [seen[PATHS[name]] for name in names]

    if not varies:
        return scored.scan(step, *likelihood.prepare(params if params.ndim == 2 else params[0]), key, total=total)[1]

    length = likelihood.sample.windows.length
    now = params if order is None else _rows(params, order, length, 0)
    leads, first = recursion.leads, recursion.lags
    later = {lead: _rows(params, order, length, 1 + lead) for lead in set(leads)}
    ahead = later[0] if len(later) == 1 else torch.stack([later[lead][..., at] for at, lead in enumerate(leads)], -1)
    early, means = (
        [now[min(first + lead, len(now) - 1)] for lead in range(max(leads) + 1)],
        len(recursion.regression.names),
    )
    # The start-up has one s², that of the first row's mean.
    early[1:] = [torch.cat([early[0][:, :means], its[:, means:]], -1) for its in early[1:]]
    state = recursion.first_state([likelihood.prepare(its)[0] for its in early])
    sample = Sample(Values(scored.rows, now=now, ahead=ahead), scored.windows, scored.backend)
    return sample.scan(step, state, likelihood.summary, key, total=total)[1]


def _rows(params: Tensor, order: Tensor | None, length: Tensor, shift: int) -> Tensor:
    """For each packed row, the parameters of the one `shift` later, or of the series' last. No other row's are read."""
    if order is None:
        return torch.cat([params[shift:], params[-1:].expand(min(shift, len(params)), -1, -1)])
    rows = torch.minimum(torch.arange(len(params), device=params.device)[:, None] + shift, length - 1).clamp(min=0)
    return params.gather(0, order.gather(0, rows)[..., None].expand_as(params))


def unpacked(path: Tensor, likelihood: Likelihood, order: Tensor | None, blank: float) -> Tensor:
    """A path of the scored rows on the rows of y, with `blank` at the others."""
    rows, lags = len(likelihood.sample.rows.y), min(likelihood.model.recursion.lags, len(likelihood.sample.rows.y))
    if len(path) < rows:
        before, after = (path.new_full((count, *path.shape[1:]), blank) for count in (lags, rows - lags - len(path)))
        path = torch.cat([before, path, after])
    if order is None:
        return path
    place = order.argsort(0).view(*order.shape, *[1] * (path.ndim - 2))
    is_missing = place >= likelihood.sample.windows.length.view(-1, *[1] * (path.ndim - 2))
    return path.gather(0, place.expand_as(path)).masked_fill(is_missing, blank)
