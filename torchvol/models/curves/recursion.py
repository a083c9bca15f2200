"""The recursion of a yield curve, and its simulation. Yields are affine in the factors, and are seen with noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchvol.core import Dynamics, Parameter, Recursion, Sample, Space, Substitution, Values, space_of
from torchvol.errors import check_count
from torchvol.forecasting.paths import MOST_CELLS, resolved_seed
from torchvol.models.curves import kalman
from torchvol.models.curves.factors import Factors, Grid, below_diagonal, lower_triangle

# As a share of a yield's typical change. Below it, the filter's covariance loses its digits to rounding.
_LEAST_NOISE = 1e-4


def noise_space(kind: str, grid: Grid) -> Space:
    """A full noise matrix is searched in its Cholesky factor L √D, which stays finite as D → 0."""

    def unit(p: Values, summary: Values) -> Tensor:
        return summary.scale / grid.per_unit

    def scaled_links(power: int) -> Callable[[Values], dict[str, Tensor]]:
        return lambda g: {
            "noise_links": g.noise_links * below_diagonal(g.noise[:, None].expand(-1, count, -1)) ** power
        }

    if kind == "scalar":
        return space_of([Parameter("noise", 0.7, _LEAST_NOISE, warp=0)], noise=unit)
    count = len(grid.tau)
    below = [(row, column) for row in range(count) for column in range(row) if kind == "full"]
    links = [Parameter(f"noise_{row + 1}_{column + 1}", 0.0, group="noise_links") for row, column in below]
    roots = [Substitution(scaled_links(-1), scaled_links(1))] if links else []
    return space_of([*Parameter("noise", 0.7, _LEAST_NOISE).by_index(count), *links], *roots, noise=unit)


@dataclass(frozen=True)
class YieldRecursion(Recursion):
    """Without `has_holes`, the filter needs no masks and factors a full noise matrix once."""

    factors: Factors
    grid: Grid
    has_holes: bool

    @property
    def values_per_row(self) -> int:
        return len(self.grid.tau)

    @property
    def has_simple_setup(self) -> bool:
        return self.factors.has_closed_form

    def curve_terms(self, p: Values, maturities: Sequence[float], backend: str) -> Values:
        """The `intercept` and `loadings` of yields in the data's units."""
        a, b = self.factors.bond_loadings(self.space.grouped(p), maturities, backend)
        to_yield = -self.grid.per_unit / a.new_tensor(maturities)
        return Values(intercept=a * to_yield, loadings=b * to_yield[:, None])

    def noise_terms(self, p: Values) -> Values:
        """R = noise² I, a diagonal, or L D Lᵀ with L unit lower triangular and D the squares of `noise_i`."""
        g = self.space.grouped(p)
        variances = ((self.grid.per_unit * g.noise) ** 2).expand(-1, len(self.grid.tau))
        if "noise_links" not in g:
            return Values(noise=variances)
        lower = lower_triangle(torch.ones_like(variances), g.noise_links)
        return Values(noise_matrix=lower * variances[:, None] @ lower.mT)

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        state, law = self.factors.law(self.space.grouped(p))
        c = Values(
            law | self.curve_terms(p, self.grid.tau, "auto" if sample is None else sample.backend) | self.noise_terms(p)
        )
        return state, c if self.has_holes else kalman.with_whitening(c)

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        mean, variance = kalman.observe(state.mean, state.covariance, c)
        return Values(mean=mean, variance=variance + kalman.noise_variances(c))

    def update(self, state: Values, prediction: Values, row: Values, c: Values, ahead: Values) -> tuple[Values, Values]:
        filtered, loglik = kalman.absorb(
            state, row.y, c, nonnegative=self.factors.nonnegative, has_holes=self.has_holes
        )
        following = kalman.advance(filtered, c)
        states = {
            f"{when}_{name}": value
            for when, law in (("filtered", filtered), ("next", following))
            for name, value in law.items()
        }
        return following, Values(states, loglik=loglik, residual=row.y - prediction.mean)

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        return self.predict(kalman.project(state, c, future.windows, future.backend), Values(), c)

    def summarize(self, sample: Sample) -> Values:
        """`scale` is the root mean square change of a yield. `level` is the mean yield, and `size` its mean size."""
        last = sample.rows.y.new_full((len(sample), len(self.grid.tau)), torch.nan)
        last, sums = sample.scan(_tally, last, None, key=_tally, total=True)
        level, size = (total / sums.count.clamp(min=1) / self.grid.per_unit for total in (sums.level, sums.size))
        scale = (sums.squared_change / sums.changes.clamp(min=1)).sqrt()
        maturities = (~last.isnan()).sum(-1).double()
        return Values(scale=scale, level=level, size=size, rows=sums.rows, maturities=maturities)

    def long_run(self, p: Values, summary: Values, c: Values) -> tuple[Tensor, Tensor | None]:
        """Of the slowest factor, and of the short rate."""
        g = self.space.grouped(p)
        loadings = self.factors.short_rate(g)[1]
        covariance = self.factors.law(g)[0].covariance * loadings * loadings[:, None]
        return c.transition.diagonal(dim1=1, dim2=2).amax(-1), self.grid.per_unit**2 * covariance.sum((1, 2))

    def in_standard_order(self, p: Values, summary: Values, sample: Sample) -> Values:
        return self.space.with_groups(p, **self.factors.ordered(self.space.grouped(p)))


def _tally(last: Tensor, row: Values, _: None) -> tuple[Tensor, Values]:
    change = row.y - last
    present = ~row.y.isnan()
    y = torch.where(present, row.y, 0.0)
    moved = ~change.isnan()
    terms = Values(
        level=y, size=y.abs(), count=present, changes=moved, squared_change=torch.where(moved, change, 0.0) ** 2
    )
    return torch.where(present, y, last), Values(
        {name: term.sum(-1) for name, term in terms.items()}, rows=present.any(-1)
    )


def numpy_generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(resolved_seed(seed))


def simulate_curves(
    model: Dynamics[YieldRecursion],
    p: Values,
    now: Values | None,
    steps: int,
    paths: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """(paths, steps, maturities) yields with measurement noise, for one set of parameters on the CPU.

    The factors start from a draw of the filtered state `now`, or of the stationary law.
    """
    curves = model.recursion
    g = model.space.grouped(p)
    check_count("paths", paths, 1, max(1, MOST_CELLS // (steps * curves.values_per_row)))
    c = Values(curves.curve_terms(p, curves.grid.tau, "auto") | curves.noise_terms(p))
    if not all(value.isfinite().all() for value in c.values()):
        raise ValueError(
            f"these parameters of {model.source!r} give no finite yields; are the correlations possible together?"
        )
    if now is None:
        factors = curves.factors.draw_stationary(g, paths, generator)
    else:
        factors = generator.multivariate_normal(now.mean.numpy(), now.covariance.numpy(), paths, check_valid="ignore")
    exact = c.intercept[0].numpy() + curves.factors.draw(g, factors, steps, generator) @ c.loadings[0].numpy().T
    noise = c.noise_matrix[0] if "noise_matrix" in c else c.noise[0].diag()
    return (exact + generator.multivariate_normal(np.zeros(len(noise)), noise.numpy(), (steps, paths))).swapaxes(0, 1)
