"""The peers' fits. Each function takes a list of consecutive windows and gives (loglik, parameters) for each."""

from typing import Any

import multigarch
import numpy as np
import scivol
from arch import arch_model
from arch.univariate import FIGARCH, GARCH, HARX, ARCHInMean, ConstantMean
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

Fits = list[tuple[float, np.ndarray]]
scivol.settings.show_progress = False


def fit_scivol(windows: list[np.ndarray], family: str, warm: bool, **options: Any) -> Fits:
    variance = {"garch-t": scivol.GARCH, "gjr-t": scivol.GJRGARCH, "egarch": scivol.EGARCH}[family](1, 1)
    specification = variance + (scivol.StudentT() if family.endswith("-t") else scivol.Normal())
    fits, last = [], None
    for window in windows:
        last = specification.fit(window, initial_params=last if warm else None, **options)
        fits.append((last.log_likelihood, np.array(last.params)))
    return fits


def fit_arch(windows: list[np.ndarray], warm: bool, mean: str = "Zero") -> Fits:
    fits: Fits = []
    for window in windows:
        start = fits[-1][1] if warm and fits else None
        fit = arch_model(window, mean=mean, dist="t", rescale=False).fit(disp="off", starting_values=start)
        fits.append((fit.loglikelihood, fit.params.to_numpy()))
    return fits


def fit_markov(windows: list[np.ndarray], warm: bool) -> Fits:
    fits: Fits = []
    for window in windows:
        start = {"start_params": fits[-1][1], "em_iter": 0} if warm and fits else {}
        fit = MarkovRegression(window, 2, switching_variance=True).fit(cov_type="none", **start)
        fits.append((fit.llf, fit.params))
    return fits


class TwoFactorVasicek(MLEModel):
    """Percent yields. The parameters are θ, ln κ, ln σ, λ, atanh ρ and ln noise, with θ and σ in percent."""

    start_params = np.array([6.0, np.log(0.1), 0.0, 0.5, 0.5, 0.1, 0.3, 0.0, -1.5])

    def __init__(self, yields: np.ndarray, maturities: np.ndarray) -> None:
        super().__init__(yields, k_states=2, initialization="stationary")
        self.tau = maturities[:, None]
        self["selection"] = np.eye(2)

    def update(self, params: np.ndarray, **options: Any) -> None:
        p = super().update(params, **options)
        kappa, sigma, rho = np.exp(p[1:3]), np.exp(p[3:5]), np.tanh(p[7])
        root = sigma[:, None] * np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])
        covariance, speeds = root @ root.T, kappa + kappa[:, None]
        b = (np.exp(-kappa * self.tau) - 1) / kappa
        u = (b + self.tau) / kappa
        convexity = (covariance * (u[:, None] + u[:, :, None] - b[:, None] * b[:, :, None]) / speeds).sum((1, 2)) / 200
        self["obs_intercept"] = (p[0] + (u @ (root @ p[5:7]) - convexity) / self.tau[:, 0])[:, None]
        self["design"], self["obs_cov"] = -b / self.tau, np.exp(2 * p[8]) * np.eye(len(b))
        self["transition"], self["state_cov"] = (
            np.diag(np.exp(-kappa / 12)),
            covariance * (1 - np.exp(-speeds / 12)) / speeds,
        )


def fit_vasicek(windows: list[np.ndarray], maturities: np.ndarray, warm: bool, univariate: bool) -> Fits:
    fits: Fits = []
    for window in windows:
        model = TwoFactorVasicek(window, maturities)
        model.ssm.filter_univariate = univariate
        params = model.fit(fits[-1][1] if warm and fits else None, maxiter=1000, disp=False, return_params=True)
        fits.append((model.loglike(params), params))
    return fits


def draw_paths(series: np.ndarray, draws: int) -> list[None]:
    model = UnobservedComponents(series, irregular=True, autoregressive=1)
    model.update([5.0, 0.04, 0.97])
    smoother = model.simulation_smoother(method="cfa")
    return [smoother.simulate() for _ in range(draws)]


def spin(_: None, steps: int) -> list[int]:
    """Plain work, to measure what the machine's cores give together."""
    return [sum(number * number for number in range(steps))]


def fit_multigarch(windows: list[np.ndarray], family: str) -> Fits:
    """It has no warm starts. Its parameters are put in scivol's order."""
    models = [multigarch.GARCH(o=int(family == "gjr-t"), dist="t").fit(window) for window in windows]
    return [
        (model.loglik_, np.array([model.omega, *model.alpha, *model.gamma, *model.beta, model.nu])) for model in models
    ]


def simulate_arch(windows: list[np.ndarray], params: np.ndarray, level: float) -> list[np.ndarray]:
    """Value at risk and shortfall up to ten days from 10,000 paths, at given parameters."""
    tails = []
    for window in windows:
        fixed = arch_model(window, mean="Zero", dist="t", rescale=False).fix(params)
        sums = fixed.forecast(horizon=10, method="simulation", simulations=10_000).simulations.values[-1].cumsum(-1)
        worst = np.partition(sums, count := round(level * len(sums)), 0)
        tails.append(np.array([worst[count], worst[:count].mean(0)]))
    return tails


def fit_arch_variant(windows: list[np.ndarray], family: str, warm: bool) -> Fits:
    """Each with its one-step forecast, where arch has one. A window of HAR holds realized variances."""
    makers = {
        "in-mean": lambda y: ARCHInMean(y, volatility=GARCH(), rescale=False),
        "figarch": lambda y: ConstantMean(y, volatility=FIGARCH(), rescale=False),
        "har": lambda y: HARX(y, lags=[1, 5, 22], rescale=False),
    }
    fits: Fits = []
    for window in windows:
        fit = makers[family](window).fit(disp="off", starting_values=fits[-1][1] if warm and fits else None)
        if family != "in-mean":
            fit.forecast()
        fits.append((fit.loglikelihood, fit.params.to_numpy()))
    return fits


def month_of_multigarch(tables: list[np.ndarray], method: str) -> list[np.ndarray]:
    """Each day's equal-weight 1% VaR after the first 1,000 rows. It has no update, so NumPy runs its filter on."""
    found = []
    for table in tables:
        fit = multigarch.DCC(mean="constant", method=method, n_jobs=1, low_memory=True).fit(table[:1000])
        mu, omega, alpha, beta = np.array([(g.mu, g.omega, g.alpha[0], g.beta[0]) for g in fit.garch_models]).T
        covariance, limits = fit.forecast(1)[0], []
        h = covariance.diagonal()
        q = covariance / np.sqrt(np.outer(h, h))
        for e in table[1000:] - mu:
            exposure, z = np.sqrt(h / q.diagonal()) / len(h), e / np.sqrt(h)
            limits.append(mu.mean() - 2.326348 * np.sqrt(exposure @ q @ exposure))
            h, q = omega + alpha * e**2 + beta * h, (1 - fit.a - fit.b) * fit.Q_bar + fit.a * np.outer(z, z) + fit.b * q
        found.append(np.array(limits))
    return found
