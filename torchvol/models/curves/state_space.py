"""The Kalman filter and the Riccati solver, for users' own models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchvol.choices import Backend
from torchvol.core import Values
from torchvol.data.maturities import check_maturities
from torchvol.engine.scan import scan_windows
from torchvol.engine.tree import as_float64
from torchvol.engine.windows import Windows
from torchvol.errors import check_count
from torchvol.forecasting.options import LONGEST_HORIZON
from torchvol.models.curves import kalman
from torchvol.models.curves.loadings import riccati_loadings


class Gaussians(NamedTuple):
    """`mean` (T, B, n) and `covariance` (T, B, n, n)."""

    mean: Tensor
    covariance: Tensor


class Filtered(NamedTuple):
    """The (B,) log-likelihoods, and the states given the rows before each one and up to it."""

    loglik: Tensor
    predicted: Gaussians
    filtered: Gaussians


class Projection(NamedTuple):
    """The laws of future rows, each with (horizon, B, ...) moments."""

    states: Gaussians
    observations: Gaussians


@dataclass(frozen=True, kw_only=True, eq=False)
class StateSpace:
    """A batch of linear state-space models, differentiable in every tensor and in the data.

        X_(t+1) = drift + transition X_t + V,   Cov V = state_noise + Σ_k noise_slopes[k] X_(t,k)
        Y_t = intercept + loadings X_t + ε,     Cov ε = diag(noise), or noise_matrix

    Each tensor has the shape given here, or that with a batch axis in front. Data are (T, M) or
    (T, B, M), and a NaN element drops out of its row.

    Example:
        >>> one = torch.eye(1)
        >>> model = tv.StateSpace(
        ...     transition=one, state_noise=one, loadings=one, initial_covariance=one, noise=one[0]
        ... )
        >>> model.filter(torch.tensor([[2.0]])).filtered.mean.item()
        1.0

    Args:
        transition, state_noise, initial_covariance: (n, n).
        drift, initial_mean: (n,), zero by default. The initial law is that of the first row's state.
        loadings: (M, n).
        intercept: (M,), zero by default.
        noise, noise_matrix: (M,) variances, or an (M, M) covariance. Give one of them.
        noise_slopes: (n, n, n). The filter puts its own estimate of X into the noise.
        nonnegative: Raise a negative filtered state to 0.
        backend: "auto", "compiled" or "eager".
    """

    transition: Tensor
    state_noise: Tensor
    loadings: Tensor
    initial_covariance: Tensor
    initial_mean: Tensor | None = None
    drift: Tensor | None = None
    intercept: Tensor | None = None
    noise: Tensor | None = None
    noise_matrix: Tensor | None = None
    noise_slopes: Tensor | None = None
    nonnegative: bool = False
    backend: Backend = "auto"

    def loglik(self, y: Tensor) -> Tensor:
        """The (B,) log-likelihoods of the data `y`, without keeping the states.

        Example:
            >>> one = torch.eye(1)
            >>> model = tv.StateSpace(
            ...     transition=one, state_noise=one, loadings=one, initial_covariance=one, noise=one[0]
            ... )
            >>> round(model.loglik(torch.tensor([[2.0], [1.0]])).item(), 3)
            -3.643
        """
        return self._run(y, total=True)[2]

    def filter(self, y: Tensor) -> Filtered:
        """The `loglik` of the data `y`, and the `predicted` and `filtered` law of each row's state.

        Example:
            >>> one = torch.eye(1)
            >>> model = tv.StateSpace(
            ...     transition=one, state_noise=one, loadings=one, initial_covariance=one, noise=one[0]
            ... )
            >>> model.filter(torch.tensor([[2.0], [1.0]])).predicted.mean.flatten().tolist()
            [0.0, 1.0]
        """
        loglik, predicted, filtered, _ = self._run(y, total=False)[2]
        return Filtered(loglik.sum(0), Gaussians(**predicted), Gaussians(**filtered))

    def smooth(self, y: Tensor) -> Gaussians:
        """The `mean` and `covariance` of each row's state, given all the data `y`.

        Example:
            >>> one = torch.eye(1)
            >>> model = tv.StateSpace(
            ...     transition=one, state_noise=one, loadings=one, initial_covariance=one, noise=one[0]
            ... )
            >>> model.smooth(torch.tensor([[2.0], [1.0]])).mean.shape
            torch.Size([2, 1, 1])
        """
        _, c, (loglik, _, filtered, following) = self._run(y, total=False)
        return Gaussians(
            **kalman.smooth(filtered, following, c, Windows.whole(len(loglik), loglik.shape[1], y.device), self.backend)
        )

    def project(self, y: Tensor, horizon: int) -> Projection:
        """The laws of the `states` and of the `observations` for `horizon` rows after the data `y`.

        Example:
            >>> one = torch.eye(1)
            >>> model = tv.StateSpace(
            ...     transition=one, state_noise=one, loadings=one, initial_covariance=one, noise=one[0]
            ... )
            >>> model.project(torch.tensor([[2.0]]), 2).observations.covariance.flatten().tolist()
            [2.5, 3.5]
        """
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        state, c, _ = self._run(y, total=True)
        ahead = kalman.project(state, c, Windows.whole(horizon, len(state.mean), y.device), self.backend)
        noise = c.noise_matrix if "noise_matrix" in c else torch.diag_embed(c.noise)
        mean = kalman.observe(ahead.mean, ahead.covariance, c)[0]
        return Projection(Gaussians(**ahead), Gaussians(mean, c.loadings @ ahead.covariance @ c.loadings.mT + noise))

    def _run(self, y: Tensor, *, total: bool) -> tuple[Values, Values, Any]:
        if (self.noise is None) == (self.noise_matrix is None):
            raise ValueError("give exactly one of noise and noise_matrix")
        size, n = self.loadings.shape[-2:]
        if not isinstance(y, Tensor) or y.ndim not in (2, 3) or y.shape[-1] != size or not len(y) or y.isinf().any():
            raise ValueError(f"y must be a tensor (time, {size}) or (time, series, {size}) with no infinite value")
        y = as_float64(y if y.ndim == 3 else y[:, None])
        shapes = {
            **dict.fromkeys(("transition", "state_noise", "initial_covariance"), (n, n)),
            **{"initial_mean": (n,), "drift": (n,), "loadings": (size, n), "intercept": (size,)},
            **{"noise": (size,), "noise_matrix": (size, size), "noise_slopes": (n, n, n)},
        }
        given = {name: y.new_zeros(shapes[name]) for name in ("initial_mean", "drift", "intercept")}
        given |= {name: getattr(self, name) for name in shapes if getattr(self, name) is not None}
        c = _batched(given, shapes, y.shape[1])
        state = Values(mean=c.pop("initial_mean"), covariance=c.pop("initial_covariance"))
        nonnegative = self.nonnegative
        has_holes = bool(y.isnan().any())
        c = c if has_holes else kalman.with_whitening(c)

        def step(state: Values, row: Tensor, c: Values) -> tuple[Values, object]:
            filtered, loglik = kalman.absorb(state, row, c, nonnegative=nonnegative, has_holes=has_holes)
            following = kalman.advance(filtered, c)
            return following, loglik if total else (loglik, state, filtered, following)

        windows = Windows.whole(len(y), len(state.mean), y.device)
        y = y.expand(-1, len(state.mean), -1)
        key = (StateSpace, nonnegative, has_holes, total)
        state, outputs = scan_windows(step, state, y, c, windows, backend=self.backend, total=total, key=key)
        return state, c, outputs


def affine_loadings(
    maturities: Sequence[float],
    *,
    speed: Tensor,
    drift: Tensor,
    volatility: Tensor,
    a: Tensor,
    b: Tensor,
    rate: Tensor | float = 0.0,
    backend: Backend = "auto",
) -> tuple[Tensor, Tensor]:
    """A (B, M) and B (B, M, n) in the bond price exp(A + BᵀX), by solving the Riccati equations.

    The short rate is rate + Σ X_i, and under the pricing measure
    dX = (drift - speed X) dt + volatility diag(√(a + b X)) dW. Rates are decimal and per year. Each tensor may have a
    batch axis in front, and the result is differentiable.

    Args:
        maturities: M of them, in years.
        speed, volatility, b: (n, n).
        drift, a: (n,).
        rate: A number.
        backend: "auto", "compiled" or "eager".

    Example:
        >>> one = torch.eye(1)
        >>> a, b = tv.affine_loadings([10], speed=one / 2, drift=one[0] / 50, volatility=one / 100, a=one[0], b=0 * one)
        >>> round(b.item(), 3)
        -1.987
    """
    n = drift.shape[-1]
    rate = rate if isinstance(rate, Tensor) else as_float64(drift).new_tensor(rate)
    given = {"speed": speed, "drift": drift, "volatility": volatility, "a": a, "b": b, "rate": rate}
    shapes = {**dict.fromkeys(("speed", "volatility", "b"), (n, n)), "drift": (n,), "a": (n,), "rate": ()}
    years = check_maturities(maturities.tolist() if isinstance(maturities, Tensor) else maturities)
    return riccati_loadings(years, _batched(given, shapes, 1), backend)


def _batched(tensors: dict[str, Tensor], shapes: dict[str, tuple[int, ...]], lanes: int) -> Values:
    """Float64 tensors that all have the batch axis."""
    sizes = {lanes}
    for name, tensor in tensors.items():
        if shapes[name] not in (tensor.shape, tensor.shape[1:]):
            raise ValueError(
                f"{name} must have the shape {shapes[name]}, with or without a batch axis, not {tuple(tensor.shape)}"
            )
        sizes.add(1 if tensor.shape == shapes[name] else len(tensor))
    if len(sizes - {1}) > 1:
        raise ValueError(f"the batch sizes {sorted(sizes - {1})} don't agree")
    return Values({name: as_float64(tensor).expand(max(sizes), *shapes[name]) for name, tensor in tensors.items()})
