"""A model joined to windows of data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.fused import SummedScan
from torchvol.engine.windows import Windows
from torchvol.models.core import Description, Dynamics, Sample, Values, dynamics_of
from torchvol.optim.curvature import Objective

# The log-likelihood lost by overstepping a fence by 1. An estimate ends just outside it, by a few percent.
_FENCE_CHARGE = 10.0
_ON_BOUND = 1e-9


@dataclass(frozen=True)
class Likelihood:
    """Parameters are (B, P) in the data's units; points are (B, P) in the optimizer's box."""

    model: Dynamics
    sample: Sample
    summary: Values
    # The windows that the start-up may look at, where the sample runs on beyond them.
    estimation_windows: Windows | None = None

    @classmethod
    def of(cls, model: Dynamics | Description, sample: Sample) -> "Likelihood":
        return cls(dynamics_of(model), sample, dynamics_of(model).recursion.summarize(sample))

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, lanes: Tensor | slice) -> "Likelihood":
        return Likelihood(self.model, self.sample[lanes], *tree.take((self.summary, self.estimation_windows), lanes))

    def running_on(self, longer: Sample) -> "Likelihood":
        """Over longer windows, with the start-up of these."""
        return replace(self, sample=longer, estimation_windows=self.sample.windows)

    @property
    def scored(self) -> Sample:
        """The windows without the observations that the model conditions on."""
        return self.sample.over(self.sample.windows.skip(self.model.recursion.lags))

    def prepare(self, params: Tensor) -> tuple[Values, Values]:
        sample = self.sample if self.estimation_windows is None else self.sample.over(self.estimation_windows)
        return self.model.recursion.prepare(self.model.space.named(params), self.summary, sample)

    def run(self, params: Tensor, *, total: bool = True) -> tuple[Values, Values, Tensor]:
        """The state after each window, the constants, and the log-likelihood: (B,), or (steps, B) terms."""
        state, c = self.prepare(params)
        state, loglik = self.scored.scan(
            self.model.recursion.score, state, c, key=(self.model.key, "score"), total=total
        )
        return state, c, loglik

    def filter(self, params: Tensor) -> Values:
        """Everything the model predicts and learns at each scored row, (steps, B, ...)."""
        return self.scored.scan(self.model.recursion.filter, *self.prepare(params), key=(self.model.key, "filter"))[1]

    def is_proper(self, params: Tensor) -> Tensor:
        return self.model.recursion.is_proper(*self.prepare(params), self.summary, self.scored)

    def params_at(self, point: Tensor) -> Tensor:
        return self.model.space.stacked(self.model.space.from_box(point, self.summary)) if point.shape[1] else point

    def point_at(self, params: Tensor) -> Tensor:
        return self.model.space.to_box(self.model.space.named(params), self.summary) if params.shape[1] else params

    def box(self) -> tuple[Tensor, Tensor]:
        """The (P,) lower and upper bounds of a point."""
        bounds = self.summary.scale.new_tensor([p.box for p in self.model.space.parameters]).reshape(-1, 2)
        return bounds[:, 0], bounds[:, 1]

    def on_bounds(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """(B, P) masks of the coordinates on a lower and on an upper bound, the narrowed model's included."""
        boxes = [self.box(), replace(self, model=self.model.narrowed()).box()]
        lower, upper = (
            ((point - torch.stack(ends)[:, None]).abs() < _ON_BOUND).any(0) for ends in zip(*boxes, strict=True)
        )
        return lower, upper

    def held(self, params: Tensor) -> Tensor:
        """(B, P) the parameters that were held at 0 and not estimated."""
        mask, space = torch.zeros_like(params, dtype=torch.bool), self.model.space
        for name, lanes in space.applied(space.held, space.named(params), self.summary).items():
            mask[:, space.names.index(name)] = lanes
        return mask & (params == 0)

    def remarked(self, params: Tensor) -> Tensor:
        """(B, remarks) which of the model's remarks apply."""
        p, none = self.model.space.named(params), params.new_zeros(len(params), 0, dtype=torch.bool)
        return torch.cat([none, *(remark.applies(p, self.summary)[:, None] for remark in self.model.plan.remarks)], 1)

    def is_at_edge(self, params: Tensor) -> Tensor:
        """(B,) whether the parameters are at a limit of the model that is no bound of the box."""
        edges = [number for number, remark in enumerate(self.model.plan.remarks) if remark.is_edge]
        return self.is_fenced(params) | self.remarked(params)[:, edges].any(-1)

    def is_fenced(self, params: Tensor) -> Tensor:
        """(B,) whether the model's fence is what holds these parameters in place."""
        model, scored = self.model, self.scored
        if (fence := model.plan.fence) is None:
            return torch.zeros_like(scored.windows.length, dtype=torch.bool)

        def overstep(carry: tuple[Values, Values], row: Values, c: Values) -> tuple[tuple, Tensor]:
            state, seen = model.recursion.filter(carry[0], row, c)
            watched, excess = fence.step(carry[1], carry[0], seen, c)
            return (state, watched), excess

        state, c = self.prepare(params)
        carry = (state, fence.begin(state, c, scored.windows.length.double()))
        return scored.scan(overstep, carry, c, key=(model.key, "fence"), total=True)[1] > 0

    def objective(self) -> Objective:
        """Minus what the search maximizes, and its gradient.

        That is the log-likelihood of the data in units of their scale, plus any log prior, less a steep
        charge for overstepping any fence.
        """
        model, sample, fence = self.model, self.sample, self.model.plan.fence

        def setup(point: Tensor, fixed: tuple[Values, Tensor], scored: Windows | None) -> tuple[tuple, Values]:
            (summary, rows), whole = fixed, None if scored is None else sample.over(scored.skip(-model.recursion.lags))
            p = model.space.from_box(point, summary)
            state, c = model.recursion.prepare(p, summary, whole)
            if model.plan.log_prior is not None:
                # Each row takes a share, so that the prior is summed and differentiated in the same kernel.
                c = Values(c, prior_share=model.plan.log_prior(p, summary) / rows)
            return (state, fence and fence.begin(state, c, rows)), c

        def step(carry: tuple[Values, Values], row: Values, c: Values) -> tuple[tuple, Tensor]:
            (state, seen), watched = model.recursion.filter(carry[0], row, c), carry[1]
            term = seen.loglik + c.get("prior_share", 0.0)
            if fence is not None:
                watched, excess = fence.step(watched, carry[0], seen, c)
                term = term - _FENCE_CHARGE * excess**2
            return (state, watched), term

        scored = self.scored.windows
        inside = model.space.to_box(model.plan.starts(1), None).to(sample.device)
        total = SummedScan(
            setup,
            step,
            inside,
            (self.summary, scored.length.double()),
            sample.rows,
            scored,
            fuse_setup=model.recursion.has_simple_setup,
            backend=sample.backend,
            key=model.key,
        )
        shift = scored.length * self.summary.scale.log()

        def objective(points: Tensor, lanes: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = total(points, lanes)
            return -(value + shift[lanes]), -gradient

        return objective
