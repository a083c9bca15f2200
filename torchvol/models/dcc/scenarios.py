"""Joint paths of all series."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Sample, Values
from torchvol.engine.windows import Windows
from torchvol.forecasting.paths import resolved_seed, simulate_data
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import diagonal

_CELLS_AT_ONCE = 1 << 21
# A drawn shock is dropped from Q when this little of it is left.
_FORGOTTEN = 1e-9


@dataclass(frozen=True)
class GivenDraws:
    """The draws that matter most to one portfolio, made beforehand so that its bad paths can be sampled more often.

    Attributes:
        exposure: (n,) the portfolio's gain for a unit of each z.
        normal: (steps, paths) the normal shock in the direction of that gain.
        scale: (steps, paths) the factor that makes all of a step's normal shocks a multivariate t.
        rows: (steps, paths) the rows of a pool to take in place of those.
    """

    exposure: Tensor
    normal: np.ndarray
    scale: np.ndarray
    rows: np.ndarray | None = None

    def __getitem__(self, paths: slice) -> "GivenDraws":
        rows = None if self.rows is None else self.rows[:, paths]
        return GivenDraws(self.exposure, self.normal[:, paths], self.scale[:, paths], rows)


def direction_of(exposure: Tensor, q: Tensor, root: Tensor) -> Tensor:
    """(n,) the unit vector of uncorrelated shocks along which a portfolio gains. `root` is Q's Cholesky factor."""
    return torch.nn.functional.normalize(root.T @ (exposure * diagonal(q).rsqrt()), dim=0, eps=1e-300)


def correlated_shocks(
    path: CorrelationPath,
    q: Tensor,
    steps: int,
    paths: int,
    generator: np.random.Generator,
    pool: Tensor | None,
    given: GivenDraws | None = None,
) -> Tensor:
    """(steps, paths, n) draws of z from the row whose Q is given. `pool` has uncorrelated rows to draw from.

    A path's Q is a part that all paths share, plus one product for each of its own shocks. Each part gives a draw of
    its own, so no path needs a matrix.
    """
    law = path.law
    series = len(q)
    z = q.new_empty(steps, paths, series)
    sizes = diagonal(q)
    ages = torch.arange(steps, device=q.device)
    roots = law.weight_of_news(ages)[law.fading(ages) > _FORGOTTEN].sqrt().flip(0)

    def on_device(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(q.device)

    for step in range(steps):
        root = torch.linalg.cholesky(q)
        if pool is not None:
            rows = (
                generator.integers(len(pool), size=paths) if given is None or given.rows is None else given.rows[step]
            )
            fresh = pool[on_device(rows)]
        else:
            fresh = on_device(generator.standard_normal((paths, series)))
            if given is not None:
                direction = direction_of(given.exposure, q, root)
                fresh.addr_(on_device(given.normal[step]) - fresh @ direction, direction)
        x = fresh @ root.T
        if remembered := min(step, len(roots)):
            shares = roots[-remembered:, None] * on_device(generator.standard_normal((remembered, paths)))
            for share, earlier in zip(shares, z[step - remembered : step], strict=True):
                x.addcmul_(share[:, None], earlier)
        z[step] = x * sizes.rsqrt()
        if given is not None:
            z[step] *= on_device(given.scale[step])[:, None]
        elif law.nu is not None and pool is None:
            z[step] *= ((law.nu - 2) / on_device(generator.chisquare(float(law.nu), (paths, 1)))).sqrt()
        q = law.next_q(q, 0.0, path.target)
        sizes = law.next_q(sizes, z[step] ** 2, diagonal(path.target))
    return z


@dataclass(frozen=True)
class Scenarios:
    """All that joint paths from one origin are drawn from.

    Attributes:
        state, c, future: The margins' state, constants and future rows, with a lane for each series of the `path`.
        q: (n, n) the next Q.
        pool: (rows, n) uncorrelated residuals to draw from, or None for the model's own shocks.
    """

    margins: Dynamics
    state: Values
    c: Values
    future: Sample
    path: CorrelationPath
    q: Tensor
    pool: Tensor | None

    def draw(
        self, paths: int, seed: int | None, what: str = "returns", given: GivenDraws | None = None
    ) -> Iterator[Tensor]:
        """Draw the paths in blocks, each (steps, n, some paths)."""
        steps = self.future.windows.steps
        generator = np.random.default_rng(resolved_seed(seed))
        size = max(1, _CELLS_AT_ONCE // (steps * len(self.q)))
        for first in range(0, paths, size):
            count = min(size, paths - first)
            given_draws = None if given is None else given[first : first + count]
            z = correlated_shocks(self.path, self.q, steps, count, generator, self.pool, given_draws)

            def shocks(noise: Values, lanes: Tensor, z: Tensor = z) -> Tensor:
                return z[:, :, lanes].mT

            margins_seed = int(generator.integers(2**62))
            yield simulate_data(self.margins, self.state, self.c, self.future, count, margins_seed, what, shocks)

    def over(self, steps: int) -> "Scenarios":
        """The same scenarios, for their first steps only."""
        rows = Values({name: values[:steps] for name, values in self.future.rows.items()})
        windows = Windows.whole(steps, len(self.future), self.future.device)
        return replace(self, future=Sample(rows, windows, self.future.backend))
