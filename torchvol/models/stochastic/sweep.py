"""One sweep of the Gibbs sampler, for a batch of chains."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchvol.core import Values
from torchvol.engine.linalg import dot
from torchvol.engine.random import Stream
from torchvol.engine.single_pass import Scan, SinglePass
from torchvol.engine.tree import Tree
from torchvol.engine.windows import Windows
from torchvol.models.regimes import chain
from torchvol.models.stochastic import latent_draws, leverage_draws, parameter_draws
from torchvol.models.stochastic import latent_draws as latent


@dataclass(frozen=True)
class Chains:
    """Where B chains stand.

    Attributes:
        c: `log_var` (B, regimes), `phi`, `sigma` and `transition`, with the `shift` and `stretch` due to x.
            Some models also have `nu` and `rho`.
        path: `x` (T, B, 1) before that change and, with regimes, the one-hot `regime`. Under t errors it
            has the `precision` 1/τ.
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


Run = Callable[..., tuple[Tree, Tree]]


def _run(
    windows: Windows, backend: str, function: Callable[..., Tree], rows: Values, *arguments: Tree, reverse: bool = False
) -> tuple[Tree, Tree]:
    return SinglePass(function, function, keeps_rows=True, reverse=reverse)(arguments, rows, windows, backend)


def sweep(
    chains: Chains,
    z: Tensor,
    windows: Windows,
    prior: Values,
    backend: str,
    sign: Tensor | None = None,
    *,
    exact: bool = True,
) -> Chains:
    """z = ln e² and the `sign` of e are (T, B, 1), and lane b uses its first `windows.length[b]` rows.

    Under leverage, a sweep that is not `exact` accepts whatever is proposed, which frees a chain from its start.
    """
    run = functools.partial(_run, windows, backend)
    rows = windows.length.double()
    known = Values(z=z)
    kept = Values()
    tails = Values()
    if "rho" in chains.c:
        assert sign is not None
        linked = torch.arange(1, len(z) + 1, device=z.device)[:, None] < windows.length
        known.update(sign=sign, linked=linked.double()[..., None])
    if "nu" in chains.c:
        chains = _with_new_tails(run, chains, known, prior, rows)
        tails["nu"] = chains.c.pop("nu")
        kept["precision"] = chains.path.pop("precision")
        known["z"] = z + kept.precision.log()
    if "rho" in chains.c:
        chains = _with_leverage(run, chains, known, prior, rows, exact)
    else:
        chains = _without_leverage(run, chains, known.z, prior, rows)
    return replace(chains, c=Values(chains.c | tails), path=Values(chains.path | kept))


def _with_new_tails(run: Run, chains: Chains, known: Values, prior: Values, length: Tensor) -> Chains:
    c = Values({name: chains.c[name] for name in ("nu", "rho") if name in chains.c})
    log_h = chains.log_h()[..., None]
    rows = Values(square=torch.exp(known.z - log_h))
    if "rho" in c:
        x = log_h - chains.c.log_var
        rows.update(pull=known.sign * (x.roll(-1, 0) - chains.c.phi * x) / chains.c.sigma, linked=known.linked)
    (nu, random), score = run(
        latent_draws.draw_nu, Values(rows, precision=chains.path.precision), c, chains.random, prior, length
    )
    random, precision = run(latent_draws.draw_precisions, Values(rows, score=score), Values(c, nu=nu), random)
    return Chains(Values(chains.c, nu=nu), Values(chains.path, precision=precision), chains.last, random)


def _with_leverage(run: Run, chains: Chains, known: Values, prior: Values, length: Tensor, exact: bool) -> Chains:
    c = chains.c
    x = chains.path.x + chains.c.shift
    rows = Values(known, x=x, next=x.roll(-1, 0))
    (proposed, excess, random), filtered = run(leverage_draws.propose, rows, c, chains.random, prior, length)
    (accepted, random), new = run(
        leverage_draws.draw_path, Values(known | filtered), proposed, random, excess, reverse=True
    )
    accepted = (accepted > 0) | (not exact)
    c = Values(c | {name: torch.where(accepted, proposed[name], c[name]) for name in proposed if name != "chosen"})
    x = torch.where(accepted, new, x)
    (shift, last, random), _ = run(
        leverage_draws.draw_shift, Values(known, x=x, next=x.roll(-1, 0)), c, random, prior, length
    )
    last = torch.cat([last, torch.ones_like(last)], -1)
    return Chains(Values(c, log_var=c.log_var - shift, shift=shift), Values(x=x), last, random)


def _without_leverage(run: Run, chains: Chains, z: Tensor, prior: Values, length: Tensor) -> Chains:
    c = chains.c
    path = chains.path
    random = chains.random
    has_regimes = c.log_var.shape[1] > 1
    # Regimes are drawn twice too: with x held they can jump, and with ln h held they can creep.
    if has_regimes:
        _, rows = run(_filter_regimes_given_x, Values(path, z=z), c)
        random, regime = run(_draw_regimes_given_x, Values(filtered=rows.filtered), c, random, reverse=True)
        path = Values(x=rows.x, regime=regime)

    (moved, random), filtered = run(_filter_x, Values(path, z=z), c, random, prior, length)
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
    random = Stream(state)
    candidates = parameter_draws.propose(c, *parameter_draws.steps_between(rows, random, 2))
    spread = candidates.sigmas**2 / (1 - candidates.phis**2)
    stationary = Values(random=random.state, centre=torch.zeros_like(spread), spread=spread)
    end, loglik = scan(latent.filter_x, stationary, Values(c | candidates))
    random = Stream(end.random)
    return parameter_draws.choose(candidates, loglik, prior, random), random.state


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
