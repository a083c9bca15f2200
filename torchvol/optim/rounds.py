"""What a problem does after each evaluation, from its first to its verdict, as one function without branches.

The work goes in rounds. A round measures the Hessian, one coordinate to an evaluation, and then iterates. A problem has
converged when it ends flat, close to where its Hessian was measured, so a stale history can't end a search early.
"""

import functools
import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.linalg import dot
from torchvol.optim import lbfgs
from torchvol.optim.lbfgs import LBFGSState, PredictedDecrease
from torchvol.optim.solution import SCALARS, Status

Number = TypeVar("Number", float, Tensor)

# A step that no evaluation confirms is no longer than this in any coordinate.
_LONGEST_LAST_STEP = 0.01
# A problem is on its way to a known minimum when it is this close to it, in value and in every coordinate.
NEAR_IN_VALUE = 0.25
NEAR_IN_POINT = 0.1


class Rules(NamedTuple, Generic[Number]):
    """How a descent goes and when it stops. Flags are 1 or 0.

    Attributes:
        tolerance: Stop when the predicted decrease is below this.
        first_tolerance: The same for the first round, which gives no verdict if this is the larger.
        kink_tolerance: At a kink the gradient stays large though no step helps. Such a point counts as converged if
            its predicted decrease is below this, and otherwise gets the `stalled_status`.
        round_length: The iterations between two Hessians.
        last_round: Stop without a verdict when so many rounds are done, counting those of earlier descents.
        measures_first: Whether to measure a Hessian at the start, or trust the one that is given.
        takes_last_step: Whether to take the step whose decrease is below the tolerance, without evaluating it.
        least_lead, extra_lead: After r rounds, give up if the known minimum leads by least_lead + extra_lead / r².
        relative_noise, absolute_noise: The rounding error of a value.
        relative_step: Of the differences that measure the Hessian.
        shortest_step: Relative to the point.
        least_pivot: Of the Hessian at unit diagonal.
    """

    tolerance: Number
    first_tolerance: Number
    kink_tolerance: Number
    stalled_status: Number
    max_iterations: Number
    round_length: Number
    last_round: Number
    measures_first: Number
    takes_last_step: Number
    least_lead: Number
    extra_lead: Number
    relative_noise: Number
    absolute_noise: Number
    relative_step: Number
    shortest_step: Number
    least_pivot: Number


class _State(NamedTuple):
    """A row of the state. It begins as a `Solution` does, and ends with the point to evaluate next.

    `phase` says what that evaluation is for: 0 is the start, 1 to P a row of the Hessian, and P + 1 an iteration.
    """

    value: Tensor
    status: Tensor
    iterations: Tensor
    rounds: Tensor
    first_value: Tensor
    point: Tensor
    hessian: Tensor
    phase: Tensor
    is_measured: Tensor
    round_iterations: Tensor
    round_value: Tensor
    radius: Tensor
    stretch: Tensor
    gradient: Tensor
    moves: Tensor
    gradient_changes: Tensor
    trial: Tensor


class _Verdict(NamedTuple):
    """Each is (B,), and means something only where the round is over."""

    is_over: Tensor
    is_settled: Tensor
    status: Tensor


@dataclass(frozen=True)
class Rounds:
    """For problems of `size` coordinates. Without `is_dense` no Hessian is measured."""

    size: int
    is_dense: bool

    @functools.cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        vector = (self.size,)
        history = (lbfgs.history_length(self.size), self.size)
        shapes = dict.fromkeys(("point", "gradient", "trial"), vector)
        others = {"hessian": (self.size * self.is_dense,) * 2, "moves": history, "gradient_changes": history}
        return [{**shapes, **others}.get(name, ()) for name in _State._fields]

    @functools.cached_property
    def state_width(self) -> int:
        return sum(map(math.prod, self._shapes))

    @property
    def solution_width(self) -> int:
        return len(SCALARS) + self.size + self.size**2 * self.is_dense

    def most_evaluations(self, rules: Rules[float]) -> int:
        """How many evaluations a problem can take at most, which tells a GPU how long its launch may be."""
        # A round without an iteration is the last, unless it is the first.
        rounds = min(max(1, rules.last_round), rules.max_iterations + 2)
        iterations = min(rules.max_iterations, rounds * rules.round_length)
        return int(1 + rounds * (self.size if self.is_dense else 1) + iterations)

    def step(
        self,
        value: Tensor,
        gradient: Tensor,
        going: Tensor,
        table: Tensor,
        settings: Tensor,
        box: Tensor,
        known: Tensor,
    ) -> list[Tensor]:
        """Take in the value (B,) and gradient (B, P) at the trial point. Gives the next `going` and table.

        Args:
            table: (B, state_width). At the start only its solution and its trial point count, and its phase is 0.
            settings: (B, ...) the `Rules`.
            box: (B, 2, P).
            known: (B, 2 + P): a known minimum's value, how far behind that a problem may begin, and its point.
        """
        columns = table.split(list(map(math.prod, self._shapes)), -1)
        old = _State(*(part.reshape(len(table), *shape) for part, shape in zip(columns, self._shapes, strict=True)))
        rules = Rules(*settings.unbind(-1))
        lower, upper = box.unbind(1)
        coordinates = torch.arange(1, 1 + self.size, dtype=table.dtype, device=table.device)
        iterating = 1 + self.size * self.is_dense
        is_start = old.phase == 0
        was_iteration = old.phase == iterating

        # Take in the evaluation.
        noise = rules.relative_noise * torch.where(is_start, value, old.value).abs() + rules.absolute_noise
        before = LBFGSState(*(getattr(old, name) for name in LBFGSState._fields))
        search = tree.where(was_iteration, lbfgs.judge_trial(before, old.trial, value, gradient, noise), before)
        search = tree.where(is_start, lbfgs.begin(old.trial, value, gradient), search)
        hessian = old.hessian
        if self.is_dense:
            is_row = coordinates == old.phase[:, None]
            hessian = lbfgs.with_measured_row(hessian, is_row, old.trial - old.point, gradient - old.gradient)
        phase = torch.where(is_start & (rules.measures_first == 0), iterating, (old.phase + 1).clamp(max=iterating))
        new = old._replace(
            iterations=old.iterations + was_iteration,
            first_value=torch.where(is_start, value, old.first_value),
            hessian=hessian,
            is_measured=torch.where(is_start, rules.measures_first, old.is_measured),
            round_iterations=torch.where(was_iteration, old.round_iterations + 1, 0.0),
            round_value=torch.where(is_start, value, old.round_value),
            **search._asdict(),
        )

        # Propose the next iterate, and judge the round.
        free = ~lbfgs.pressed_against_bound(search.point, search.gradient, lower, upper)
        solve = None
        if self.is_dense:
            solve = lbfgs.Preconditioner.of(hessian, free, search.point, search.gradient, rules.least_pivot).solve
        direction, decrease = lbfgs.search_direction(search, free, solve)
        trial = lbfgs.step_within_box(search, direction, lower, upper)
        verdict = _judge_round(new, decrease, noise, rules)
        is_over = verdict.is_over & (phase == iterating)
        rounds = old.rounds + is_over
        status = torch.where(is_over, verdict.status, float(Status.MAX_ITERATIONS))
        is_unusable = is_start & ~(value.abs() + gradient.abs().sum(-1) < torch.inf)
        status = torch.where(is_unusable, float(Status.FAILED), status)

        # Stop, or go on.
        has_verdict = (status != Status.MAX_ITERATIONS.value) | (is_over & verdict.is_settled)
        is_spent = (new.iterations >= rules.max_iterations) | (rounds >= rules.last_round)
        lead = search.value - known[:, 0]
        is_behind = lead > torch.where(is_start, known[:, 1], rules.least_lead + rules.extra_lead / rounds**2)
        stops = has_verdict | (is_over & is_spent) | ((is_over | is_start) & is_behind)
        stops = stops | _is_approaching(search, lead, known[:, 2:], noise)

        is_short = (trial - search.point).abs().amax(-1) <= _LONGEST_LAST_STEP
        takes_step = (rules.takes_last_step > 0) & is_over & (decrease.by_history <= rules.tolerance) & is_short
        point = torch.where((takes_step & has_verdict)[:, None], trial, search.point)
        is_on_bound = ((point <= lower) | (point >= upper)).any(-1)
        status = torch.where((status == Status.CONVERGED.value) & is_on_bound, float(Status.BOUNDARY), status)

        # A new round forgets the history. Without a Hessian to measure, it begins by evaluating its point again.
        search = tree.where(is_over, lbfgs.begin(search.point, search.value, search.gradient), search)
        phase = torch.where(is_over, float(self.is_dense), phase)
        nudged = lbfgs.nudged(search.point, coordinates == phase[:, None], lower, upper, rules.relative_step)
        new = new._replace(**search._asdict())._replace(
            value=torch.where(is_unusable, torch.inf, search.value),
            status=status,
            rounds=rounds,
            point=point,
            phase=phase,
            is_measured=torch.where(is_over, 1.0, new.is_measured),
            round_value=torch.where(is_over, search.value, new.round_value),
            trial=torch.where((phase == iterating)[:, None], trial, nudged),
        )
        return [torch.where(stops, 0.0, going - 1), torch.cat([part.reshape(len(table), -1) for part in new], -1)]


# A step is the key of its kernel, and a method is equal only for one and the same object.
rounds_of = functools.cache(Rounds)


def _judge_round(state: _State, decrease: PredictedDecrease, noise: Tensor, rules: Rules[Tensor]) -> _Verdict:
    """Whether the round is over, whether another could change nothing, and the status if it ends here."""
    is_rough = (state.rounds == 0) & (rules.first_tolerance > rules.tolerance)
    tolerance = torch.where(is_rough, rules.first_tolerance, rules.tolerance) + 1e-16 * state.value.abs()
    is_reached = decrease.by_history <= tolerance
    can_step = state.radius > rules.shortest_step * state.point.abs().amax(-1)
    is_spent = state.iterations >= rules.max_iterations
    goes_on = (decrease.by_history > tolerance) & can_step & ~is_spent & (state.round_iterations < rules.round_length)

    gain = state.round_value - state.value
    is_measured = state.is_measured > 0
    is_flat = decrease.by_preconditioner <= 100 * tolerance
    is_near_hessian = ~is_measured | (gain <= 10 * rules.kink_tolerance)
    least_gain = torch.maximum(torch.maximum(10 * tolerance, noise), 1e-5 * rules.kink_tolerance)
    is_still = is_measured & (gain <= least_gain) & (is_reached | ~is_spent)
    is_at_kink = is_still & (is_flat | (decrease.by_preconditioner <= rules.kink_tolerance))
    has_converged = ~is_rough & ((is_flat & is_reached & is_near_hessian) | is_at_kink)
    has_stalled = ~is_rough & is_still
    status = torch.where(has_stalled, rules.stalled_status, float(Status.MAX_ITERATIONS))
    status = torch.where(has_converged, float(Status.CONVERGED), status)
    return _Verdict(~goes_on, has_converged | has_stalled, status)


def _is_approaching(search: LBFGSState, lead: Tensor, known_point: Tensor, noise: Tensor) -> Tensor:
    """Whether a problem is in the bowl of a known minimum: near it, with the slope that a parabola from there has."""
    away = search.point - known_point
    lead_by_slope = dot(search.gradient, away) / 2
    is_parabola = (lead - lead_by_slope).abs() <= lead / 4 + noise
    return (lead < NEAR_IN_VALUE) & (away.abs().amax(-1) < NEAR_IN_POINT) & is_parabola
