"""Drives L-BFGS from given points to a verdict for each problem, in one launch where the objective allows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.engine.backend import constant_on
from torchvol.engine.cycle import Objective, fits_one_launch, run_cycle
from torchvol.engine.fused import run_fused
from torchvol.optim.rounds import Rounds, Rules, rounds_of
from torchvol.optim.solution import Solution, Status

# Beyond this many coordinates, compiling the iteration takes longer than it saves.
_LARGEST_FUSED = 24
_ROUND_WITHOUT_HESSIAN = 500
_LARGEST_FLOAT32_COUNT = 1 << 24
# The relative rounding error of a value in float32.
FLOAT32_NOISE = 4e-7
_FLOAT32_SPACING = 2.0**-24


@dataclass(frozen=True)
class Descent:
    """An objective with its box, and how to go down it. `Rules` has the meaning of the tolerances and the leads.

    Attributes:
        box: (2, P) for all problems, or (problems, 2, P).
        backend: Of the iteration itself, which can be a kernel too.
        in_float32: Needs `can_use_float32`. A descent that stalls is then left without a verdict.
        absolute_noise: The rounding error of a value that is near 0.
        largest_dense: With more coordinates than this, no Hessian is measured.
    """

    objective: Objective
    box: Tensor
    tolerance: float
    kink_tolerance: float
    max_iterations: int
    backend: str
    first_tolerance: float = 0.0
    takes_last_step: bool = False
    in_float32: bool = False
    absolute_noise: float = 0.0
    least_lead: float = math.inf
    extra_lead: float = 0.0
    largest_dense: int = 32
    round_length: int = 20

    @property
    def _rounds(self) -> Rounds:
        size = self.box.shape[-1]
        return rounds_of(size, size <= self.largest_dense)

    @property
    def _step_backend(self) -> str:
        rounds = self._rounds
        return self.backend if rounds.is_dense and rounds.size <= _LARGEST_FUSED else "eager"

    @property
    def can_use_float32(self) -> bool:
        return self._step_backend != "eager" and fits_one_launch(self.objective)

    def from_points(
        self, points: Tensor, problems: Tensor, *, known: Tensor | None = None, last_round: float = math.inf
    ) -> Solution:
        """Descend from fresh points (B, P). `problems` (B,) says which problem each belongs to.

        `known` (B, 2 + P) has a minimum that is known already: its value, how far behind it a point may begin, and
        its point. A descent that falls behind it, or is on its way to it, is left without a verdict.
        """
        state = points.new_zeros(len(points), self._rounds.state_width)
        return self._run(state, points, problems, known, self._rules(True, last_round))

    def from_solution(
        self,
        start: Solution,
        problems: Tensor,
        *,
        points: Tensor | None = None,
        measure: bool = False,
        known: Tensor | None = None,
        last_round: float = math.inf,
    ) -> Solution:
        """Go on from a solution, with its Hessians unless told to `measure` them again.

        With `points` it only lends those Hessians to fresh descents.
        """
        rules = self._rules(measure, last_round)
        if points is None:
            return self._run(self._state_from(start, 0), start.point, problems, known, rules)
        return self._run(self._state_from(start, start.without_hessian.shape[1]), points, problems, known, rules)

    def _state_from(self, start: Solution, first_column: int) -> Tensor:
        """With the solution's table from this column on, and zeros elsewhere."""
        after = self._rounds.state_width - start.table.shape[1]
        return torch.nn.functional.pad(start.table[:, first_column:], (first_column, after))

    def refined(self, rough: Solution) -> Solution:
        """Go on from a float32 solution that has a row for each problem."""
        problems = torch.arange(len(rough), device=rough.table.device)
        box = self.box.expand(len(rough), -1, -1)
        arguments = rough.point, box, rough.point
        points = run_fused(snapped_to_bounds, snapped_to_bounds, arguments, self.backend)
        return self._run(self._state_from(rough, 0), points, problems, None, self._rules(False, math.inf))

    def _rules(self, measure: bool, last_round: float) -> Rules[float]:
        rounds = self._rounds
        single = self.in_float32
        return Rules(
            tolerance=self.tolerance,
            first_tolerance=self.first_tolerance if measure else 0.0,
            kink_tolerance=self.kink_tolerance,
            stalled_status=float(Status.MAX_ITERATIONS if single else Status.FAILED),
            max_iterations=float(self.max_iterations),
            round_length=float(max(self.round_length, rounds.size) if rounds.is_dense else _ROUND_WITHOUT_HESSIAN),
            last_round=last_round,
            measures_first=float(measure),
            takes_last_step=float(self.takes_last_step),
            least_lead=self.least_lead,
            extra_lead=self.extra_lead,
            relative_noise=FLOAT32_NOISE if single else 1e-14,
            absolute_noise=self.absolute_noise,
            relative_step=1e-3 if single else 1e-6,
            shortest_step=1e-7 if single else 1e-13,
            least_pivot=1e-4 if single else 1e-8,
        )

    def _run(
        self, state: Tensor, points: Tensor, problems: Tensor, known: Tensor | None, rules: Rules[float]
    ) -> Solution:
        rounds = self._rounds
        lanes, size = points.shape
        box = self.box.expand(lanes, -1, -1) if self.box.ndim == 2 else self.box.index_select(0, problems)
        torch.clamp(points, *box.unbind(1), out=state[:, -size:])
        if known is None:
            known = constant_on((math.inf, math.inf, *[math.inf] * size), state.device).expand(lanes, -1)
        constants = [constant_on(rules, state.device).expand(lanes, -1), box, known]
        state = run_cycle(
            self.objective,
            rounds.step,
            problems,
            size,
            state,
            constants,
            most_trips=min(rounds.most_evaluations(rules), _LARGEST_FLOAT32_COUNT),
            backend=self._step_backend,
            in_float32=self.in_float32,
        )
        return Solution(state[:, : rounds.solution_width], size)


def snapped_to_bounds(point: Tensor, box: Tensor, elsewhere: Tensor) -> Tensor:
    """The exact bound where a (B, P) point is on one as float32 has it, and the other values elsewhere."""
    lower, upper = box.unbind(-2)
    # An infinite bound gives NaN here, which no point is beyond.
    lower_margin, upper_margin = (box.abs() * _FLOAT32_SPACING).unbind(-2)
    is_on_lower = point <= lower + lower_margin
    is_on_upper = point >= upper - upper_margin
    return torch.where(is_on_lower, lower, torch.where(is_on_upper, upper, elsewhere))
