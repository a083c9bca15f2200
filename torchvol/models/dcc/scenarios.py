"""Joint paths of all series."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Sample, Values
from torchvol.forecasting.paths import resolved_seed, simulate_data
from torchvol.models.dcc.path import CorrelationPath
from torchvol.models.dcc.recursion import diagonal, next_q

_CELLS_AT_ONCE = 1 << 21
# A drawn shock is dropped from Q when this little of it is left.
_FORGOTTEN = 1e-9


def correlated_shocks(
    path: CorrelationPath, q: Tensor, steps: int, paths: int, generator: np.random.Generator, pool: Tensor | None
) -> Tensor:
    """(steps, paths, n) draws of z from the row whose Q is given. `pool` has uncorrelated rows to draw from.

    A path's Q is a part that all paths share, plus one product for each of its own shocks. Each part gives a draw of
    its own, so no path needs a matrix.
    """
    a = path.p.a
    b = path.p.b
    series = len(q)
    z = q.new_empty(steps, paths, series)
    sizes = diagonal(q)
    fading = b ** torch.arange(steps, device=q.device)
    roots = (a * fading[fading > _FORGOTTEN]).sqrt().flip(0)

    def on_device(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(q.device)

    for step in range(steps):
        if pool is None:
            fresh = on_device(generator.standard_normal((paths, series)))
        else:
            fresh = pool[on_device(generator.integers(len(pool), size=paths))]
        x = fresh @ torch.linalg.cholesky(q).T
        own = min(step, len(roots))
        if own:
            shares = roots[-own:, None] * on_device(generator.standard_normal((own, paths)))
            x = x + (shares[..., None] * z[step - own : step]).sum(0)
        z[step] = x * sizes.rsqrt()
        if "nu" in path.p and pool is None:
            z[step] *= ((path.p.nu - 2) / on_device(generator.chisquare(float(path.p.nu), (paths, 1)))).sqrt()
        q = next_q(q, 0.0, path.target, a, b)
        sizes = next_q(sizes, z[step] ** 2, diagonal(path.target), a, b)
    return z


@dataclass(frozen=True)
class Scenarios:
    """From one origin: the margins' state, constants and future rows, with a lane for each series of the path."""

    margins: Dynamics
    state: Values
    c: Values
    future: Sample
    path: CorrelationPath
    q: Tensor
    pool: Tensor | None

    def draw(self, paths: int, seed: int | None, what: str = "returns") -> Iterator[Tensor]:
        """(steps, n, some paths), until there are enough."""
        steps = self.future.windows.steps
        generator = np.random.default_rng(resolved_seed(seed))
        size = max(1, _CELLS_AT_ONCE // (steps * len(self.q)))
        for first in range(0, paths, size):
            count = min(size, paths - first)
            z = correlated_shocks(self.path, self.q, steps, count, generator, self.pool)

            def shocks(noise: Values, lanes: Tensor, z: Tensor = z) -> Tensor:
                return z[:, :, lanes].mT

            own_seed = int(generator.integers(2**62))
            yield simulate_data(self.margins, self.state, self.c, self.future, count, own_seed, what, shocks)
