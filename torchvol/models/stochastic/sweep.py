"""One sweep of the Gibbs sampler, for a batch of chains."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.engine.linalg import dot
from torchvol.engine.random import Stream
from torchvol.engine.single_pass import Scan, SinglePass
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows
from torchvol.models.core import Values
from torchvol.models.regimes import chain
from torchvol.models.stochastic import latent_draws as latent
from torchvol.models.stochastic import parameter_draws


@dataclass(frozen=True)
class Chains:
    """Where B chains stand.

    Attributes:
        c: `log_var` (B, regimes), `phi`, `sigma` and `transition`, with the `shift` and `stretch` due to x.
        path: `x` (T, B, 1) before that change and, with regimes, the one-hot `regime`.
        last: (B, 1 + regimes), the path's last row.
        random: (B, 6).
    """

    c: Values
    path: Values
    last: Tensor
    random: Tensor

    def x(self, stored: Tensor, regime: Tensor) -> Tensor:
        return self.c.stretch[:, 0] * (stored + dot(regime, self.c.shift))

    def log_h(self) -> Tensor:
        """(T, B)."""
        regime = self.path.get("regime", self.last.new_ones(1))
        return self.x(self.path.x[..., 0], regime) + dot(regime, self.c.log_var)


def sweep(chains: Chains, z: Tensor, windows: Windows, prior: Values, backend: str) -> Chains:
    """z is (T, B, 1), and lane b uses its first `windows.length[b]` rows."""
    c, path, random = chains.c, chains.path, chains.random
    has_regimes = c.log_var.shape[1] > 1

    def run(function: Callable[..., Tree], rows: Values, *arguments: Tree, reverse: bool = False) -> tuple[Tree, Tree]:
        return SinglePass(function, function, keeps_rows=True, reverse=reverse)(arguments, rows, windows, backend)

    # Regimes are drawn twice too: with x held they can jump, and with ln h held they can creep.
    if has_regimes:
        _, rows = run(_filter_regimes_given_x, Values(path, z=z), c)
        random, regime = run(_draw_regimes_given_x, Values(filtered=rows.filtered), c, random, reverse=True)
        path = Values(x=rows.x, regime=regime)

    (moved, random), filtered = run(_filter_x, Values(path, z=z), c, random, prior, windows.length.double())
    c = Values(c | moved)
    if not has_regimes:
        (c, last, random), x = run(_draw_x_and_parameters, filtered, c, random, prior, reverse=True)
        return Chains(c, Values(x=x), last, random)

    random, x = run(_draw_x, filtered, c, random, reverse=True)
    chances, rows = run(_filter_regimes_given_h, Values(path, x=x), c)
    rows = Values(rows, signal=filtered.signal, noise=filtered.noise)
    (c, last, random), path = run(_draw_regimes_and_parameters, rows, c, random, prior, chances, reverse=True)
    return Chains(c, path, last, random)


def _filter_regimes_given_x(scan: Scan, c: Values) -> Tensor:
    return scan(latent.filter_regimes_given_x, chain.stationary(c.transition), c)[0]


def _draw_regimes_given_x(scan: Scan, c: Values, random: Tensor) -> Tensor:
    return scan(latent.draw_regimes_given_x, Values(random=random, next=torch.ones_like(c.log_var)), c)[0].random


def _filter_x(scan: Scan, c: Values, state: Tensor, prior: Values, rows: Tensor) -> tuple[Values, Tensor]:
    """Draws the mixture components, and then φ and σ given those alone."""
    candidates = parameter_draws.propose(c, rows, random := Stream(state))
    spread = candidates.sigmas**2 / (1 - candidates.phis**2)
    stationary = Values(random=random.state, centre=torch.zeros_like(spread), spread=spread)
    end, loglik = scan(latent.filter_x, stationary, Values(c | candidates))
    return parameter_draws.choose(candidates, loglik, prior, random := Stream(end.random)), random.state


def _draw_x(scan: Scan, c: Values, random: Tensor) -> Tensor:
    tallies = latent.empty_tallies(random, 1)
    return scan(latent.draw_x, Values({name: tallies[name] for name in ("random", "next", "has_next")}), c)[0].random


def _draw_x_and_parameters(scan: Scan, c: Values, random: Tensor, prior: Values) -> tuple[Values, Tensor, Tensor]:
    return _with_parameters(c, scan(latent.draw_x, latent.empty_tallies(random, 1), c)[0], prior)


def _filter_regimes_given_h(scan: Scan, c: Values) -> Tensor:
    long_run = chain.stationary(c.transition)
    before = Values(filtered=long_run, x=torch.zeros_like(long_run), precision=(1 - c.phi**2) / c.sigma**2)
    return scan(latent.filter_regimes_given_h, before, c)[0].filtered


def _draw_regimes_and_parameters(
    scan: Scan, c: Values, random: Tensor, prior: Values, chances: Tensor
) -> tuple[Values, Tensor, Tensor]:
    tallies = Values(latent.empty_tallies(random, c.log_var.shape[1]), chances=chances)
    return _with_parameters(c, scan(latent.draw_regimes_given_h, tallies, c)[0], prior)


def _with_parameters(c: Values, tallies: Values, prior: Values) -> tuple[Values, Tensor, Tensor]:
    drawn, random = parameter_draws.draw_parameters(c, tallies, prior)
    return drawn, tallies.last, random
