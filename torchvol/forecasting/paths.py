"""Simulated paths from a model's own step."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.core import Dynamics, Sample, Simulator, Uniforms, Values, pick
from torchvol.engine import tree
from torchvol.engine.backend import batch_multiple
from torchvol.engine.linalg import dot
from torchvol.engine.scan import scan_windows
from torchvol.engine.windows import Windows
from torchvol.errors import argument, check_choice, check_count

# Steps × paths held in memory at once, and the most that may be asked for.
_CELLS_AT_ONCE = 1 << 21
_STEPS_IN_A_LANE = 100
MOST_CELLS = 200_000_000
# From the noise and the numbers of some lanes, their (steps, lanes, paths) standardized residuals.
ShockSource = Callable[[Values, Tensor], Tensor]


def simulator_of(model: Dynamics) -> Simulator:
    if model.simulator is None:
        raise ValueError(
            f"{type(model.source).__name__} has no value at risk; leave out {argument('levels', quoted=False)}"
        )
    return model.simulator


def new_generator(seed: int | None) -> torch.Generator:
    generator = torch.Generator(device="cpu")
    if seed is None:
        generator.seed()
    else:
        check_count("seed", seed, 0, 2**63 - 1)
        generator.manual_seed(int(seed))
    return generator


def resolved_seed(seed: int | None) -> int:
    """The seed, or a fresh one that can be recorded."""
    return new_generator(seed).initial_seed() % 2**63


def independent_uniforms(steps: int, paths: int, seed: int | None, device: torch.device) -> Uniforms:
    generator = new_generator(seed)

    def uniforms(count: int) -> Tensor:
        draws = torch.rand(steps, paths, count, generator=generator, dtype=torch.float64, device="cpu")
        return draws.clamp(min=2.0**-54).to(device)

    return uniforms


def stratified_uniforms(steps: int, paths: int, seed: int | None, device: torch.device) -> Uniforms:
    """A Latin hypercube: each variable has one path in each of `paths` equal slices, which cuts the noise.

    A step's draws don't depend on how many steps follow, so neither does its forecast.
    """
    seeds = new_generator(seed)

    def uniforms(count: int) -> Tensor:
        generator = new_generator(int(torch.randint(2**62, (), generator=seeds, device="cpu")))
        shape = (2, count, paths)
        draws = torch.stack(
            [torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") for _ in range(steps)]
        ).to(device)
        spread = (draws[:, 0].argsort(-1) + draws[:, 1]) / paths
        return spread.mT.clamp(2.0**-54, 1 - 2.0**-53)

    return uniforms


def over_paths(
    model: Dynamics,
    state: Values,
    c: Values,
    future: Sample,
    noise: Values,
    keep: Callable[[Values], Values],
    reduce: Callable[[Tensor], Tensor],
    shocks: ShockSource | None = None,
) -> Values:
    """Simulate every lane along the same (steps, paths, ...) noise.

    `keep` chooses what to keep of each step, which also offers the `total` of the observations so far.
    `reduce` takes each of those, (steps, lanes, turns, paths / turns, ...), to (steps, lanes, ...), a few lanes at
    a time. Sharing the noise makes a lane's result the same in any batch. `shocks` take the place of the model's own.
    """
    steps, paths = next(iter(noise.values())).shape[:2]
    device = future.device
    # Setting up a kernel's lane costs as much as ten steps, so it does several short paths in turn.
    turns = next(n for n in range(max(1, min(_STEPS_IN_A_LANE // steps, paths // 8)), 0, -1) if paths % n == 0)
    width = paths // turns

    def step(carry: tuple[Values, Tensor], row: Values, fixed: tuple[Values, Values]) -> tuple[tuple, Values]:
        state, total = tree.where(row.is_first > 0, (fixed[0], torch.zeros_like(carry[1])), carry)
        state, drawn = simulator_of(model).draw(state, row, fixed[1])
        total = total + drawn.observation
        return (state, total), keep(Values(drawn, total=total))

    shared = tree.map_leaves(lambda draws: draws.unflatten(1, (turns, width)).transpose(0, 1).flatten(0, 1), noise)
    is_first = (torch.arange(turns * steps, device=device) % steps == 0).double()[:, None]
    table = tree.Table((state, c))
    parts = []
    size = max(1, _CELLS_AT_ONCE * batch_multiple(device) // (steps * paths))
    for lanes in torch.arange(len(future), device=device).split(size):
        owner = lanes[:, None].expand(-1, width).flatten()
        column = torch.arange(width, device=device).repeat(len(lanes))
        rows = shared
        columns = width
        if future.rows or shocks:
            known = tree.map_leaves(lambda values: torch.cat([values] * turns), future.rows)
            rows = Values(tree.take(shared, (slice(None), column)) | tree.take(known, (slice(None), owner)))
            if shocks:
                rows["z"] = shocks(noise, lanes).unflatten(2, (turns, width)).movedim(2, 0).flatten(0, 1).flatten(1)
            column = torch.arange(len(owner), device=device)
            columns = len(owner)
        rows = Values(rows, is_first=is_first.expand(-1, len(owner)))
        sample = Sample(rows, Windows.of_columns(column, columns, turns * steps), future.backend)
        first, constants = table.take(owner)
        carry = first, torch.zeros_like(owner, dtype=torch.float64)
        _, kept = sample.scan(step, carry, (first, constants), key=(model.key, "paths", keep.__name__))
        by_turn = tree.map_leaves(lambda values: values.unflatten(1, (-1, width)).unflatten(0, (turns, steps)), kept)
        parts.append(tree.map_leaves(lambda values: reduce(values.movedim(0, 2)), by_turn))
    return tree.map_leaves(lambda *pieces: torch.cat(pieces, 1), *parts)


def simulate_data(
    model: Dynamics,
    state: Values,
    c: Values,
    future: Sample,
    paths: int,
    seed: int | None,
    what: str = "returns",
    shocks: ShockSource | None = None,
) -> Tensor:
    """(steps, lanes, paths) independent draws of the data, or of their variance, realized variance or regime."""
    kept = {"returns": _data, "variance": _variance}
    kept |= {"realized": _realized} if model.source._needs.realized else {}
    kept |= {"regime": _regime_law} if getattr(model.source, "regimes", 1) > 1 else {}
    check_choice("what", what, kept)
    steps = future.windows.steps
    check_count("paths", paths, 1, max(1, MOST_CELLS // (steps * len(future))))
    uniforms = independent_uniforms(steps, paths, seed, future.device)
    drawn = along_paths(model, state, c, future, uniforms, kept[what], shocks)
    return _drawn_backwards(drawn, uniforms(1), future.backend) if what == "regime" else drawn.kept


def along_paths(
    model: Dynamics,
    state: Values,
    c: Values,
    future: Sample,
    uniforms: Uniforms,
    keep: Callable[[Values], Values],
    shocks: ShockSource | None = None,
) -> Values:
    """What `keep` chooses of each step, (steps, lanes, paths, ...)."""
    noise = simulator_of(model).noise(uniforms)
    state, c, future = model.recursion.for_horizon(state, c, future)
    return over_paths(model, state, c, future, noise, keep, lambda values: values.flatten(2, 3), shocks)


def _drawn_backwards(law: Values, uniforms: Tensor, backend: str) -> Tensor:
    """The regimes from 1, given the paths. A path is drawn from the filter's predictions, and has none of its own."""
    steps, lanes, paths, regimes = law.filtered.shape
    rows = tree.map_leaves(
        lambda values: values.flatten(1, 2), Values(law, uniform=uniforms[:, None].expand(-1, lanes, -1, -1))
    )
    windows = Windows.whole(steps, lanes * paths, uniforms.device)
    any_regime = uniforms.new_ones(lanes * paths, regimes)
    chosen = scan_windows(
        _regime_before, any_regime, rows, None, windows, backend=backend, reverse=True, key=_regime_before
    )
    return (chosen[1].argmax(-1) + 1.0).double().view(steps, lanes, paths)


def _regime_before(following: Tensor, row: Values, _: None) -> tuple[Tensor, Tensor]:
    regime = pick(row.filtered * dot(row.transition, following[:, None]), row.uniform)
    return regime, regime


def _regime_law(drawn: Values) -> Values:
    return Values(filtered=drawn.filtered, transition=drawn.transition)


def _data(drawn: Values) -> Values:
    return Values(kept=drawn.y)


def _variance(drawn: Values) -> Values:
    return Values(kept=drawn.get("latent_variance", drawn.variance))


def _realized(drawn: Values) -> Values:
    return Values(kept=drawn.realized[:, 0])
