"""Stochastic volatility, of returns and of short rates."""

import dataclasses
from dataclasses import dataclass, field
from typing import ClassVar

import torch

from torchvol.base.registry import register
from torchvol.base.series_model import SeriesModel
from torchvol.choices import Backend
from torchvol.core import Dynamics, Nested, Parameter, Regression, SearchPlan, Space, Values, nesting, space_of
from torchvol.data import Data
from torchvol.engine.backend import BACKENDS
from torchvol.errors import check_choice, check_count, model_option
from torchvol.fitting.binding import bind
from torchvol.forecasting.paths import resolved_seed
from torchvol.models.rates.base import RateModel
from torchvol.models.regimes import chain
from torchvol.models.regimes.chain import MOST_REGIMES, Chain, with_more_regimes
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.plan import StartDraws, start_transitions
from torchvol.models.stochastic.gibbs import SamplerOptions, join_groups, sample_group
from torchvol.models.stochastic.posterior import Posterior
from torchvol.models.stochastic.prior import Prior, PriorName
from torchvol.models.stochastic.recursion import SVRecursion
from torchvol.progress import progress_bar


@dataclass(frozen=True, repr=False)
class SampledModel(SeriesModel):
    """A model that can also be sampled. Its shocks are normal or t, and its start is stationary.

    Args:
        regimes: How many levels ln h switches between.
        leverage: Add `rho`, the correlation of today's ε with the shock to tomorrow's ln h.
    """

    _nesting: ClassVar = {"regimes": nesting.count(1), "leverage": nesting.ADDS_PARAMETERS}
    _regressors = ()
    _result: ClassVar[type[RegimeFit]] = RegimeFit

    regimes: int = 1
    leverage: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("regimes", self.regimes, 1, MOST_REGIMES)
        check_choice("leverage", self.leverage, (True, False))
        check_choice(f"the dist of {type(self).__name__}", self.dist, ("normal", "t"))
        if self.startup != "sample":
            raise ValueError(f"{type(self).__name__} has a stationary start; leave out startup")

    def _assemble(self) -> Dynamics:
        level = self._level
        regimes = self.regimes
        parameters = (
            *Parameter("log_var", -0.3).by_index(regimes),
            Parameter("phi", (0.97, 0.995, 0.8, 0.2), -0.9999, 0.9999, domain=(-1.0, 1.0)),
            Parameter("sigma", (0.2, 0.08, 0.5, 0.8), 1e-4, 5.0, warp=2),
        )
        origins = {"log_var": lambda p, summary: (summary.scale**2 / level.typical(p, summary)).log()}
        space = Space(parameters, origins=origins) + Chain(regimes).space + level.space
        space += space_of([dataclasses.replace(nu, start=12.0) for nu in self.density.parameters])
        if self.leverage:
            space += space_of([Parameter("rho", 0.0, -0.999, 0.999, domain=(-1.0, 1.0))])
        recursion = self._series_recursion(SVRecursion, space, regimes=regimes)
        if regimes == 1:
            return Dynamics(self, recursion, SearchPlan(4, space.declared_starts), recursion)

        default_count = 16 * (regimes - 1)

        def starts(count: int) -> Values:
            return Values(space.declared_starts(count, default_count) | _regime_starts(regimes, count))

        plan = SearchPlan(default_count, starts, [Nested(self._with(regimes=regimes - 1))], with_more_regimes)
        return Dynamics(self, recursion, plan, recursion)

    def sample(
        self,
        data: Data,
        draws: int = 1200,
        burn: int = 4000,
        thin: int = 5,
        chains: int = 4,
        seed: int | None = None,
        prior: Prior | PriorName | None = None,
        *,
        keep_paths: bool = False,
        device: str | torch.device | None = None,
        backend: Backend = "auto",
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior by Gibbs sampling, for all series and chains at once.

        Args:
            data: (time,) or (time, series), as in `fit`.
            draws, burn, thin: Each chain keeps `draws` draws, one every `thin` sweeps after `burn` sweeps.
            chains: How many for each series. They start apart.
            seed: None takes a fresh one, which the result records.
            prior: A `Prior`, or "stochvol", "ksc" or "paper" for published ones.
            keep_paths: Keep every drawn variance path, not just their means.
            device, backend, progress: As in `fit`.

        Returns:
            A `Posterior`, in the data's units.

        Example:
            >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
            >>> posterior = tv.SV().sample(returns["KO"], draws=400, burn=500, thin=4, seed=0)
            >>> posterior.params.round(1)
                log_var  phi  sigma
            KO      0.1  0.9    0.4
        """
        check_choice("backend", backend, BACKENDS)
        if self._held:
            raise ValueError("the sampler holds no parameter; give it a narrow prior, or use fit")
        if "power" in self.param_names:
            raise ValueError(f"the sampler does not estimate {model_option('power')}; set it to a number, or use fit")
        if self.leverage and self.regimes > 1:
            raise ValueError("the sampler takes leverage with one regime only; use fit")
        options = SamplerOptions(draws, burn, thin, chains, resolved_seed(seed), keep_paths)
        prior = prior if isinstance(prior, Prior) else Prior.named(prior or "default")
        model, panel = bind(self, data, device)
        groups = options.groups(model, panel)
        with progress_bar(
            f"sampling {self!r}", options.sweeps * len(groups), progress, long=options.sweeps > 1000
        ) as advance:
            kept = join_groups(
                [sample_group(model, panel, group, prior, options, backend, advance) for group in groups]
            )
        settings = dataclasses.asdict(options) | {"prior": dataclasses.asdict(prior)}
        posterior = Posterior(model, panel, kept, backend, settings)
        posterior._warn(self)
        return posterior


@register("sv")
@dataclass(frozen=True, repr=False)
class SV(SampledModel):
    """Stochastic volatility: the log of the variance h has shocks η of its own.

    e_t = √h_t ε_t, ln h_t = log_var_k + x_t in regime k, and x_t = phi x_(t-1) + sigma η_t.

    Example:
        >>> returns = tv.log_returns(tv.datasets.load("stocks").loc["2019":, ["KO", "JPM"]])
        >>> tv.SV().fit(returns).params.round(2)
             log_var   phi  sigma
        KO      0.07  0.91   0.40
        JPM     0.85  0.95   0.29

    e is the data less their least-squares mean, which is not among the parameters. With dist="t", e has a further
    factor √τ_t, an inverse gamma of mean 1. `startup` must keep its default.

    References:
        Kim, Shephard and Chib (1998), Stochastic volatility: likelihood inference and comparison with ARCH models.
        Review of Economic Studies.
    """

    _special_cases = ("Constant",)


@register("level-sv")
@dataclass(frozen=True, repr=False)
class LevelSV(RateModel, SampledModel):
    """A short rate r whose variance is a stochastic volatility h times the level effect L.

    e_t = √(h_t L_t) ε_t, ln h_t = log_var_k + x_t in regime k, and x_t = phi x_(t-1) + sigma η_t.
    e is the least-squares residual of Δr_t on a constant and Δr_(t-1). `dist` is as in `SV`.

    Example:
        >>> rates = tv.datasets.load("rates")
        >>> tv.LevelSV().fit(rates).params.round(2)
              log_var   phi  sigma
        rate    -4.23  0.95   0.46

    References:
        Kalimipalli and Susmel (2004), Regime-switching stochastic volatility and short-term interest rates. Journal of
        Empirical Finance.
    """

    _special_cases = ("CKLS",)
    # The rate has no level to revert to, so a burn-in would only carry it away from its start.
    _burn_in = 0

    ar: int = field(default=1, kw_only=True)

    @property
    def _regression(self) -> Regression:
        return dataclasses.replace(super()._regression, on_level=False)


def _regime_starts(regimes: int, count: int) -> Values:
    """Levels of ln h and transitions. Their types turn over more slowly than those of phi and sigma."""
    draws = StartDraws(count, regimes)
    start = torch.arange(count, device="cpu")[:, None]
    matrix = start_transitions(draws, start // 4, torch.linspace(0, 1, regimes, dtype=torch.float64, device="cpu"))
    levels = draws.between(0.7, 2.5).cumsum(-1)
    levels = levels - (chain.stationary(matrix) * levels).sum(-1, keepdim=True) - 0.6
    return Values(chain.named_moves(matrix) | {f"log_var_{k}": level for k, level in enumerate(levels.T, 1)})
