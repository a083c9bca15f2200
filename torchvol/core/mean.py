"""The conditional mean: a regression on a constant, past observations and regressors."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core.contract import Sample
from torchvol.core.parameters import Parameter, Values
from torchvol.core.space import Space
from torchvol.engine.linalg import cholesky, cholesky_solve, dot
from torchvol.engine.scan import scan_windows
from torchvol.engine.single_pass import Scan, SinglePass

_BACKCAST_ROWS = 75
_BACKCAST_DECAY = 0.94
_RIDGE = 1e-13
_MOST_FUSED_TERMS = 8


@dataclass(frozen=True)
class Regression:
    """observation_t = b · (1, past, x_t) + e_t.

    `past` (B, lags) holds the last data, newest first. With `differenced` the data are levels r, the
    observation is r_t - r_(t-1), and the regression is on r_(t-1) (if `on_level`) and on past changes.

    With `is_pooled`, a point of the box means the same for every series once that is divided by its root mean square.
    """

    intercept: bool
    ar: int
    x_names: tuple[str, ...] = ()
    differenced: bool = False
    on_level: bool = False
    is_pooled: bool = False

    @property
    def lags(self) -> int:
        return self.ar + self.differenced

    @property
    def names(self) -> list[str]:
        names = []
        if self.intercept:
            names.append("a0" if self.differenced else "mu")
        if self.on_level:
            names.append("a1")
        return [*names, *(f"ar{lag + 1}" for lag in range(self.ar)), *self.x_names]

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter(name, 0.0, group=f"mean {index}") for index, name in enumerate(self.names)]

    @property
    def space(self) -> Space:
        """Each coefficient is searched about its least-squares value, in units that suit its term."""

        def unit(at: int, p: Values, summary: Values) -> Tensor:
            if self.is_pooled and self.intercept <= at < self.intercept + self.ar:
                return torch.ones_like(summary.scale)
            return summary.scale / term_sizes(summary.products)[:, at]

        groups = list(enumerate(parameter.group for parameter in self.parameters))
        origins = {group: functools.partial(lambda at, p, summary: summary.ols[:, at], at) for at, group in groups}
        units = {group: functools.partial(unit, at) for at, group in groups}
        return Space(tuple(self.parameters), (), units, {} if self.is_pooled else origins)

    def coefficients(self, c: Values, like: Tensor) -> Tensor:
        """(B, regimes or 1, terms), moved out of the grouped parameters."""
        columns = [c.pop(parameter.group) for parameter in self.parameters]
        return torch.stack(columns, -1) if columns else like.new_zeros(len(like), 1, 0)

    def design(self, past: Tensor, row: Values, one: Tensor | None = None) -> Tensor:
        """(..., terms). It is linear in (past, one), which `project` relies on."""
        one = past.new_ones(*past.shape[:-1], 1) if one is None else one
        earlier = past[..., :-1] - past[..., 1:] if self.differenced else past
        regressors = [row.x * one] if self.x_names else []
        return torch.cat([one[..., : int(self.intercept)], past[..., : int(self.on_level)], earlier, *regressors], -1)

    def observation(self, past: Tensor, y: Tensor) -> Tensor:
        return y - past[..., 0] if self.differenced else y

    def datum(self, past: Tensor, observation: Tensor) -> Tensor:
        return observation + past[..., 0] if self.differenced else observation

    def shifted(self, past: Tensor, y: Tensor) -> Tensor:
        return torch.cat([y[..., None], past], -1)[..., : self.lags]

    def summarize(self, sample: Sample, *, backcast: bool) -> Values:
        """Least squares on each window.

        Gives `past` before the likelihood's first row, the mean `products` of the terms, the `ols`
        coefficients, the residuals' root mean square `scale`, and if asked their `backcast` variance.
        """
        y = sample.rows.y
        windows = sample.windows
        past = y.new_empty(len(windows), 0)
        if self.lags:
            first_rows = windows.start[:, None] + torch.arange(self.lags - 1, -1, -1, device=y.device)
            past = y[first_rows.clamp(max=len(y) - 1), windows.column[:, None]]
        effective = sample.over(windows.skip(self.lags))
        single = SinglePass(self._fitted, (self, "least squares"))
        run = single if len(self.names) < _MOST_FUSED_TERMS else single.in_parts
        summary = run((past, effective.windows.float_length), sample.rows, effective.windows, sample.backend)[0]
        if self.is_pooled:
            summary["scale"] = torch.where(summary.scale == 0, 0.0, summary.products[:, 0, 0].sqrt())
        if backcast:
            early = effective.over(effective.windows.head(_BACKCAST_ROWS))
            init = (past, torch.ones_like(summary.scale))
            _, (squares, weights) = early.scan(
                self._early_squares, init, summary.ols, key=(self, "backcast"), total=True
            )
            summary["backcast"] = squares / weights
        return summary

    def _fitted(self, scan: Scan, past: Tensor, rows: Tensor) -> Values:
        def step(past: Tensor, row: Values, _: None) -> tuple[Tensor, tuple]:
            past, products = self.products(past, row, None)
            return past, (products, None)

        return Values(least_squares(scan(step, past, None)[1], rows), past=past)

    def products(self, past: Tensor, row: Values, _: None) -> tuple[Tensor, Tensor]:
        """A step that gives the outer product of the terms: the observation, then the design."""
        terms = torch.cat([self.observation(past, row.y)[:, None], self.design(past, row)], -1)
        return self.shifted(past, row.y), terms[:, :, None] * terms[:, None]

    def _early_squares(self, state: tuple[Tensor, Tensor], row: Values, ols: Tensor) -> tuple[tuple, tuple]:
        past, weight = state
        residual = self.observation(past, row.y) - dot(ols, self.design(past, row))
        return (self.shifted(past, row.y), weight * _BACKCAST_DECAY), (weight * residual**2, weight)

    def project(
        self,
        past: Tensor,
        coefficients: Tensor,
        weights: Tensor,
        transition: Tensor,
        shocks: Tensor,
        future: Sample,
        moving_average: tuple[Tensor, Tensor] | None = None,
    ) -> Values:
        """The exact mean and variance of future observations, with the regime `weights`.

        Args:
            past: (B, lags).
            coefficients: (B, regimes or 1, terms).
            weights: (B, regimes), the probabilities for the first future row.
            transition: (B, regimes, regimes).
            shocks: (steps, B, regimes), E[e_t² 1(S_t = k)].
            future: Rows of regressors, lane by lane, any `drift` that is added to the mean, and any
                `transition` to the row after, in place of the constant one.
            echo: The last residuals and their coefficients in the mean, each (B, ma).
        """
        residuals, ma = moving_average or (past[:, :0], past[:, :0])
        z = torch.cat([past, residuals, torch.ones_like(weights[:, :1])], -1)
        moments = weights[:, :, None, None] * (z[:, :, None] * z[:, None])[:, None]
        rows = Values(future.rows, shocks=shocks)
        key = (self, "project")
        constants = (coefficients, transition, ma)
        return scan_windows(self._project, moments, rows, constants, future.windows, backend=future.backend, key=key)[1]

    def _project(self, moments: Tensor, row: Values, constants: tuple[Tensor, ...]) -> tuple[Tensor, Values]:
        """Carries E[z zᵀ 1(S_t = k)] for z = (past, residuals, 1). In a regime the next z is linear in (z, e)."""
        coefficients, transition, ma = constants
        transition = row.get("transition", transition)
        size = moments.shape[-1]
        basis = torch.eye(size + 1, dtype=moments.dtype, device=moments.device).expand(len(moments), 1, -1, -1)
        past, residuals, one = basis[..., :size].split([self.lags, ma.shape[1], 1], -1)
        shock = basis[..., size]
        regressors = Values({name: value[:, None, None] for name, value in row.items()})
        observation = dot(coefficients[:, :, None], self.design(past, regressors, one)) + shock
        observation = observation + dot(ma[:, None, None], residuals) + regressors.get("drift", 0.0) * one[..., 0]
        residuals = torch.cat([shock[..., None], residuals], -1)[..., : ma.shape[1]]
        past, residuals, one = (part.expand(*observation.shape, -1) for part in (past, residuals, one))
        following = torch.cat([self.shifted(past, self.datum(past, observation)), residuals, one], -1)

        joint = torch.nn.functional.pad(moments, (0, 1, 0, 1))
        joint = joint + row.shocks[:, :, None, None] * shock[..., None] * shock[..., None, :]
        cross = dot(joint, observation[:, :, None])
        mean = cross[..., size - 1].sum(-1)
        variance = dot(cross, observation).sum(-1) - mean**2
        ahead = (transition[..., None, None] * (following.mT @ joint @ following)[:, :, None]).sum(1)
        return ahead, Values(mean=mean, variance=variance, weights=moments[..., -1, -1])


def term_sizes(products: Tensor) -> Tensor:
    """(B, terms) root mean squares, with 1 for a term that is always 0."""
    squares = products.diagonal(dim1=1, dim2=2)[:, 1:]
    return torch.where(squares > 0, squares, 1.0).sqrt()


def least_squares(sums: Tensor, rows: Tensor) -> Values:
    """From the summed products of the terms: their means, the coefficients, and the residuals' root mean square."""
    products = sums / rows.clamp(min=1)[:, None, None]
    ols = solve_normal_equations(products, products[:, 1:, 0])
    variance = mean_square(products, ols)
    varies = variance > 1e-12 * products[:, 0, 0]
    return Values(products=products, ols=ols, scale=torch.where(varies, torch.where(varies, variance, 1.0).sqrt(), 0.0))


def solve_normal_equations(products: Tensor, right: Tensor) -> Tensor:
    """(B, terms) the design's mean products, inverted, times a (B, terms) vector."""
    size = term_sizes(products)
    if not size.shape[1]:
        return size
    # The ridge lets a regressor that is zero or repeated within a window through.
    scaled = products[:, 1:, 1:] / size[:, None] / size[:, :, None] + torch.diag_embed(torch.full_like(size, _RIDGE))
    return cholesky_solve(cholesky(scaled), right / size) / size


def mean_square(products: Tensor, coefficients: Tensor) -> Tensor:
    """(B,) mean squared residual at (B, terms) coefficients, from the mean products of the terms."""
    weights = torch.nn.functional.pad(-coefficients, (1, 0), value=1.0)
    return dot(weights, dot(products, weights[:, None]))
