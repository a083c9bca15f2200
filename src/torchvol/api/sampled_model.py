"""The call that stochastic-volatility models add."""

import dataclasses

import torch

from torchvol.api.model import SeriesModel
from torchvol.api.posterior import Posterior
from torchvol.api.regime_fit import RegimeFit
from torchvol.data.frames import Data
from torchvol.engine.backend import BACKENDS
from torchvol.errors import EstimationWarning, check_choice, warn
from torchvol.estimation.binding import bind
from torchvol.estimation.gibbs import Plan, join_groups, sample_group
from torchvol.estimation.paths import resolved_seed
from torchvol.models.stochastic.dynamics import SV
from torchvol.models.stochastic.prior import Prior
from torchvol.progress import progress_bar


class SampledModel(SV, SeriesModel):
    _result = RegimeFit

    def sample(
        self,
        data: Data,
        draws: int = 1200,
        burn: int = 4000,
        thin: int = 5,
        chains: int = 4,
        seed: int | None = None,
        prior: Prior | str | None = None,
        *,
        keep_paths: bool = False,
        device: str | torch.device | None = None,
        backend: str = "auto",
        progress: bool | None = None,
    ) -> Posterior:
        """Draw from the posterior by Gibbs sampling, for all series and chains at once.

        Args:
            draws: How many to keep from each chain, one every `thin` sweeps after `burn` sweeps.
            prior: A `Prior`, or "stochvol", "ksc" or "paper" for published ones.
            keep_paths: Keep every drawn variance path, not just their means.
            device, backend, progress: As in `fit`.
        """
        check_choice("backend", backend, BACKENDS)
        if "power" in self.param_names:
            raise ValueError("the sampler does not estimate `power`; set it to a number, or use fit")
        plan = Plan(draws, burn, thin, chains, resolved_seed(seed), keep_paths)
        prior = prior if isinstance(prior, Prior) else Prior.named(prior or "default")
        model, panel = bind(self, data, device=device)
        groups = plan.groups(model, panel)
        with progress_bar(
            f"sampling {self!r}", plan.sweeps * len(groups), progress, long=plan.sweeps > 1000
        ) as advance:
            kept = join_groups([sample_group(model, panel, group, prior, plan, backend, advance) for group in groups])
        settings = dataclasses.asdict(plan) | {"prior": dataclasses.asdict(prior)}
        posterior = Posterior(model, panel, kept, backend, settings)
        if trouble := posterior._trouble():
            warn(f"{self!r}: {trouble}", EstimationWarning)
        return posterior
