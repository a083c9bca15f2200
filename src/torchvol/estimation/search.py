"""Finds each window's best proper optimum: by a race of many starts, or seeded from an earlier window."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.errors import check_count
from torchvol.estimation.likelihood import Likelihood
from torchvol.models.contract import Dynamics
from torchvol.optim.descent import Descent, Solution, Status

# All in units of log-likelihood.
_KINK_TOLERANCE = 0.05
_TIED = 1e-7
_SAME_OPTIMUM = 1e-3
_SURPRISING_GAIN = 1.0

# How many optima are passed on, and how far behind the winner they may be.
_RIVALS_OF_ANCHOR, _RIVALS_OF_RELAY = (8, 10.0), (3, 1.5)
_RELAY_SPACING, _FEW_STARTS = 8, 8
_LARGEST_DENSE = 256
_GENERATIONS = 2
_CONFIRMATIONS = 3


@dataclass(frozen=True)
class Effort:
    """`starts` is None for the model's own number. `tolerance` is the log-likelihood left ungained."""

    starts: int | None = None
    max_iterations: int = 400
    tolerance: float = 1e-12

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts, 1, 100_000)
        check_count("max_iterations", self.max_iterations)


@dataclass
class Field:
    """Candidate optima. Row i is for the window numbered `window[i]`."""

    solution: Solution
    window: Tensor

    def __getitem__(self, rows: Tensor) -> "Field":
        return Field(self.solution[rows], self.window[rows])

    def __add__(self, other: "Field") -> "Field":
        return Field(Solution.join(self.solution, other.solution), torch.cat([self.window, other.window]))

    def behind(self) -> Tensor:
        """How far each row trails its window's leader. A failed row trails any that has not failed."""
        value = self.solution.value.clamp(max=1e12) + 1e13 * (self.solution.status == Status.FAILED)
        best = value.new_full((int(self.window.max()) + 1,), torch.inf).scatter_reduce(0, self.window, value, "amin")
        return value - best[self.window]

    def ranked(self) -> tuple["Field", Tensor]:
        """The rows by window and then by merit, and each one's rank from 0 within its window.

        Of rows that tie, the first converged one wins, so that rounding does not pick the winner.
        """
        behind = self.behind()
        tied = (behind < _TIED) & self.solution.converged
        order = torch.where(tied, -1.0, behind).argsort(stable=True)
        ordered = self[order[self.window[order].argsort(stable=True)]]
        return ordered, _rank_within(ordered.window)

    def winners(self) -> "Field":
        ordered, rank = self.ranked()
        return ordered[rank == 0]

    def count_at_best(self) -> Tensor:
        """For each window, how many rows reached the winner."""
        return torch.bincount(self.window, (self.behind() < 10 * _SAME_OPTIMUM).double()).long()

    def distinct_leaders(self, most: int, within: float) -> "Field":
        """Each window's winner and its few closest rivals, each optimum once."""
        ordered, rank = self.ranked()
        value = ordered.solution.value
        rival = (value - value.roll(1) > _SAME_OPTIMUM) & (ordered.behind() < within)
        leaders = ordered[(rank == 0) | (rival & ordered.solution.converged)]
        return leaders[_rank_within(leaders.window) < most]


def _rank_within(sorted_groups: Tensor) -> Tensor:
    position = torch.arange(len(sorted_groups), device=sorted_groups.device)
    return position - torch.searchsorted(sorted_groups, sorted_groups)


class Search:
    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        self.likelihood, self.effort = likelihood, effort
        lower, upper = (bound.expand(len(likelihood), -1) for bound in likelihood.box())
        self.descent = Descent(
            likelihood.objective(),
            lower,
            upper,
            effort.tolerance,
            _KINK_TOLERANCE,
            likelihood.sample.backend,
            _LARGEST_DENSE,
        )

    def race(self, windows: Tensor, known: dict[object, Tensor] | None = None) -> Field:
        """Run every start of every window as a lane. A winner that few starts confirm gets a second heat.

        `known` holds the optima of nested models already found for these windows.
        """
        model, known = self.likelihood.model, {} if known is None else known
        count = self.effort.starts or model.default_starts
        starts = model.to_box(model.starts(3 * count), None).to(windows.device)
        embedded = [self._embedded_optimum(simpler, windows, known)[:, None] for simpler in model.nested()]
        field = self._heat(windows, torch.cat([*embedded, starts[:count].expand(len(windows), -1, -1)], 1))
        confirmed = field.count_at_best()[windows] > min(count // 4, _CONFIRMATIONS)
        unsure = windows[~confirmed & field.winners().solution.converged]
        return field + self._heat(unsure, starts[count:].expand(len(unsure), -1, -1)) if len(unsure) else field

    def _heat(self, windows: Tensor, points: Tensor) -> Field:
        """Descend from (windows, starts, P) points, dropping the hopeless ones after each round."""
        entered = windows.repeat_interleave(points.shape[1])
        field = Field(self.descent.start(points.flatten(0, 1), entered), entered)
        rounds = 0
        while len(rows := self._running(field)):
            self.descent.run_round(field.solution, field.window, rows, max_iterations=self.effort.max_iterations)
            self._disqualify_artefacts(field, rows)
            rounds += 1
            field = self._without_stragglers(field, rounds, points.shape[1])
        return field

    def _running(self, field: Field) -> Tensor:
        solution = field.solution
        unfinished = (solution.status == Status.MAX_ITERATIONS) & (solution.iterations < self.effort.max_iterations)
        return unfinished.nonzero()[:, 0]

    def _without_stragglers(self, field: Field, rounds: int, entrants: int) -> Field:
        ordered, rank = field.ranked()
        allowed = max(4, entrants >> rounds)
        in_touch = (ordered.behind() < 2 + 60 / rounds**2) & ((rank < allowed) | (ordered.behind() < 2))
        return ordered[in_touch | ordered.solution.converged]

    def _disqualify_artefacts(self, field: Field, rows: Tensor) -> None:
        likelihood = self.likelihood[field.window[rows]]
        proper = likelihood.is_proper(likelihood.params_at(field.solution.point[rows]))
        field.solution.status[rows[~proper]] = Status.FAILED

    def _embedded_optimum(self, simpler: Dynamics, windows: Tensor, known: dict[object, Tensor]) -> Tensor:
        mine = self.likelihood[windows]
        if simpler.key not in known:
            theirs = Likelihood.of(simpler, mine.sample)
            found = Search(theirs, self.effort).race(torch.arange(len(windows), device=windows.device), known)
            known[simpler.key] = theirs.params_at(found.winners().solution.point)
        embedded = mine.model.embed(simpler, simpler.named(known[simpler.key]), mine.summary)
        return mine.model.to_box(embedded, mine.summary)

    def follow(self, anchor: Tensor) -> Field:
        """Race the windows that are their own `anchor` (B,), and seed each other one from an earlier one.

        Seeds only ever pass forward in time. Where a model has many optima, relay windows follow many
        of the anchor's, and hand the few still in contention to the windows just after them.
        """
        windows = torch.arange(len(anchor), device=anchor.device)
        field = self.race(windows[anchor == windows])
        spacing = _RELAY_SPACING if self.likelihood.model.default_starts > _FEW_STARTS else 1
        past_relay = (windows - anchor) % spacing
        is_relay = (past_relay == 0) & (anchor != windows)
        field = self._spread(field, _RIVALS_OF_ANCHOR, windows[is_relay], anchor[is_relay])
        return self._spread(field, _RIVALS_OF_RELAY, windows[past_relay > 0], (windows - past_relay)[past_relay > 0])

    def _spread(self, field: Field, rivals: tuple[int, float], windows: Tensor, source: Tensor) -> Field:
        """The field, with optima for `windows` seeded from those of each one's `source`.

        Where a seed fails, or gains so much that the landscape has changed, the first such window is
        raced and becomes the source for the others.
        """
        for generation in range(1, _GENERATIONS + 1):
            if not len(windows):
                break
            seeded, gain = self._descend_from(field.distinct_leaders(*rivals), windows, source)
            field = field + seeded
            # The errors of a row's values move together, so an ordinary gain grows with the square of their number.
            modest = gain < _SURPRISING_GAIN * self.likelihood.model.values_per_row**2
            trusted = seeded.solution.converged & modest & (seeded.behind() < _TIED)
            doubtful = ~torch.isin(windows, seeded.window[trusted])
            windows, source = windows[doubtful], source[doubtful]
            if len(windows):
                first = windows.new_zeros(len(self.likelihood)).scatter_reduce(
                    0, source, windows, "amin", include_self=False
                )
                source = first[source] if generation < _GENERATIONS else windows
                field = field + self.race(windows[source == windows])
                windows, source = windows[source != windows], source[source != windows]
        return field

    def _descend_from(self, seeds: Field, followers: Tensor, anchors: Tensor) -> tuple[Field, Tensor]:
        first = torch.searchsorted(seeds.window, anchors)
        count = torch.searchsorted(seeds.window, anchors, right=True) - first
        window = followers.repeat_interleave(count)
        chosen = first.repeat_interleave(count) + _rank_within(window)
        params = self.likelihood[seeds.window].params_at(seeds.solution.point)[chosen]
        point = self.likelihood[window].point_at(params)
        # A coordinate on its bound stays exactly there.
        lower, upper = self.likelihood.box()
        before = seeds.solution.point[chosen]
        point = torch.where((before <= lower) | (before >= upper), before, point)

        field = Field(self.descent.start(point, window), window)
        field.solution.hessian = seeds.solution.hessian[chosen]
        at_seed = field.solution.value.clone()
        rows, limit = self._running(field), self.effort.max_iterations
        self.descent.run_round(field.solution, window, rows, max_iterations=limit, measure=False)
        self.descent.finish(field.solution, window, limit // 4)
        self._disqualify_artefacts(field, rows)
        return field, at_seed - field.solution.value
