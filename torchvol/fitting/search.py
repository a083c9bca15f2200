"""Finds each window's best proper optimum by a race of many starts."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.engine.alternation import Objective
from torchvol.engine.fused import SummedScan
from torchvol.errors import check_count
from torchvol.fitting.field import SAME_OPTIMUM, Array, Field
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Nested, dynamics_of
from torchvol.optim.descent import Descent
from torchvol.optim.solution import Status

# In units of log-likelihood. A start's first round stops this short of an optimum, where others may have met it.
_KINK_TOLERANCE, _ROUGH_TOLERANCE = 0.05, 1e-3
# In a long window, that round's Hessian, which is far from any optimum, is measured on a quarter of the rows.
_SKETCH_FRACTION, _LONG_WINDOW = 4, 2000
# With few starts there is little to drop between rounds, so a round may be longer.
_FEW_STARTS, _ROUND_OF_FEW = 8, 32
_LARGEST_DENSE = 256
_NO_ROWS = np.arange(0)
_CONFIRMATIONS, _MOST_GENERATIONS = 3, 4


@dataclass(frozen=True)
class Effort:
    """None stands for the model's own number. `tolerance` is the log-likelihood left ungained."""

    starts: int | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts, 1, 100_000)
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)


class Search:
    """Windows are given by their numbers in the likelihood. `own_start` (B, P) has the user's values, or NaN."""

    def __init__(self, likelihood: Likelihood, effort: Effort, own_start: Tensor | None = None) -> None:
        self.likelihood, self.effort, self._own_start = likelihood.for_search(), effort, own_start
        self.count = effort.starts or likelihood.model.plan.count
        self.has_few_optima = likelihood.model.plan.count <= _FEW_STARTS and not likelihood.model.recursion.is_wide
        self.limit = effort.max_iterations or likelihood.model.plan.iterations
        box, backend = torch.stack(likelihood.box()).expand(len(likelihood), -1, -1), likelihood.sample.backend
        self._objective = self.likelihood.objective()
        self.descent = Descent(self._objective, box, effort.tolerance, _KINK_TOLERANCE, backend, _LARGEST_DENSE)
        if self.has_few_optima:
            self.descent = replace(self.descent, dense_round=_ROUND_OF_FEW)

    def on(self, windows: Array) -> Likelihood:
        return self.likelihood[torch.from_numpy(windows).to(self.likelihood.sample.device)]

    def starts(self, count: int) -> Tensor:
        return self.likelihood.model.start_points(count).to(self.likelihood.sample.device)

    def race(self, windows: Array, known: dict[object, Tensor] | None = None) -> Field:
        """Run every start of every window as a lane. A winner that few starts confirm gets a second heat.

        `known` holds the optima of nested models already found for these windows.
        """
        model, known = self.likelihood.model, {} if known is None else known
        count = self.count
        starts = self.starts(3 * count)
        embedded = [self._embedded_optimum(simpler, windows, known)[:, None] for simpler in model.plan.nested]
        embedded += [] if self._own_start is None else [self._completed(self._own_start, windows)[:, None]]
        field = self._heat_from(windows, torch.cat([*embedded, starts[:count].expand(len(windows), -1, -1)], 1))
        confirmed = field.count_at_best()[windows] > min(count // 4, _CONFIRMATIONS)
        if not confirmed.all() and len(unsure := windows[~confirmed & field.converged[field.winning_rows()]]):
            field = field + self._heat_from(unsure, starts[count:].expand(len(unsure), -1, -1))
        return self._with_variations(field)

    def _completed(self, params: Tensor, windows: Array) -> Tensor:
        """The points of the user's start, with the model's first start for the values that it lacks."""
        likelihood, given = self.on(windows), params[torch.from_numpy(windows).to(params.device)]
        usual = likelihood.params_at(self.starts(1).expand(len(windows), -1))
        return likelihood.point_at(torch.where(given.isnan(), usual, given))

    def _with_variations(self, field: Field) -> Field:
        """Go on from the model's variations of each winner, for as long as that finds a better one."""
        if (variations := self.likelihood.model.plan.variations) is None:
            return field
        best = field.winners()
        for _ in range(_MOST_GENERATIONS):
            if not len(best := best[np.isfinite(best.value)]):
                break
            new = self._heat_from(best.window, variations(best.solution.point)).winners()
            best = new[(new.value < best.value - SAME_OPTIMUM) | (new.converged & ~best.converged)]
            field = field + best
        return field

    def _heat_from(self, windows: Array, points: Tensor) -> Field:
        """A heat from (windows, starts, P) points."""
        entered = windows.repeat(points.shape[1])
        field = Field.of(self.descent.start(points.flatten(0, 1), entered), entered)
        self.rough_round(field, _ROUGH_TOLERANCE)
        return self.heat(field, points.shape[1], rounds=1)

    @functools.cached_property
    def _sketch(self) -> Objective | None:
        objective = self._objective
        return objective.sketch(_SKETCH_FRACTION, _LONG_WINDOW) if isinstance(objective, SummedScan) else None

    def rough_round(self, field: Field, tolerance: float) -> None:
        """A first round from fresh starts, which gives no verdicts."""
        rough, rows = replace(self.descent, tolerance=tolerance, sketch=self._sketch), self.running(field)
        rough.run_round(field.solution, field.window, rows, max_iterations=self.limit)
        field.solution.status.index_fill_(0, field.on_device(rows), Status.MAX_ITERATIONS.value)

    def heat(self, field: Field, entrants: int, rounds: int = 0) -> Field:
        """Descend to a verdict, dropping the hopeless rows after each round. `rounds` have been run already."""
        field, dropped = self._split_off_stragglers(field, rounds, entrants) if rounds else (field, field[_NO_ROWS])
        while len(rows := self.running(field)):
            self.descent.run_round(field.solution, field.window, rows, max_iterations=self.limit)
            self.disqualify_artefacts(field, rows)
            rounds += 1
            # A leader can turn out to be an artefact, so the rows that it left behind may come back.
            if len(dropped) and len(failed := rows[field.status[rows] == Status.FAILED]):
                recalled = np.isin(dropped.window, field.window[failed])
                field, dropped = field + dropped[recalled], dropped[~recalled]
            field, stragglers = self._split_off_stragglers(field, rounds, entrants)
            dropped = dropped + stragglers if len(stragglers) else dropped
        return field

    def running(self, field: Field) -> Array:
        return field.solution.unfinished(self.limit)

    def _split_off_stragglers(self, field: Field, rounds: int, entrants: int) -> tuple[Field, Field]:
        (order, rank, behind), status = field.order(), field.status
        allowed, reach = max(4, entrants >> rounds), 2 + 60 * self.likelihood.model.plan.ruggedness / rounds**2
        in_touch = (behind < reach) & ((rank < allowed) | (behind < 2))
        kept = in_touch | (status[order] <= Status.BOUNDARY)
        return field.merged(order[kept]), field[order[~kept & (status[order] != Status.FAILED)]]

    def disqualify_artefacts(self, field: Field, rows: Array) -> None:
        likelihood, chosen = self.on(field.window[rows]), field.on_device(rows)
        proper = likelihood.is_proper(field.solution.point.index_select(0, chosen))
        field.solution.status.index_fill_(0, chosen[~proper], Status.FAILED.value)

    def _embedded_optimum(self, nested: Nested, windows: Array, known: dict[object, Tensor]) -> Tensor:
        mine, simpler, model = self.on(windows), dynamics_of(nested.model), self.likelihood.model
        if simpler.key not in known:
            theirs = Likelihood.of(simpler, mine.sample)
            found = Search(theirs, self.effort).race(np.arange(len(windows)), known)
            known[simpler.key] = theirs.params_at(found.winners().solution.point)
        embedded = model.plan.embed(
            simpler.space, model.space, simpler.space.named(known[simpler.key]), mine.summary.scale
        )
        for group, value in nested.at.items():
            embedded.update({name: torch.full_like(embedded[name], value) for name in model.space.members(group)})
        return mine.model.space.to_box(embedded, mine.summary)
