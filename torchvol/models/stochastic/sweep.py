"""One sweep of the Gibbs sampler, for a batch of chains."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.engine.fused import fuse
from torchvol.engine.linalg import dot
from torchvol.engine.scan import Step, scan_windows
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
    regimes = c.log_var.shape[1]

    def scan(step: Step, carry: Tree, rows: Values, *, reverse: bool = False) -> tuple[Tree, Tree]:
        return scan_windows(step, carry, rows, c, windows, backend=backend, reverse=reverse, key=step)

    # Regimes are drawn twice too: with x held they can jump, and with ln h held they can creep.
    if regimes > 1:
        long_run = chain.stationary(c.transition)
        _, rows = scan(latent.filter_regimes_given_x, long_run, Values(path, z=z))
        end, regime = scan(
            latent.draw_regimes_given_x, Values(random=random, next=torch.ones_like(long_run)), rows, reverse=True
        )
        path, random = Values(x=rows.x, regime=regime), end.random

    stationary = Values(random=random, centre=torch.zeros_like(c.phi), spread=c.sigma**2 / (1 - c.phi**2))
    end, filtered = scan(latent.filter_x, stationary, Values(path, z=z))
    tallies = latent.empty_tallies(end.random, 1)
    if regimes > 1:
        tallies = Values({name: tallies[name] for name in ("random", "next", "has_next")})
    tallies, x = scan(latent.draw_x, tallies, filtered, reverse=True)
    path = Values(path, x=x)

    if regimes > 1:
        before = Values(filtered=long_run, x=torch.zeros_like(long_run), precision=1 / stationary.spread)
        end, rows = scan(latent.filter_regimes_given_h, before, path)
        tallies = Values(latent.empty_tallies(tallies.random, regimes), chances=end.filtered)
        rows = Values(rows, signal=filtered.signal, noise=filtered.noise)
        tallies, path = scan(latent.draw_regimes_given_h, tallies, rows, reverse=True)

    c, random = fuse(parameter_draws.draw_parameters, (c, tallies, prior), backend)(c, tallies, prior)
    return Chains(c, path, tallies.last, random)
