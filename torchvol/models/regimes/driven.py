"""Two regimes whose transitions are driven by regressors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Parameter, Sample, Space, Values
from torchvol.models.regimes.chain import Chain, transition_matrix
from torchvol.models.regimes.recursion import SwitchingRecursion


@dataclass(frozen=True)
class DrivenChain(Chain):
    """The chance of staying in k at row t is the logistic of stay_k + Σ stay_name_k x_t."""

    names: tuple[str, ...]

    @property
    def groups(self) -> list[str]:
        return [f"stay_{name}" for name in self.names]

    @property
    def space(self) -> Space:
        """A regressor that never varies is the intercept again, so its slopes are left at 0."""

        def is_constant(at: int, p: Values, summary: Values) -> Tensor:
            return summary.driver_spread[:, at] == 0

        def unit(at: int, p: Values, summary: Values) -> Tensor:
            return 1 / torch.where(is_constant(at, p, summary), 1.0, summary.driver_spread[:, at])

        parameters = tuple(copy for name in ("stay", *self.groups) for copy in Parameter(name, 0.0).by_index(2))
        units = {group: functools.partial(unit, at) for at, group in enumerate(self.groups)}
        unidentified = {group: functools.partial(is_constant, at) for at, group in enumerate(self.groups)}
        return Space(parameters, units=units, unidentified=unidentified)

    def constants(self, p: Values, like: Tensor) -> Values:
        return Values()

    def given(self, x: Tensor, c: Values) -> Tensor:
        """(..., B, from, to) for rows of regressors (..., B, k)."""
        leave = torch.sigmoid(-sum((c[group] * x[..., at, None] for at, group in enumerate(self.groups)), c.stay))
        return transition_matrix(Values(p_12=leave[..., 0], p_21=leave[..., 1]), 2, leave[..., 0])


@dataclass(frozen=True)
class DrivenSwitchingRecursion(SwitchingRecursion):
    """A row's own regressors say how it is reached. So the state is what the last row left, and `predict` moves it on.

    The chain starts from the stationary law of the first row's transitions.
    """

    @property
    def driven(self) -> DrivenChain:
        assert isinstance(self.chain, DrivenChain)
        return self.chain

    def summarize(self, sample: Sample) -> Values:
        effective = sample.over(sample.windows.skip(self.lags))
        x = sample.rows.transition_x
        first = x[effective.windows.start.clamp(max=len(x) - 1), effective.windows.column]
        _, sums = effective.scan(_shifted_moments, None, first, key=_shifted_moments, total=True)
        mean, square = (total / effective.windows.length[:, None].clamp(min=1) for total in sums)
        spread = (square - mean**2).clamp(min=0).sqrt().detach()
        return Values(super().summarize(sample), first_driver=first, driver_mean=first + mean, driver_spread=spread)

    def _with_transition(self, p: Values, x: Tensor) -> Values:
        c = self.constants(p)
        return Values(c, transition=self.driven.given(x, c))

    def at_typical_row(self, p: Values, summary: Values) -> Values:
        c = self._with_transition(p, summary.driver_mean)
        slopes = [c[group] * summary.driver_spread[:, at, None] for at, group in enumerate(self.driven.groups)]
        return Values(self.typical(c, summary), stay_slopes=torch.cat(slopes, -1))

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        c = self._with_transition(p, summary.first_driver)
        return self._before(self.initial_state(c, summary)), c

    def simulation_start(self, p: Values, initial: Tensor | None) -> tuple[Values, Values]:
        c = self._with_transition(p, p.stay_1.new_zeros(len(p.stay_1), len(self.driven.names)))
        return self._before(self.stationary_state(c, initial)), c

    def _before(self, first: Values) -> Values:
        """A state that moves on to this first one."""
        kept = Values({name: first[name] for name in ("past", "counted") if name in first}, filtered=first.weights)
        if not self.garch:
            return kept
        zeros = torch.zeros_like(first.h)
        return Values(kept, weights=first.weights, means=zeros, variances=first.h, y=zeros[:, :1], begun=zeros[:, :1])

    def _entered(self, filtered_row: Values, row: Values, c: Values) -> tuple[Values, Tensor]:
        transition = self.driven.given(row.transition_x, c)
        state = self.predict_step(filtered_row, transition, c)
        if self.garch:
            state["h"] = torch.where(filtered_row.begun > 0, state.h, filtered_row.variances)
        return state, transition

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        state, transition = self._entered(state, row, c)
        return Values(super().predict(state, row, c), arrival=transition)

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        filtered_row, learnt = self.filter_step(state, prediction, row, c)
        filtered_row["begun"] = torch.ones_like(filtered_row.y)
        return Values({name: filtered_row[name] for name in state}), learnt

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        if future.windows.steps > 1:
            state = self._entered(state, future.first_row, c)[0]
            onward = self.driven.given(future.rows.transition_x.roll(-1, 0), c)
            future = replace(future, rows=Values(future.rows, transition=onward))
        return super().project(state, c, future, simulate)


def _shifted_moments(carry: None, row: Values, first: Tensor) -> tuple[None, tuple[Tensor, Tensor]]:
    """About the first row, so that a constant has no spread at all."""
    return None, (row.transition_x - first, (row.transition_x - first) ** 2)
