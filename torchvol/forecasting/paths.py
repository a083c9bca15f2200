"""Simulated paths from a model's own step."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchvol.engine import tree
from torchvol.engine.windows import Windows
from torchvol.errors import check_count
from torchvol.models.core import Dynamics, Sample, Simulator, Uniforms, Values

# Steps × paths held in memory at once, and the most that may be asked for.
_CELLS_AT_ONCE = 1 << 19
MOST_CELLS = 200_000_000


def simulator_of(model: Dynamics) -> Simulator:
    if model.simulator is None:
        raise ValueError(f"{type(model.source).__name__} has no value at risk; leave out levels")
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
        )
        spread = (draws[:, 0].argsort(-1) + draws[:, 1]) / paths
        return spread.mT.clamp(2.0**-54, 1 - 2.0**-53).to(device)

    return uniforms


def over_paths(
    model: Dynamics,
    state: Values,
    c: Values,
    future: Sample,
    noise: Values,
    keep: Callable[[Values], Values],
    reduce: Callable[[Tensor], Tensor],
) -> Values:
    """Simulate every lane along the same (steps, paths, ...) noise.

    `keep` chooses what to keep of each step. `reduce` takes each of those, (steps, lanes, paths, ...),
    to (steps, lanes, ...), a few lanes at a time. Sharing the noise makes a lane's result the same in
    any batch.
    """
    steps, paths = next(iter(noise.values())).shape[:2]

    def step(state: Values, row: Values, c: Values) -> tuple[Values, Values]:
        state, drawn = simulator_of(model).draw(state, row, c)
        return state, keep(drawn)

    parts = []
    for lanes in torch.arange(len(future), device=future.device).split(max(1, _CELLS_AT_ONCE // (steps * paths))):
        owner = lanes.repeat_interleave(paths)
        path = torch.arange(paths, device=future.device).repeat(len(lanes))
        rows, windows = noise, Windows.of(path, torch.zeros_like(path), torch.full_like(path, steps))
        if future.rows:
            rows = Values(tree.take(noise, (slice(None), path)) | tree.take(future.rows, (slice(None), owner)))
            windows = Windows.whole(steps, len(path), future.device)
        sample = Sample(rows, windows, future.backend)
        _, kept = sample.scan(
            step, tree.take(state, owner), tree.take(c, owner), key=(model.key, "paths", keep.__name__)
        )
        parts.append(tree.map_leaves(lambda values: reduce(values.unflatten(1, (-1, paths))), kept))
    return tree.map_leaves(lambda *pieces: torch.cat(pieces, 1), *parts)


def simulate_data(model: Dynamics, state: Values, c: Values, future: Sample, paths: int, seed: int | None) -> Tensor:
    """(steps, lanes, paths, ...) independent draws of the data."""
    steps = future.windows.steps
    check_count("paths", paths, 1, max(1, MOST_CELLS // (steps * len(future))))
    noise = simulator_of(model).noise(independent_uniforms(steps, paths, seed, future.device))
    return over_paths(model, state, c, future, noise, _data, lambda values: values).y


def _data(drawn: Values) -> Values:
    return Values(y=drawn.y)
