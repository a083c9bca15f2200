"""Optima for rolling windows, seeded from earlier ones. Seeds only ever pass forward in time."""

import numpy as np
import torch

from torchvol.fitting.field import SAME_OPTIMUM, Array, Field, pairs, rank_within
from torchvol.fitting.search import Search
from torchvol.optim.solution import Status

# In units of log-likelihood.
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
_RELAY_SPACING = 8


def follow(search: Search, anchor: Array) -> Field:
    """Race the windows that are their own `anchor` (B,), and seed each other one from an earlier one.

    Where a model has many optima, relay windows follow many of the anchor's, and hand the few still in
    contention to the windows just after them.
    """
    windows = np.arange(len(anchor))
    field = search.race(windows[anchor == windows])
    past_relay = (windows - anchor) % (1 if search.has_few_optima else _RELAY_SPACING)
    is_relay, is_past = (past_relay == 0) & (anchor != windows), past_relay > 0
    field = _spread(search, field, _RIVALS_OF_ANCHOR, windows[is_relay], anchor[is_relay])
    return _spread(search, field, _RIVALS_OF_RELAY, windows[is_past], (windows - past_relay)[is_past])


def _spread(search: Search, field: Field, rivals: tuple[int, float], windows: Array, source: Array) -> Field:
    """The field, with optima for `windows` seeded from those of each one's `source`.

    A seed only follows its own optimum, and another can rise beside it. So some windows are probed
    from fresh starts, and what those find is passed on to the windows after them.
    """
    if not len(windows):
        return field
    found, gain = _descend_from(search, field.distinct_leaders(*rivals), windows, source)
    rows = found.winning_rows()
    news = _probe(search, found, rows, _reach_of_probes(search, gain[rows], found.converged[rows], windows, source))
    if len(news) and len(news := news.distinct_leaders(*rivals).without(found)):
        informant = news.window[np.maximum(news.window.searchsorted(windows) - 1, 0)]
        is_told = (informant < windows) & (informant > source)
        found = found + news
        if is_told.any():
            found = found + _descend_from(search, news, windows[is_told], informant[is_told])[0]
        rows = found.winning_rows()
    lost = windows[~found.converged[rows]]
    return field + (found + search.race(lost) if len(lost) else found)


def _reach_of_probes(search: Search, gain: Array, converged: Array, windows: Array, source: Array) -> Array:
    """(windows, starts): how far behind the seeded optimum a start may begin and still be tried. 0 is never.

    A few take their turn at intervals. They also do after a shock, which shows as a jump in what the seed
    gains, and again as the rows after it come in.
    """
    likelihood, count = search.likelihood, search.count
    # The errors of a row's values move together, so an ordinary gain grows with the square of their number.
    drift = np.sqrt(np.where(converged, gain, 1e6).clip(min=0)) / likelihood.model.recursion.values_per_row
    before = np.where(rank_within(source) > 0, np.roll(drift, 1), 0.0)
    shock = np.maximum.accumulate(np.where(np.abs(drift - before) > _SHOCK, windows, 0))
    after_shock = (shock > source) & np.isin(windows - shock, _AFTER_SHOCK)
    spacing, reach = (_PROBE_SPACING, _PROBE_REACH) if search.has_few_optima else (3 * _RELAY_SPACING, np.inf)
    turn = (likelihood.sample.windows.start + likelihood.sample.windows.length).cpu().numpy()[windows]
    has_turn = (np.arange(count) - _STARTS_PROBED * (turn + turn // spacing)[:, None]) % count < _STARTS_PROBED
    reaches = np.where(after_shock, np.inf, np.where((windows - source) % spacing == 0, reach, 0.0))
    return np.where(has_turn, reaches[:, None], 0.0)


def _probe(search: Search, found: Field, best: Array, reach: Array) -> Field:
    """Other optima of the windows of the rows `best`. A rough round shows which starts only lead back to those."""
    owner, start = reach.nonzero()
    if not len(owner):
        return found[owner]
    window, points = found.window[best[owner]], search.starts(search.count)[found.on_device(start.copy())]
    field = Field.of(search.descent.start(points, window), window)
    tried = field.value < found.value[best[owner]] + reach[owner, start]
    field, known = field[tried], found[best[owner[tried]]]
    search.rough_round(field, _ROUGH_TOLERANCE)
    move = field.solution.point - known.solution.point
    is_apart = (move[:, None] @ known.solution.hessian @ move[..., None]).flatten().cpu().numpy() > _APART
    lead = known.value - field.value
    is_open = (is_apart | ~known.converged | (lead > SAME_OPTIMUM)) & (lead > -_CONTENDING)
    return search.heat(field[is_open & (field.status != Status.FAILED)], search.count)


def _descend_from(search: Search, seeds: Field, followers: Array, anchors: Array) -> tuple[Field, Array]:
    """The optima, and what each gained over its seed."""
    follower, chosen = pairs(anchors, seeds.window)
    window, params = followers[follower], search.on(seeds.window).params_at(seeds.solution.point)
    seed, (lower, upper) = seeds[chosen].solution, search.likelihood.box()
    point = search.on(window).point_at(params.index_select(0, seeds.on_device(chosen)))
    # A coordinate on its bound stays exactly there.
    point = torch.where((seed.point <= lower) | (seed.point >= upper), seed.point, point)

    field = Field.of(search.descent.start(point, window), window)
    field.solution.hessian.copy_(seed.hessian)
    at_seed, rows = field.value.copy(), search.running(field)
    search.descent.run_round(field.solution, window, rows, max_iterations=search.limit, measure=False)
    search.descent.finish(field.solution, window, search.limit // 4)
    search.disqualify_artefacts(field, rows)
    with np.errstate(invalid="ignore"):
        return field, at_seed - field.value
