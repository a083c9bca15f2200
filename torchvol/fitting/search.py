"""Finds each window's best proper optimum: by a race of many starts, or seeded from an earlier window."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.errors import check_count
from torchvol.fitting.field import SAME_OPTIMUM, Field, pairs, rank_within
from torchvol.fitting.likelihood import Likelihood
from torchvol.models.core import Nested, dynamics_of
from torchvol.optim.descent import Descent, Status

# All in units of log-likelihood.
_KINK_TOLERANCE = 0.05
# A probe's first round stops this short of an optimum, and goes on only if it ends this close behind the best.
_ROUGH_TOLERANCE, _CONTENDING = 1e-2, 2.0
# Two points this many squared standard errors apart are different optima.
_APART = 0.5
# A shock is a jump of this size in the root of a seed's gain. Probes follow it after these many windows.
_SHOCK, _AFTER_SHOCK = 0.3, (0, 3, 10)
# Otherwise a few starts are tried at intervals. Where the optima are few, only those that begin this close behind.
_STARTS_PROBED, _PROBE_SPACING, _PROBE_REACH = 4, 6, 15.0

# How many optima are passed on, and how far behind the winner they may be.
_RIVALS_OF_ANCHOR, _RIVALS_OF_RELAY = (8, 10.0), (3, 1.5)
_RELAY_SPACING, _FEW_STARTS = 8, 8
_LARGEST_DENSE = 256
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
    def __init__(self, likelihood: Likelihood, effort: Effort) -> None:
        self.likelihood, self.effort = likelihood, effort
        self.count = effort.starts or likelihood.model.plan.count
        self.has_few_optima = likelihood.model.plan.count <= _FEW_STARTS
        self.limit = effort.max_iterations or likelihood.model.plan.iterations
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
        count = self.count
        starts = self._starts(3 * count)
        embedded = [self._embedded_optimum(simpler, windows, known)[:, None] for simpler in model.plan.nested]
        field = self._heat_from(windows, torch.cat([*embedded, starts[:count].expand(len(windows), -1, -1)], 1))
        confirmed = field.count_at_best()[windows] > min(count // 4, _CONFIRMATIONS)
        unsure = windows[~confirmed & field.winners().solution.converged]
        if len(unsure):
            field = field + self._heat_from(unsure, starts[count:].expand(len(unsure), -1, -1))
        return self._with_variations(field)

    def _with_variations(self, field: Field) -> Field:
        """Go on from the model's variations of each winner, for as long as that finds a better one."""
        if (variations := self.likelihood.model.plan.variations) is None:
            return field
        best = field.winners()
        for _ in range(_MOST_GENERATIONS):
            if not len((best := best[best.solution.value.isfinite()]).window):
                break
            challengers = self._heat_from(best.window, variations(best.solution.point)).winners()
            new, old = challengers.solution, best.solution
            best = challengers[(new.value < old.value - SAME_OPTIMUM) | (new.converged & ~old.converged)]
            field = field + best
        return field

    def _starts(self, count: int) -> Tensor:
        model = self.likelihood.model
        return model.space.to_box(model.plan.starts(count), None).to(self.likelihood.sample.device)

    def _heat_from(self, windows: Tensor, points: Tensor) -> Field:
        """A heat from (windows, starts, P) points."""
        entered = windows.repeat_interleave(points.shape[1])
        return self._heat(Field.of(self.descent.start(points.flatten(0, 1), entered), entered), points.shape[1])

    def _heat(self, field: Field, entrants: int) -> Field:
        """Descend to a verdict, dropping the hopeless rows after each round."""
        rounds, dropped = 0, field[field.window < 0]
        while len(rows := self._running(field)):
            self.descent.run_round(field.solution, field.window, rows, max_iterations=self.limit)
            self._disqualify_artefacts(field, rows)
            rounds += 1
            # A leader can turn out to be an artefact, so the rows that it left behind may come back.
            recalled = torch.isin(dropped.window, field.window[rows[field.solution.status[rows] == Status.FAILED]])
            if recalled.any():
                field, dropped = field + dropped[recalled], dropped[~recalled]
            field, stragglers = self._split_off_stragglers(field, rounds, entrants)
            dropped = dropped + stragglers
        return field

    def _running(self, field: Field) -> Tensor:
        solution = field.solution
        unfinished = (solution.status == Status.MAX_ITERATIONS) & (solution.iterations < self.limit)
        return unfinished.nonzero()[:, 0]

    def _split_off_stragglers(self, field: Field, rounds: int, entrants: int) -> tuple[Field, Field]:
        ordered, rank = field.ranked()
        allowed = max(4, entrants >> rounds)
        behind, reach = ordered.behind(), 2 + 60 * self.likelihood.model.plan.ruggedness / rounds**2
        in_touch = (behind < reach) & ((rank < allowed) | (behind < 2))
        kept = in_touch | ordered.solution.converged
        return ordered[kept].merged(), ordered[~kept & (ordered.solution.status != Status.FAILED)]

    def _disqualify_artefacts(self, field: Field, rows: Tensor) -> None:
        likelihood = self.likelihood[field.window[rows]]
        proper = likelihood.is_proper(likelihood.params_at(field.solution.point[rows]))
        field.solution.status[rows[~proper]] = Status.FAILED

    def _embedded_optimum(self, nested: Nested, windows: Tensor, known: dict[object, Tensor]) -> Tensor:
        mine, simpler, model = self.likelihood[windows], dynamics_of(nested.model), self.likelihood.model
        if simpler.key not in known:
            theirs = Likelihood.of(simpler, mine.sample)
            found = Search(theirs, self.effort).race(torch.arange(len(windows), device=windows.device), known)
            known[simpler.key] = theirs.params_at(found.winners().solution.point)
        embedded = model.plan.embed(
            simpler.space, model.space, simpler.space.named(known[simpler.key]), mine.summary.scale
        )
        for group, value in nested.at.items():
            embedded.update({name: torch.full_like(embedded[name], value) for name in model.space.members(group)})
        return mine.model.space.to_box(embedded, mine.summary)

    def follow(self, anchor: Tensor) -> Field:
        """Race the windows that are their own `anchor` (B,), and seed each other one from an earlier one.

        Seeds only ever pass forward in time. Where a model has many optima, relay windows follow many
        of the anchor's, and hand the few still in contention to the windows just after them.
        """
        windows = torch.arange(len(anchor), device=anchor.device)
        field = self.race(windows[anchor == windows])
        spacing = 1 if self.has_few_optima else _RELAY_SPACING
        past_relay = (windows - anchor) % spacing
        is_relay = (past_relay == 0) & (anchor != windows)
        field = self._spread(field, _RIVALS_OF_ANCHOR, windows[is_relay], anchor[is_relay])
        return self._spread(field, _RIVALS_OF_RELAY, windows[past_relay > 0], (windows - past_relay)[past_relay > 0])

    def _spread(self, field: Field, rivals: tuple[int, float], windows: Tensor, source: Tensor) -> Field:
        """The field, with optima for `windows` seeded from those of each one's `source`.

        A seed only follows its own optimum, and another can rise beside it. So some windows are probed
        from fresh starts, and what those find is passed on to the windows after them.
        """
        if not len(windows):
            return field
        found, gain = self._descend_from(field.distinct_leaders(*rivals), windows, source)
        rows = found.winning_rows()
        reach = self._reach_of_probes(gain[rows], found.solution.converged[rows], windows, source)
        news = self._probe(found[rows], reach)
        if len(news.window) and len((news := news.distinct_leaders(*rivals).without(found)).window):
            informant = news.window[(torch.searchsorted(news.window, windows) - 1).clamp(min=0)]
            is_told = (informant < windows) & (informant > source)
            found = found + news
            if is_told.any():
                found = found + self._descend_from(news, windows[is_told], informant[is_told])[0]
            rows = found.winning_rows()
        lost = windows[~found.solution.converged[rows]]
        return field + (found + self.race(lost) if len(lost) else found)

    def _reach_of_probes(self, gain: Tensor, converged: Tensor, windows: Tensor, source: Tensor) -> Tensor:
        """(windows, starts): how far behind the seeded optimum a start may begin and still be tried. 0 is never.

        A few take their turn at intervals. They also do after a shock, which shows as a jump in what the seed
        gains, and again as the rows after it come in.
        """
        model = self.likelihood.model
        # The errors of a row's values move together, so an ordinary gain grows with the square of their number.
        drift = torch.where(converged, gain, 1e6).clamp(min=0).sqrt() / model.recursion.values_per_row
        before = torch.where(rank_within(source) > 0, drift.roll(1), 0.0)
        jumped = (drift - before).abs() > _SHOCK
        shock = torch.where(jumped, windows, 0).cummax(0).values
        after_shock = (shock > source) & torch.isin(windows - shock, windows.new_tensor(_AFTER_SHOCK))
        spacing, reach = (_PROBE_SPACING, _PROBE_REACH) if self.has_few_optima else (3 * _RELAY_SPACING, torch.inf)
        starts = torch.arange(self.count, device=windows.device)
        turn = self.likelihood.sample.windows.start[windows] + self.likelihood.sample.windows.length[windows]
        has_turn = (starts - _STARTS_PROBED * (turn + turn // spacing)[:, None]) % self.count < _STARTS_PROBED
        reaches = torch.where(after_shock, torch.inf, torch.where((windows - source) % spacing == 0, reach, 0.0))
        return torch.where(has_turn, reaches[:, None], 0.0)

    def _probe(self, best: Field, reach: Tensor) -> Field:
        """Other optima of the windows of `best`. A rough first round shows which starts only lead back to it."""
        owner, start = reach.nonzero().T
        if not len(owner):
            return best[owner]
        window = best.window[owner]
        field = Field.of(self.descent.start(self._starts(self.count)[start], window), window)
        tried = field.solution.value < best.solution.value[owner] + reach[owner, start]
        field, known = field[tried], best.solution[owner[tried]]
        rough = replace(self.descent, tolerance=_ROUGH_TOLERANCE)
        rough.run_round(field.solution, field.window, self._running(field), max_iterations=self.limit)
        move = field.solution.point - known.point
        is_apart = (move[:, None] @ known.hessian @ move[..., None]).flatten() > _APART
        lead = known.value - field.solution.value
        field = field[(is_apart | ~known.converged | (lead > SAME_OPTIMUM)) & (lead > -_CONTENDING)]
        field.solution.status.fill_(Status.MAX_ITERATIONS)
        return self._heat(field, self.count)

    def _descend_from(self, seeds: Field, followers: Tensor, anchors: Tensor) -> tuple[Field, Tensor]:
        follower, chosen = pairs(anchors, seeds.window)
        window = followers[follower]
        params = self.likelihood[seeds.window].params_at(seeds.solution.point)[chosen]
        point = self.likelihood[window].point_at(params)
        # A coordinate on its bound stays exactly there.
        lower, upper = self.likelihood.box()
        before = seeds.solution.point[chosen]
        point = torch.where((before <= lower) | (before >= upper), before, point)

        field = Field.of(self.descent.start(point, window), window)
        field.solution.hessian = seeds.solution.hessian[chosen]
        at_seed = field.solution.value.clone()
        rows, limit = self._running(field), self.limit
        self.descent.run_round(field.solution, window, rows, max_iterations=limit, measure=False)
        self.descent.finish(field.solution, window, limit // 4)
        self._disqualify_artefacts(field, rows)
        return field, at_seed - field.solution.value
