"""A model joined to windows of data."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Description, Dynamics, Sample, Values, dynamics_of
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple, constant_on
from torchvol.engine.cycle import Objective
from torchvol.engine.scan import Step
from torchvol.engine.single_pass import Scan, SinglePass
from torchvol.engine.summed_scan import SummedScan
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows

# The log-likelihood lost by violating a path constraint by 1. An estimate ends just outside it, by a few percent.
_PENALTY_WEIGHT = 10.0
_ON_BOUND = 1e-9
_WIDE_CELLS = 1 << 18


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
        windows = None if self.estimation_windows is None else self.estimation_windows[lanes]
        return Likelihood(self.model, self.sample[lanes], self.summary_of(lanes), windows)

    def summary_of(self, lanes: Tensor | slice) -> Values:
        if isinstance(lanes, Tensor) and lanes.dtype == torch.int64:
            return self._summary_table.take(lanes)
        return tree.take(self.summary, lanes)

    @functools.cached_property
    def _summary_table(self) -> tree.Table:
        return tree.Table(self.summary)

    def running_on(self, longer: Sample) -> "Likelihood":
        """The likelihood of longer windows, which starts up as this one does."""
        return replace(self, sample=longer, estimation_windows=self._seen.windows)

    def for_search(self) -> "Likelihood":
        """The likelihood to search, which is that of the recursion's quicker surrogate if it has one."""
        if (surrogate := self.model.recursion.surrogate(self.sample)) is None:
            return self
        return replace(self, model=replace(self.model, recursion=surrogate[0]), sample=surrogate[1])

    @property
    def rows(self) -> Tensor:
        """(B,) how many rows the likelihood has, as floats."""
        return self.effective.windows.float_length

    @functools.cached_property
    def effective(self) -> Sample:
        """The effective sample: the windows without the observations that the model conditions on."""
        return self.sample.over(self.sample.windows.skip(self.model.recursion.lags))

    @property
    def _seen(self) -> Sample:
        return self.sample if self.estimation_windows is None else self.sample.over(self.estimation_windows)

    def prepare(self, params: Tensor) -> tuple[Values, Values]:
        return self.model.recursion.prepare(self.model.space.named(params), self.summary, self._seen)

    def run(self, params: Tensor, *, total: bool = True) -> tuple[Values, Values, Tensor]:
        """The state after each window, the constants, and the log-likelihood: (B,), or (steps, B) terms."""
        state, c = self.prepare(params)
        recursion = self.model.recursion
        inputs = recursion.with_lag_terms(self.effective, state, c)
        state, loglik = inputs.sample.scan(
            recursion.loglik_step, inputs.state, inputs.c, key=(self.model.key, "loglik"), total=total
        )
        return Values(state | inputs.wide_state), c, loglik

    def filter(self, params: Tensor) -> Values:
        """Everything the model predicts and learns at each row of the likelihood, (steps, B, ...)."""
        return self.along(params, self.model.recursion.filter, "filter")

    def standardized_residuals(self, params: Tensor) -> Tensor:
        """(steps, B), with NaN beyond each window."""

        def step(state: Values, row: Values, c: Values) -> tuple[Values, Tensor]:
            state, seen = self.model.recursion.filter(state, row, c)
            return state, seen.residual * seen.variance.rsqrt()

        z = self.along(params, step, "standardized")
        return z.masked_fill(torch.arange(len(z), device=z.device)[:, None] >= self.effective.windows.length, torch.nan)

    def along(self, params: Tensor, step: Step, name: str) -> Tree:
        """A step's outputs at each row of the likelihood. The `name` is the key of its kernel."""
        sample, state, c, _ = self.model.recursion.with_lag_terms(self.effective, *self.prepare(params))
        return sample.scan(step, state, c, key=(self.model.key, name))[1]

    def in_batches(self, function: Callable[["Likelihood", Tensor], Tree], given: Tensor) -> Tree:
        """A function with (B, ...) results, on as many lanes at a time as a convolution can keep in a cache."""
        size = max(16, _WIDE_CELLS * batch_multiple(given.device) // max(1, self.sample.windows.steps))
        parts = [function(self[at : at + size], given[at : at + size]) for at in range(0, len(self), size)]
        return tree.map_leaves(lambda *pieces: torch.cat(pieces), *parts)

    def _in_one_pass(self, name: str, function: Callable[..., Tree], given: Tensor, *, in_box: bool = False) -> Tree:
        """`function(scan, state, c, summary, rows)` at (B, P) parameters or points, with no gradient."""
        model = self.model
        effective = self.effective
        if model.recursion.is_wide:

            def of_part(part: Likelihood, given: Tensor) -> Tree:
                prepared = part.prepare(part.params_at(given) if in_box else given)
                sample, state, c, _ = model.recursion.with_lag_terms(part.effective, *prepared)
                arguments = state, c, part.summary, sample.windows.length.double()
                single = SinglePass(function, (model.key, name))
                return single.in_parts(arguments, sample.rows, sample.windows, sample.backend)[0]

            return self.in_batches(of_part, given)
        # The set-up of a row of many values takes longer to trace than fusing it would save.
        is_simple = model.recursion.has_simple_setup and model.recursion.values_per_row == 1

        def whole(scan: Scan, given: Tensor, summary: Values, rows: Tensor) -> Tree:
            p = model.space.from_box(given, summary) if in_box else model.space.named(given)
            return function(
                scan, *model.recursion.prepare(p, summary, None if is_simple else self._seen), summary, rows
            )

        single = SinglePass(whole, (model.key, name))
        arguments = (given, self.summary, self.rows)
        return (single if is_simple else single.in_parts)(
            arguments, effective.rows, effective.windows, effective.backend
        )[0]

    def end(self, params: Tensor) -> tuple[Values, Values, Tensor]:
        """The state after each window, the constants and the (B,) log-likelihoods, with no gradient."""
        if self.model.recursion.is_wide:
            return self.in_batches(Likelihood.run, params)

        def step(state: Values, row: Values, c: Values) -> tuple[Values, tuple]:
            state, loglik = self.model.recursion.loglik_step(state, row, c)
            return state, (loglik, None)

        def to_the_end(scan: Scan, state: Values, c: Values, *_: object) -> tuple[Values, Values, Tensor]:
            state, loglik = scan(step, state, c)
            return state, c, loglik

        return self._in_one_pass("end", to_the_end, params)

    def is_proper(self, point: Tensor) -> Tensor:
        def judge(scan: Scan, state: Values, c: Values, summary: Values, rows: Tensor) -> Tensor:
            return self.model.recursion.is_proper(state, c, summary, rows, scan)

        return self._in_one_pass("proper", judge, point, in_box=True) > 0

    def params_at(self, point: Tensor) -> Tensor:
        return self.model.space.stacked(self.model.space.from_box(point, self.summary)) if point.shape[1] else point

    def point_at(self, params: Tensor) -> Tensor:
        return self.model.space.to_box(self.model.space.named(params), self.summary) if params.shape[1] else params

    def point_from_start(self, given: Tensor) -> Tensor:
        """The points of a user's (B, P) start values. The model's first start stands in for those that are NaN."""
        usual = self.params_at(self.model.start_points(1, self.sample.device).expand(len(self), -1))
        return self.point_at(torch.where(given.isnan(), usual, given))

    def box(self) -> Tensor:
        """(2, P) the lower and upper bounds of a point. The tensor is shared, and must not be changed."""
        return constant_on(tuple(zip(*self.model.space.box, strict=True)) or ((), ()), self.sample.device)

    def on_bounds(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """(B, P) masks of the coordinates on a lower and on an upper bound, the narrowed model's included."""
        boxes = [self.box(), replace(self, model=self.model.narrowed()).box()]
        lower, upper = (
            ((point - torch.stack(ends)[:, None]).abs() < _ON_BOUND).any(0) for ends in zip(*boxes, strict=True)
        )
        return lower, upper

    def unidentified(self, params: Tensor) -> Tensor:
        """(B, P) the parameters that the data say nothing of, and that the search left at 0."""
        mask = torch.zeros_like(params, dtype=torch.bool)
        space = self.model.space
        for name, lanes in space.applied(space.unidentified, space.named(params), self.summary).items():
            mask[:, space.names.index(name)] = lanes
        return mask & (params == 0)

    def remarked(self, params: Tensor) -> Tensor:
        """(B, remarks) which of the model's remarks apply."""
        p = self.model.space.named(params)
        none = params.new_zeros(len(params), 0, dtype=torch.bool)
        return torch.cat([none, *(remark.applies(p, self.summary)[:, None] for remark in self.model.plan.remarks)], 1)

    def is_at_edge(self, params: Tensor) -> Tensor:
        """(B,) whether the parameters are at a limit of the model that is no bound of the box."""
        edges = [number for number, remark in enumerate(self.model.plan.remarks) if remark.is_edge]
        return (
            self.is_on_path_constraint(params) | self.remarked(params)[:, edges].any(-1)
            if edges
            else self.is_on_path_constraint(params)
        )

    def is_on_path_constraint(self, params: Tensor) -> Tensor:
        """(B,) whether the model's path constraint binds at these parameters."""
        if (path_constraint := self.model.plan.path_constraint) is None:
            return torch.zeros_like(self.sample.windows.length, dtype=torch.bool)

        def step(carry: tuple[Values, Values], row: Values, c: Values) -> tuple[tuple, tuple]:
            return self._objective_step(carry, row, c)[0], (None, None)

        def excess(scan: Scan, state: Values, c: Values, _: Values, rows: Tensor) -> Tensor:
            return path_constraint.excess(scan(step, (state, path_constraint.begin(state, c, rows)), c)[0][1])

        return self._in_one_pass("path constraint", excess, params) > 0

    def _objective_step(self, carry: tuple[Values, Values], row: Values, c: Values) -> tuple[tuple, Tensor]:
        """Gives minus the row's log-likelihood, and carries the state and what any path constraint needs."""
        state, seen = self.model.recursion.filter(carry[0], row, c)
        path_constraint = self.model.plan.path_constraint
        return (state, path_constraint and path_constraint.step(carry[1], carry[0], seen, c)), -seen.loglik

    def objective(self) -> Objective:
        """Minus what the search maximizes, and its gradient.

        That is the log-likelihood of the data in units of their scale, plus any log prior, less a steep
        penalty for violating any path constraint.
        """
        model = self.model
        sample = self.sample
        path_constraint = self.model.plan.path_constraint
        if model.recursion.is_wide:
            return lambda point, lanes: self[lanes].in_batches(Likelihood._by_autograd, point)

        def setup(point: Tensor, fixed: tuple[Values, Tensor], effective: Windows | None) -> tuple[tuple, Values]:
            summary, rows = fixed
            whole = None if effective is None else sample.over(effective.skip(-model.recursion.lags))
            p = model.space.from_box(point, summary)
            state, c = model.recursion.prepare(p, summary, whole)
            log_prior = 0.0 if model.plan.log_prior is None else model.plan.log_prior(p, summary)
            c = Values(c, prior_and_units=log_prior + rows * summary.scale.log())
            return (state, path_constraint and path_constraint.begin(state, c, rows)), c

        def finish(carry: tuple[Values, Values], c: Values) -> Tensor:
            return (
                0.0 if path_constraint is None else _PENALTY_WEIGHT * path_constraint.excess(carry[1]) ** 2
            ) - c.prior_and_units

        effective = self.effective.windows
        return SummedScan(
            setup,
            self._objective_step,
            finish,
            model.start_points(1, sample.device),
            (self.summary, self.rows),
            sample.rows,
            effective,
            fuse_setup=model.recursion.has_simple_setup,
            backend=sample.backend,
            key=model.key,
        )

    def _by_autograd(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The objective of a model with no prior or path constraint, where it is more than one scan."""
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = -self.run(self.params_at(point))[2] - self.effective.windows.length * self.summary.scale.log()
            return value.detach(), torch.autograd.grad(value.sum(), point)[0]
