"""Runs the Gibbs sampler with series and chains as the batch, and keeps what a posterior needs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchvol.core import Dynamics, Values
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.engine.random import Stream, seed_states
from torchvol.engine.windows import Windows
from torchvol.errors import check_count
from torchvol.fitting.estimates import screen
from torchvol.fitting.likelihood import Likelihood
from torchvol.fitting.panel import Panel
from torchvol.models.regimes import chain
from torchvol.models.stochastic.prior import Prior
from torchvol.models.stochastic.recursion import SVRecursion
from torchvol.models.stochastic.sweep import Chains, sweep

_CELLS_AT_ONCE = 1 << 21
# The first sweeps of the burn-in, in which every proposed path is accepted.
_FREE_SWEEPS = 200
_MOST_SWEEPS = 100_000_000
_MOST_KEPT = 500_000_000


@dataclass(frozen=True)
class SamplerOptions:
    draws: int
    burn: int
    thin: int
    chains: int
    seed: int
    keep_paths: bool = False

    def __post_init__(self) -> None:
        check_count("draws", self.draws, 1, _MOST_SWEEPS)
        check_count("burn", self.burn, 0, _MOST_SWEEPS)
        check_count("thin", self.thin, 1, _MOST_SWEEPS // self.draws)
        check_count("chains", self.chains, 1, 100_000)

    @property
    def sweeps(self) -> int:
        return self.burn + self.draws * self.thin

    def groups(self, model: Dynamics[SVRecursion], panel: Panel) -> list[range]:
        """The series that are sampled together."""
        series = len(panel.series)
        rows = len(panel.index)
        kept = series * self.chains * self.draws * (len(model.space) + rows * self.keep_paths)
        if kept > _MOST_KEPT:
            raise ValueError(
                f"these draws would keep {kept:,} numbers, over the limit of {_MOST_KEPT:,}; ask for fewer"
            )
        size = max(1, _CELLS_AT_ONCE * batch_multiple(panel.lengths.device) // (rows * self.chains))
        return [range(first, min(first + size, series)) for first in range(0, series, size)]


def sample_group(
    model: Dynamics[SVRecursion],
    panel: Panel,
    group: range,
    prior: Prior,
    options: SamplerOptions,
    backend: str,
    advance: Callable[[int], None],
) -> Values:
    """Tensors with the series first. A series that can't be sampled has NaN, and its `status`.

    `params` is (N, chains, draws, P), and `last` holds each draw's final x and one-hot regime.
    `variance`, `volatility` (N, rows) and `regimes` (N, rows, regimes) are posterior means.
    """
    likelihood = Likelihood.of(model, panel[group.start : group.stop].sample(backend))
    status = torch.from_numpy(screen(likelihood)).to(panel.lengths.device)
    rows = max(0, len(panel.index) - model.recursion.lags)
    shapes = {
        "params": (options.chains, options.draws, len(model.space)),
        "last": (options.chains, options.draws, 1 + model.recursion.regimes),
    }
    shapes |= {"variance": (rows,), "volatility": (rows,), "regimes": (rows, model.recursion.regimes)}  # type: ignore[dict-item]
    shapes |= {"paths": (options.chains, options.draws, rows)} if options.keep_paths else {}
    kept = Values({name: panel.rows.y.new_full((len(group), *shape), torch.nan) for name, shape in shapes.items()})
    sound = (status == 0).nonzero()[:, 0]
    if len(sound):
        labels = [(group[series], number) for series in sound.tolist() for number in range(options.chains)]
        random = seed_states(options.seed, labels, sound.device)
        found = _run(model, likelihood[sound.repeat_interleave(options.chains)], prior, options, random, advance)
        for name, values in found.items():
            by_chain = values.unflatten(0, (len(sound), options.chains))
            values_of_series = by_chain if name in ("params", "last", "paths") else by_chain.mean(1)
            filled = [slice(size) for size in values_of_series.shape[1:]]
            kept[name][(slice(None), *filled)][sound] = values_of_series
    else:
        advance(options.sweeps)
    return Values(kept, status=status)


def _run(
    model: Dynamics[SVRecursion],
    likelihood: Likelihood,
    prior: Prior,
    options: SamplerOptions,
    random: Tensor,
    advance: Callable[[int], None],
) -> Values:
    z, sign, level = _log_squares(model, likelihood)
    windows = Windows.leading(likelihood.effective.windows.length)
    inside = torch.arange(len(z), device=z.device)[:, None] < windows.length
    typical = (torch.where(inside, z[..., 0].exp(), 0.0).sum(0) / windows.length).log()
    terms = prior.terms(typical)
    chains = _dispersed_start(model, typical, len(z), random)

    by_draw = {
        "params": len(model.space),
        "last": 1 + model.recursion.regimes,
        **({"paths": len(z)} if options.keep_paths else {}),
    }
    kept = Values({name: z.new_empty(len(windows), options.draws, size) for name, size in by_draw.items()})
    variance = torch.zeros_like(level)
    volatility = torch.zeros_like(level)
    regimes = z.new_zeros(*level.shape, model.recursion.regimes)
    for done in range(1 - options.burn, options.draws * options.thin + 1):
        is_settled = done > _FREE_SWEEPS - options.burn or done > 0
        chains = sweep(chains, z, windows, terms, likelihood.sample.backend, sign, exact=is_settled)
        advance(1)
        if done > 0 and done % options.thin == 0:
            draw = done // options.thin - 1
            c = chains.c
            regime = chains.last[:, 1:]
            moves = [move[:, None] for move in chain.named_moves(c.transition).values()]
            kept.params[:, draw] = torch.cat(
                [c.log_var, c.phi, c.sigma, *moves, *(c[name] for name in ("nu", "rho") if name in c)], -1
            )
            kept.last[:, draw] = torch.cat([chains.x(chains.last[:, 0], regime)[:, None], regime], -1)
            root = chains.log_h().mul_(0.5).exp_()
            variance.addcmul_(root, root)
            volatility += root
            regimes += chains.path.get("regime", 1.0)
            if options.keep_paths:
                kept.paths[:, draw] = (root**2 * level).T
    means = Values(variance=variance * level, volatility=volatility * level.sqrt(), regimes=regimes)
    return Values(kept | {name: total.transpose(0, 1) / options.draws for name, total in means.items()})


def _log_squares(model: Dynamics[SVRecursion], likelihood: Likelihood) -> tuple[Tensor, Tensor, Tensor]:
    """z = ln(e² / L + offset) and the sign of e, each (T, B, 1), and L, (T, B)."""

    def step(past: Tensor, row: Values, c: Values) -> tuple[Tensor, tuple]:
        square, e, level = model.recursion.squared_residual(Values(past=past), row, c)
        return model.recursion.regression.shifted(past, row.y), (
            square.log(),
            torch.where(e < 0, -1.0, 1.0),
            level[:, 0],
        )

    any_params = likelihood.summary.scale.new_full((len(likelihood), len(model.space)), 0.1)
    state, c = likelihood.prepare(any_params)
    return likelihood.effective.scan(step, state.past, c, key=(model.key, "log squares"))[1]


def _dispersed_start(model: Dynamics[SVRecursion], typical: Tensor, rows: int, state: Tensor) -> Chains:
    """Chains start apart, so that R-hat can tell if they never meet."""
    random = Stream(state)
    regimes = model.recursion.regimes
    gaps = (0.5 + 1.5 * random.uniform(regimes)).cumsum(-1)
    log_var = typical[:, None] + gaps - gaps.mean(-1, keepdim=True) - random.uniform()
    leaving = (0.01 + 0.1 * random.uniform(regimes))[:, :, None] / regimes
    transition = leaving + torch.diag_embed(1 - regimes * leaving[:, :, 0])
    c = Values(
        log_var=log_var, phi=0.7 + 0.28 * random.uniform(), sigma=0.15 + 0.35 * random.uniform(), transition=transition
    )
    c.update(shift=torch.zeros_like(log_var), stretch=torch.ones_like(c.phi))
    path = Values(x=log_var.new_zeros(rows, len(typical), 1))
    if regimes > 1:
        path["regime"] = log_var.new_zeros(rows, *log_var.shape)
    if "nu" in model.space.names:
        c["nu"] = 6 + 20 * random.uniform()
        path["precision"] = torch.ones_like(path.x)
    if "rho" in model.space.names:
        c["rho"] = 0.8 * random.uniform() - 0.5
    return Chains(c, path, log_var.new_zeros(len(typical), 1 + regimes), random.state)


def join_groups(parts: list[Values]) -> Values:
    return tree.map_leaves(lambda *pieces: torch.cat(pieces), *parts)
