"""The second step: the likelihoods of windows of residuals, the search for a, b and nu, and their standard errors."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine import tree
from torchvol.engine.backend import constant_on
from torchvol.engine.scan import scan_windows
from torchvol.engine.summed_scan import SummedScan
from torchvol.engine.windows import Windows
from torchvol.fitting.multistart import KINK_TOLERANCE, Search, WarmStarts
from torchvol.fitting.standard_errors import Information
from torchvol.models.dcc.margins import ResidualWindow
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import CorrelationLaw, DCCSpec, by_elimination, diagonal, log_density, unit_diagonal
from torchvol.models.dcc.target import FEWEST_SHARED, pairwise
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Solution, Status

# A pair that is closer than this to a correlation of ±1 would drown out the others.
_LEAST_GAP = 1e-4
# The surrogate that finds the starts keeps at least one group in so many.
_MOST_THINNING = 8

# The most series for which "auto" means the full likelihood, whose b is biased in many, and that a kernel takes.
_MOST_FOR_FULL = 6
# In units of log-likelihood. That for many pairs is a 200th of a standard error.
_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-2
_MANY_PAIRS_TOLERANCE = 1e-5
_MOST_ITERATIONS = 400
_FEW_PAIRS = 25
_STEP = 1e-6
FAILURES = {
    Status.MAX_ITERATIONS.value: "the search for the correlations ran out of iterations",
    Status.FAILED.value: "the correlations failed: no sound margins share enough dates, or the search stalled",
}


@dataclass(frozen=True)
class GroupLikelihood:
    """A window's likelihood is the sum over its groups of a few series, times `weight`.

    Attributes:
        streams: For each member of a group, the residuals that `windows` point into. Only pairs may have NaN.
        windows: One for each group.
        counts: (W,) how many groups each window has. They lie in the order of the windows.
        target: (groups, k, k).
        weight: (groups,).
    """

    spec: DCCSpec
    streams: list[Tensor]
    windows: Windows
    counts: np.ndarray
    target: Tensor
    weight: Tensor
    has_holes: bool
    backend: str

    @classmethod
    def of(
        cls, spec: DCCSpec, z: Tensor, rows: Tensor, members: Tensor, targets: Tensor | None, backend: str
    ) -> "GroupLikelihood":
        """The likelihood of the first `rows` (W,) of z (W, n, T). The (W, groups, k) members rise in equal steps.

        Without (W, k, k) `targets` the groups are pairs, and a pair's target is its own zᵀz / T.
        """
        count, series, longest = z.shape
        groups, size = members.shape[1:]
        # No series is copied for its groups: all lie end to end, and a lane's column is the step between its members.
        joined = z.new_zeros(count + size, series, longest)
        joined[:count] = z
        streams = [joined.as_strided((z.numel(), series), (1, member * longest)) for member in range(size)]
        first = (torch.arange(count, device=z.device)[:, None] * series + members[..., 0]) * longest
        fields = members[..., :2].diff().sum(-1), first, rows[:, None].expand(-1, groups)
        windows = Windows.of(*(field.flatten() for field in fields))
        counts = np.full(count, groups)
        if targets is not None:
            return cls(spec, streams, windows, counts, targets, z.new_ones(count), False, backend)
        sums = scan_windows(_sums, None, streams, None, windows, backend=backend, total=True, key=_sums)[1]
        target = pairwise(*sums)
        shared_rows = sums[2][:, 0, 1]
        is_sound = (shared_rows >= FEWEST_SHARED) & (unit_diagonal(target)[:, 0, 1].abs() < 1 - _LEAST_GAP)
        is_sound, has_holes = torch.stack([is_sound, shared_rows < windows.length]).cpu().numpy()
        # So that a tolerance means about as much as it does for one likelihood of all the series.
        weight = z.new_full((len(windows),), series / (2 * groups))
        return cls(spec, streams, windows, counts, target, weight, bool(has_holes.any()), backend)._only(is_sound)

    @property
    def _owner(self) -> np.ndarray:
        """Each group's window."""
        return np.arange(len(self.counts)).repeat(self.counts)

    def _only(self, kept: np.ndarray) -> "GroupLikelihood":
        lanes = torch.from_numpy(kept.nonzero()[0]).to(self.target.device)
        counts = np.bincount(self._owner[kept], minlength=len(self.counts))
        return replace(
            self, windows=self.windows[lanes], counts=counts, target=self.target[lanes], weight=self.weight[lanes]
        )

    def thinned(self, least: int) -> "GroupLikelihood":
        """A quick surrogate: an even part of each window's groups, but no fewer than so many."""
        owner = self._owner
        spacing = np.maximum(1, self.counts // least).clip(max=_MOST_THINNING)
        thin = self._only((np.arange(len(owner)) - owner.searchsorted(owner)) % spacing[owner] == 0)
        factor = self.counts / np.maximum(1, thin.counts)
        return replace(thin, weight=thin.weight * thin.weight.new_tensor(factor[thin._owner]))

    def _setup(self, point: Tensor, fixed: Values, _: object = None) -> tuple[Tensor, Values]:
        return fixed.target, Values(self.spec.at(point) | fixed)

    def _step(self, q: Tensor, row: list[Tensor], c: Values) -> tuple[Tensor, Tensor]:
        z = torch.stack(row, -1)
        present = None
        if self.has_holes:
            present = (~z.isnan()).double()
            z = z.nan_to_num()
        products = z[:, :, None] * z[:, None] if present is None else _expected_products(z, present, c.target)
        law = CorrelationLaw.of(c)
        term = log_density(q, z, present, law.nu, by_elimination)
        q = law.for_matrices.next_q(q, products, c.target)
        # Mirroring lets the compiler skip the upper half.
        return q.tril() + q.tril(-1).mT, -c.weight * term

    @property
    def _key(self) -> tuple:
        return GroupLikelihood, self.spec.dist, tuple(self.spec.held.items()), self.has_holes

    @functools.cached_property
    def objective(self) -> SummedScan:
        """Minus each window's log-likelihood, with its gradient."""
        # The kernel outlives this batch, and must not keep its data alive.
        bare = replace(self, streams=[])
        members = np.stack([self.counts.cumsum() - self.counts, self.counts], -1)
        return SummedScan(
            bare._setup,
            bare._step,
            None,
            self.target.new_full((1, len(self.spec.space)), 0.1),
            Values(target=self.target, weight=self.weight),
            self.streams,
            self.windows,
            fuse_setup=True,
            backend=self.backend,
            key=self._key,
            members=members,
        )

    def terms(self, point: Tensor) -> Tensor:
        """(rows,) the log-likelihood of each row of a lone window, at a point (1, P)."""
        state, c = self._setup(point.expand(len(self.target), -1), Values(target=self.target, weight=self.weight))
        step = replace(self, streams=[])._step
        key = (self._key, "terms")
        return -scan_windows(step, state, self.streams, c, self.windows, backend=self.backend, key=key)[1].sum(1)


def _sums(carry: None, row: list[Tensor], constants: None) -> tuple[None, tuple[Tensor, Tensor, Tensor]]:
    z = torch.stack(row, -1)
    present = (~z.isnan()).double()
    z = z.nan_to_num()
    return None, (
        z[:, :, None] * z[:, None],
        z[:, :, None] ** 2 * present[:, None],
        present[:, :, None] * present[:, None],
    )


def _expected_products(z: Tensor, present: Tensor, target: Tensor) -> Tensor:
    """E[z zᵀ] of a pair under its target, given whichever of the two is there, as in `CorrelationPath`."""
    absent = 1 - present
    slope = target[:, 1, :1] / diagonal(target).flip(-1)
    filled = z + absent * slope * z.flip(-1)
    explained = torch.diag_embed(present.flip(-1) * slope * target[:, 1, :1])
    return filled[:, :, None] * filled[:, None] + absent[:, :, None] * absent[:, None] * (target - explained)


@dataclass(frozen=True)
class FullLikelihood:
    """The full likelihood of each window's `CorrelationPath`, whose own law is ignored."""

    spec: DCCSpec
    paths: Sequence[CorrelationPath]

    @property
    def counts(self) -> np.ndarray:
        """(W,) how many groups each window has, which is one."""
        return np.ones(len(self.paths), int)

    def _at(self, window: int, point: Tensor) -> CorrelationPath:
        return replace(self.paths[window], law=tree.take(CorrelationLaw.of(self.spec.at(point)), 0))

    def _one(self, point: Tensor, window: int) -> Tensor:
        """Each block starts from its own Q, so that its graph can be dropped before the next is made."""
        total = point.new_zeros(1 + len(point))
        point = point.detach()[None].requires_grad_()
        for first, stop in self.paths[window].spans():
            with torch.enable_grad():
                path = self._at(window, point)
                value = -path.terms(
                    first, path.along(path.before(first), path.products(first, stop), path.target)[1]
                ).sum()
            total += torch.cat([value.detach()[None], torch.autograd.grad(value, point, materialize_grads=True)[0][0]])
        return total

    def objective(self, point: Tensor, windows: Tensor) -> tuple[Tensor, Tensor]:
        total = torch.stack(list(map(self._one, point, windows.tolist())))
        return total[:, 0], total[:, 1:]

    def terms(self, point: Tensor) -> Tensor:
        path = self._at(0, point)
        return torch.cat([path.terms(*block) for block in path.blocks()])


def method_for(spec: DCCSpec, window: ResidualWindow) -> str:
    series = window.distinct.shape[-1]
    if series < 2 or (spec.method == "auto" and series <= _MOST_FOR_FULL):
        return "full"
    return "composite" if spec.method == "auto" else spec.method


def _likelihood(spec: DCCSpec, windows: ResidualWindow, backend: str) -> GroupLikelihood | FullLikelihood:
    """The objective for a batch of windows."""
    if method_for(spec, windows) == "composite":
        return GroupLikelihood.of(spec, windows.z, windows.rows, windows.pairs(), None, backend)
    path = windows.path(spec.law(windows.z.new_zeros(len(windows.z), len(spec.space))), backend).among(windows.distinct)
    series = windows.distinct.shape[-1]
    if series <= _MOST_FOR_FULL and not (windows.has_gaps and windows.fitted_z.isnan().any()):
        members = torch.arange(series, device=path.z.device).expand(len(path.z), 1, -1)
        return GroupLikelihood.of(spec, path.z.mT, windows.rows, members, path.target, backend)
    lengths = windows.rows.tolist()
    return FullLikelihood(spec, [replace(path[number], z=path.z[number, :rows]) for number, rows in enumerate(lengths)])


def estimate_windows(spec: DCCSpec, windows: ResidualWindow, backend: str) -> tuple[Tensor, Tensor]:
    """Estimate a batch of windows. It gives (W, P) parameters, NaN where there are none, and (W,) statuses."""
    space = spec.space
    params = windows.z.new_full((len(windows.z), len(space)), torch.nan)
    status = torch.full_like(windows.rows, Status.FAILED.value)
    if not windows.members.shape[-1]:
        return space.with_held(params), status
    if spec.held.keys() == set(space.names):
        return space.with_held(params), status.fill_(Status.CONVERGED.value)
    likelihood = _likelihood(spec, windows, backend)
    # Where no two series share enough dates, there is nothing to estimate from.
    sound = torch.from_numpy(np.flatnonzero(likelihood.counts)).to(params.device)
    if len(sound):
        best = _search(spec, likelihood, sound, backend)
        params[sound] = space.stacked(spec.at(best.point))
        status[sound] = best.status.long()
    # Where no news moves Q, or there is only one series, the rest of the dynamics has no effect.
    is_flat = (spec.law(params).is_constant | (windows.distinct.shape[-1] == 1)) & (status <= Status.BOUNDARY)
    params = torch.where(is_flat[:, None], spec.made_constant(params), params)
    return space.with_held(params), status.masked_fill(is_flat & spec.can_move, Status.BOUNDARY.value)


def _search(spec: DCCSpec, likelihood: GroupLikelihood | FullLikelihood, windows: Tensor, backend: str) -> Solution:
    """The best optimum of each of the windows so numbered."""
    starts = spec.start_points(windows.device)
    box = constant_on(tuple(spec.space.box), windows.device).T.contiguous()
    descent = Descent(likelihood.objective, box, _TOLERANCE, KINK_TOLERANCE, _MOST_ITERATIONS, backend)
    warm = None
    # Many pairs smooth the likelihood. There the best start will do, and a part of the pairs can show the way.
    has_many = likelihood.counts[likelihood.counts > 0] > 2 * _FEW_PAIRS
    if isinstance(likelihood, GroupLikelihood) and has_many.any():
        positions = torch.from_numpy(np.flatnonzero(has_many)).to(windows.device)
        smooth = windows[positions]
        rough = replace(descent, objective=likelihood.thinned(_FEW_PAIRS).objective, tolerance=_ROUGH_TOLERANCE)
        values, _ = rough.objective(starts.repeat(len(smooth), 1), smooth[:, None].expand(-1, len(starts)).flatten())
        best_start = values.nan_to_num(torch.inf).view(len(smooth), -1).argmin(-1)
        guide = rough.from_points(starts[best_start], smooth)
        solution = replace(descent, tolerance=_MANY_PAIRS_TOLERANCE).from_solution(guide, smooth)
        # An optimum on a bound is often only the nearest one.
        warm = WarmStarts(positions, solution, solution.status == Status.CONVERGED.value)
    return Search(descent).from_starts(windows, starts.expand(len(windows), -1, -1), warm).winners


def information_at(spec: DCCSpec, window: ResidualWindow, params: Tensor, backend: str) -> Information:
    """The information at (P,) parameters. The likelihood is smooth in these few, so central differences do."""
    likelihood = _likelihood(spec, window[None], backend)
    space = spec.space
    point = spec.point_of(space.named(params[None]))[0]
    lower, upper = params.new_tensor(space.box).T
    is_free = (point - lower > _STEP) & (upper - point > _STEP) & ~space.mask(spec.held, params)
    steps = torch.diag(_STEP * is_free.double())
    points = torch.cat([point + steps, point - steps])

    def slopes(values: Tensor) -> Tensor:
        return torch.sub(*values.chunk(2)) / (2 * _STEP)

    gradients = likelihood.objective(points, torch.zeros(len(points), dtype=torch.long, device=params.device))[1]
    hessian = slopes(gradients) * is_free
    scores = slopes(torch.stack([likelihood.terms(moved[None]) for moved in points]))
    parts = (
        (hessian + hessian.T) / 2,
        scores @ scores.T,
        torch.zeros_like(hessian),
        slopes(space.stacked(spec.at(points))).T,
    )
    return Information(*(part[None] for part in parts))
