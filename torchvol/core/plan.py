"""How a model is searched: where from, under what prior or path constraint, and what to say of the result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchvol.core.parameters import Values
from torchvol.core.space import Rule, Space


class Remark(NamedTuple):
    """What a user should be told of estimates for which `applies(p, summary)`.

    `is_edge` marks a limit that the model only tends to, which counts as a bound.
    """

    text: str
    applies: Rule
    is_edge: bool = False


class PathConstraint(Protocol):
    """A limit on the search that no bound can state, since it depends on the filter's path through the data."""

    reason: str

    def begin(self, state: Values, c: Values, rows: Tensor) -> Values:
        """What it carries over time, for windows of (B,) rows."""

    def step(self, tracked: Values, state: Values, seen: Values, c: Values) -> Values:
        """The next of that."""

    def excess(self, tracked: Values) -> Tensor:
        """(B,) by how much a whole window violates the limit, or 0."""


def by_name(simpler: Space, richer: Space, p: Values, like: Tensor) -> Values:
    """A group's lone value serves all its members, and a parameter that the simpler model lacks is 0."""
    spread = {q.name: p[q.group] for q in richer.parameters if q.group in p and q.group not in richer.names}
    return Values({name: p.get(name, spread.get(name, torch.zeros_like(like))) for name in richer.names})


class Nested(NamedTuple):
    """A simpler model that this one contains, and the values of the groups at which it does, where those are not 0."""

    model: Any
    at: Mapping[str, float] = {}


@dataclass(frozen=True)
class SearchPlan:
    """Each field but the first two has a default that suits a plain model.

    Attributes:
        count, starts: How many starts to try, and a function from any count to (count,) values for data of
            unit variance. A longer list begins with the shorter one.
        nested, embed: Simpler models whose optima join the starts, and how their values become this model's.
        variations: From the (B, P) best points so far, (B, n, P) further starts.
        narrower: Higher lower bounds for some groups, for windows on which the search fails.
        ruggedness: Widens the lead at which a start is dropped, where the slow ones can still win.
        log_prior: Added to the log-likelihood in the search.
        remedy: What to try when an estimate is on a bound.
        allows_float32: False where a search in float32 would go astray too often to save time.
        is_solved: Whether the first start is the optimum itself, as long as nothing is held.
        is_shared: Whether all series are fitted together, and share one point of the box.
    """

    count: int
    starts: Callable[[int], Values]
    nested: Sequence[Nested] = ()
    embed: Callable[[Space, Space, Values, Tensor], Values] = by_name
    variations: Callable[[Tensor], Tensor] | None = None
    narrower: Mapping[str, float] = field(default_factory=dict)
    iterations: int = 400
    ruggedness: float = 1
    log_prior: Rule | None = None
    path_constraint: PathConstraint | None = None
    remarks: Sequence[Remark] = ()
    remedy: str = ""
    allows_float32: bool = True
    is_solved: bool = False
    is_shared: bool = False

    @property
    def has_edges(self) -> bool:
        """Whether the model has limits that are no bounds of the box."""
        return self.path_constraint is not None or any(remark.is_edge for remark in self.remarks)
