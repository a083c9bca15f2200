"""What Vasicek and CIR share: yields are affine in the factors, and are seen with noise."""

import functools
import math
import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchvol.data.maturities import check_maturities
from torchvol.data.suspicions import warn_of_missing_codes
from torchvol.errors import DataWarning, check_choice, check_count, warn
from torchvol.models.contract import Dynamics, Remark, Sample
from torchvol.models.curves import kalman
from torchvol.models.parameters import Parameter, Values, grouped, with_groups

MOST_FACTORS = 5
SLOWEST, FASTEST = 1e-6, 50.0
# As a share of a yield's typical change. Below it, the filter's covariance loses its digits to rounding.
_LEAST_NOISE = 1e-4
_HIGHEST_PERCENT = 50
_STRANDED = 1e-3


@dataclass(frozen=True, repr=False)
class AffineDynamics(Dynamics):
    """A panel of zero yields (time, maturity). Parameters are decimal and per year, whatever the data's units.

    Options:
        maturities: In years. By default, read from the column labels.
        dt: Years between rows. By default, read from the dates.
        units: Of the data, "percent" or "decimal".
        noise: The covariance of measurement errors: "scalar", "diagonal" or "full".
    """

    takes = "yields"
    nonnegative = False
    default_iterations = 2000
    # Set from the data. Without holes, the filter needs no masks and factors a full noise matrix once.
    has_holes = True

    factors: int = 1
    _: KW_ONLY
    maturities: Sequence[float] | None = None
    dt: float | None = None
    units: str = "percent"
    noise: str = "scalar"

    def __post_init__(self) -> None:
        check_count("factors", self.factors, 1, MOST_FACTORS)
        check_choice("units", self.units, ("percent", "decimal"))
        check_choice("noise", self.noise, ("scalar", "diagonal", "full"))
        if self.maturities is not None:
            object.__setattr__(self, "maturities", tuple(check_maturities(self.maturities)))
        if self.dt is not None and not (isinstance(self.dt, numbers.Real) and 0 < self.dt < math.inf):
            raise ValueError(f"dt must be a positive number of years, not {self.dt!r}")

    @property
    def tau(self) -> Sequence[float]:
        if self.maturities is None:
            raise ValueError(f"{type(self).__name__} has no labelled data to read maturities from; set `maturities`")
        return self.maturities

    @property
    def step(self) -> float:
        if self.dt is None:
            raise ValueError(f"{type(self).__name__} has no dates to read the time step from; set `dt`, in years")
        return self.dt

    @property
    def per_unit(self) -> float:
        """A decimal rate of 1 in the data's units."""
        return 100.0 if self.units == "percent" else 1.0

    @property
    def values_per_row(self) -> int:
        return len(self.tau)

    @property
    def fewest_observations(self) -> int:
        return max(10, 2 * len(self.parameters) // len(self.tau))

    # What a family supplies.

    @abstractmethod
    def factor_parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def bond_loadings(self, p: Values, maturities: Sequence[float], backend: str) -> tuple[Tensor, Tensor]:
        """A (B, M) and B (B, M, factors)."""

    @abstractmethod
    def factor_law(self, p: Values) -> tuple[Values, Values]:
        """The stationary state, and the filter's transition terms."""

    @abstractmethod
    def draw_factors(self, p: Values, factors: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """(steps, paths, factors) after the (paths, factors) given, for one set of parameters."""

    @abstractmethod
    def draw_stationary(self, p: Values, paths: int, generator: np.random.Generator) -> np.ndarray: ...

    def rate_intercept(self, p: Values) -> Tensor:
        """(B,) the short rate less the sum of the factors."""
        return torch.zeros_like(p[self.param_names[0]])

    # Measurement.

    def declare(self) -> list[Parameter]:
        if self.noise == "scalar":
            return [*self.factor_parameters(), Parameter("noise", 0.7, _LEAST_NOISE, warp=0)]
        count = len(self.tau)
        below = [(row, column) for row in range(count) for column in range(row) if self.noise == "full"]
        links = [Parameter(f"noise_{row + 1}_{column + 1}", 0.0, group="noise_links") for row, column in below]
        return [*self.factor_parameters(), *Parameter("noise", 0.7, _LEAST_NOISE).by_index(count), *links]

    def grouped(self, p: Values) -> Values:
        return grouped(self.parameters, p)

    def curve_terms(self, p: Values, maturities: Sequence[float], backend: str) -> Values:
        """The `intercept` and `loadings` of yields in the data's units."""
        a, b = self.bond_loadings(p, maturities, backend)
        to_yield = -self.per_unit / a.new_tensor(maturities)
        return Values(intercept=a * to_yield, loadings=b * to_yield[:, None])

    def noise_terms(self, p: Values) -> Values:
        """R = noise² I, a diagonal, or L D Lᵀ with L unit lower triangular and D the squares of `noise_i`."""
        g = self.grouped(p)
        variances = ((self.per_unit * g.noise) ** 2).expand(-1, len(self.tau))
        if "noise_links" not in g:
            return Values(noise=variances)
        lower = lower_triangle(torch.ones_like(variances), g.noise_links)
        return Values(noise_matrix=lower * variances[:, None] @ lower.mT)

    def prepare(self, p: Values, summary: Values, sample: Sample | None) -> tuple[Values, Values]:
        state, law = self.factor_law(p)
        c = Values(
            law | self.curve_terms(p, self.tau, "auto" if sample is None else sample.backend) | self.noise_terms(p)
        )
        return state, c if self.has_holes else kalman.with_whitening(c)

    def predict(self, state: Values, row: Values, c: Values) -> Values:
        mean, variance = kalman.observe(state.mean, state.covariance, c)
        return Values(mean=mean, variance=variance + kalman.noise_variances(c))

    def update(self, state: Values, prediction: Values, row: Values, c: Values) -> tuple[Values, Values]:
        filtered, loglik = kalman.absorb(state, row.y, c, nonnegative=self.nonnegative, has_holes=self.has_holes)
        following = kalman.advance(filtered, c)
        states = {
            f"{when}_{name}": value
            for when, law in (("filtered", filtered), ("next", following))
            for name, value in law.items()
        }
        return following, Values(states, loglik=loglik, residual=row.y - prediction.mean)

    def project(self, state: Values, c: Values, future: Sample, simulate: Callable[[], Values]) -> Values:
        return self.predict(kalman.project(state, c, future.windows, future.backend), Values(), c)

    # The data, and the scales of the search.

    def check_data(self, frame: pd.DataFrame) -> None:
        warn_of_missing_codes(frame)
        typical = float(np.nanquantile(np.abs(frame.to_numpy()), 0.95)) if frame.notna().any(axis=None) else math.nan
        if self.units == "percent" and typical < 0.25:
            warn(
                f"the yields are nearly all below {typical:.2g} and look decimal; if so, set units='decimal'",
                DataWarning,
            )
        if typical > _HIGHEST_PERCENT:
            warn(f"yields of {typical:.3g} look like basis points; if so, divide them by 100 for percent", DataWarning)
        elif self.units == "decimal" and typical > 1:
            warn(f"yields of {typical:.2g} look like percent, not decimals; if so, set units='percent'", DataWarning)

    def summarize(self, sample: Sample) -> Values:
        """`scale` is the root mean square change of a yield. `level` is the mean yield, and `size` its mean size."""
        last = sample.rows.y.new_full((len(sample), len(self.tau)), torch.nan)
        last, sums = sample.scan(_tally, last, None, key=_tally, total=True)
        level, size = (total / sums.count.clamp(min=1) / self.per_unit for total in (sums.level, sums.size))
        scale, maturities = (sums.squared_change / sums.changes.clamp(min=1)).sqrt(), (~last.isnan()).sum(-1).double()
        return Values(scale=scale, level=level, size=size, rows=sums.rows, maturities=maturities)

    @property
    @abstractmethod
    def fewest_maturities(self) -> int:
        """How many it takes to tell the prices of risk from the rate's long-run level."""

    def held(self, summary: Values) -> Values:
        too_few = summary.maturities < self.fewest_maturities
        return Values({p.name: too_few for p in self.parameters if p.group == "lambda"})

    @abstractmethod
    def have_merged(self, g: Values) -> Tensor:
        """(B, n, n): whether two factors can no longer be told apart."""

    @property
    def remarks(self) -> Sequence[Remark]:
        def is_held(p: Values, summary: Values) -> Tensor:
            return (summary.maturities < self.fewest_maturities) & (self.grouped(p)["lambda"] == 0).all(-1)

        def is_merged(p: Values, summary: Values) -> Tensor:
            return self.have_merged(self.grouped(p)).tril(-1).flatten(1).any(-1)

        held = "There are too few maturities to tell lambda from theta, so lambda was held at 0"
        merged = (
            "Two factors have merged, with equal speeds (and in Vasicek a correlation of -1). The fitted curves "
            "hold, but those factors and their parameters mean little; try one factor fewer"
        )
        return [Remark(held, is_held), *[Remark(merged, is_merged, is_edge=True)] * (self.factors > 1)]

    def volatility(self, summary: Values) -> Tensor:
        """(B,) of yields, decimal and per year."""
        return summary.scale / (self.per_unit * math.sqrt(self.step))

    def group_units(self, summary: Values) -> dict[str, Tensor]:
        return {"noise": summary.scale / self.per_unit}

    def scales(self, values: Values, summary: Values) -> Values:
        units = self.group_units(summary)
        return Values({p.name: units[p.group] for p in self.parameters if p.group in units})

    def couple(self, shares: Values) -> Values:
        """A full noise matrix is searched in its Cholesky factor L √D, which stays finite as D → 0."""
        return self._scale_links(shares, -1)

    def decouple(self, values: Values) -> Values:
        return self._scale_links(values, 1)

    def _scale_links(self, values: Values, power: int) -> Values:
        g = self.grouped(values)
        if "noise_links" not in g:
            return values
        by_column = below_diagonal(g.noise[:, None].expand(-1, len(self.tau), -1))
        return self.with_groups(values, noise_links=g.noise_links * by_column**power)

    def with_groups(self, values: Values, **groups: Tensor) -> Values:
        return with_groups(self.parameters, values, **groups)

    @functools.cached_property
    def _declared_starts(self) -> Values:
        return super().starts(1)

    def spread_starts(
        self, count: int, draw: Callable[[Callable[[float, float], Tensor]], dict[str, Tensor]]
    ) -> Values:
        """Starts whose groups come from `draw(between)`. Each call of `between` gives (count, factors) numbers."""
        seeds = iter(range(100))

        def between(low: float, high: float) -> Tensor:
            generator = torch.Generator().manual_seed(next(seeds))
            shares = torch.rand(count, self.factors, generator=generator, dtype=torch.float64, device="cpu")
            return low + (high - low) * shares.index_fill(0, shares.new_zeros(1, dtype=torch.long), 0.5)

        # Each factor starts in its own band of speeds, from a half-life of decades to one of weeks.
        slowest, fastest = math.log(0.02), math.log(min(0.6 * 4 ** (self.factors - 1), 20))
        band = torch.arange(self.factors, device="cpu") + between(0, 1)
        groups = {"kappa": (slowest + (fastest - slowest) * band / self.factors).exp(), **draw(between)}
        return self.with_groups(Values({name: x.expand(count) for name, x in self._declared_starts.items()}), **groups)

    def variations(self, point: Tensor) -> Tensor:
        """The speeds as they start. The curve says little of them, so a search can strand them near 0."""
        is_speed = point.new_tensor([parameter.group == "kappa" for parameter in self.parameters]) > 0
        stranded = is_speed & (point < math.log(_STRANDED))
        return torch.where(stranded, math.log(0.1), point)[:, None]

    def nested(self) -> Sequence[Dynamics]:
        simpler = {"full": "diagonal", "diagonal": "scalar"}
        return [self.evolve(noise=simpler[self.noise])] if self.noise in simpler else []

    def embed(self, simpler: Dynamics, p: Values, summary: Values) -> Values:
        embedded = super().embed(simpler, p, summary)
        spread = "noise" in p and "noise" not in embedded
        return self.with_groups(embedded, noise=p.noise[:, None].expand(-1, len(self.tau))) if spread else embedded


def lower_triangle(diagonal: Tensor, below: Tensor) -> Tensor:
    """(B, n, n) from its diagonal (B, n) and the entries below it, row by row."""
    size = diagonal.shape[1]
    rows = [torch.cat([below[:, row * (row - 1) // 2 :][:, :row], diagonal[:, row, None]], -1) for row in range(size)]
    return torch.stack([torch.nn.functional.pad(row, (0, size - row.shape[1])) for row in rows], 1)


def below_diagonal(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[:, row, :row] for row in range(matrix.shape[1])], -1)


def _tally(last: Tensor, row: Values, _: None) -> tuple[Tensor, Values]:
    change, present = row.y - last, ~row.y.isnan()
    y, moved = torch.where(present, row.y, 0.0), ~change.isnan()
    terms = Values(
        level=y, size=y.abs(), count=present, changes=moved, squared_change=torch.where(moved, change, 0.0) ** 2
    )
    return torch.where(present, y, last), Values(
        {name: term.sum(-1) for name, term in terms.items()}, rows=present.any(-1)
    )
