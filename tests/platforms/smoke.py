"""A small run of each kind of job, for `scripts/test-platforms`.

`smoke.py OUT.json` records the results, and `smoke.py --compare A.json B.json` fails unless two records agree.
"""

import contextlib
import io
import json
import platform
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchvol as tv

# Relative. The search stops within about this much of an optimum, wherever rounding leads it.
TOLERANCE = 1e-5
DAYS = 700


def made_up_returns():
    """Three GARCH-t series whose level shifts. They are rounded, so that every platform has the very same data."""
    variance, rows = np.ones(3), []
    for day, shocks in enumerate(np.random.default_rng(1).standard_t(6, (DAYS, 3)) / 1.5**0.5):
        rows.append(np.sqrt(variance) * shocks)
        variance = (0.03 if day // 175 % 2 else 0.2) + 0.1 * rows[-1] ** 2 + 0.83 * variance
    return pd.DataFrame(np.round(rows, 6), pd.bdate_range("2020-01-01", periods=DAYS), list("ABC"))


def numbers(table):
    return pd.DataFrame(table).select_dtypes("number").to_numpy(float).ravel().tolist()


def of_fit(fit):
    return {"params": numbers(fit.params), "loglik": numbers(fit.loglik), "status": fit.status.tolist()}


def garch(returns):
    fit = tv.GARCH(dist="t").fit(returns)
    return of_fit(fit) | {"errors": numbers(fit.std_errors()), "risk": numbers(fit.forecast(5, [0.01], paths=2000))}


def regimes(returns):
    return of_fit(tv.MSGARCH(dist="t", regularize=True).fit(returns["A"]))


def sampler(returns):
    posterior = tv.SV().sample(returns["A"], draws=20, burn=20, thin=1, chains=2, seed=1)
    return {"params": numbers(posterior.params), "variance": numbers(posterior.smoothed_variance)}


def command(returns, *arguments):
    """It runs on a file of prices for each series, which a wildcard names, and writes into the folder `out`."""
    from torchvol.cli import main

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for name, series in returns.items():
            (100 * np.exp(series.cumsum() / 100)).round(6).rename("Close").to_csv(f"prices-{name}.csv")
        Path("book.csv").write_text("asset,value\nprices-A,500000\nprices-B,-200000\n", "utf-8")
        assert main([arguments[0], "prices-*.csv", *arguments[1:]]) == 0
        assert Path("out/report.html").stat().st_size > 10_000
        return tv.load("out")


def backtest(returns):
    schedule = ["--window", "500", "--refit-every", "10", "--level", "0.01"]
    result = command(returns, "backtest", "-m", "garch-t", *schedule, "--out", "out")
    return {"forecasts": numbers(result.forecasts), "status": result.fits["status"].tolist()}


def risk(returns):
    result = command(returns, "risk", "--positions", "book.csv", "--horizon", "2", "--paths", "4000", "--state", "out")
    return {"figures": numbers(result.table[["var", "es"]]), "contributions": numbers(result.contributions)}


def record(path):
    import torch

    # The eager loop would give the same numbers, and hide that no kernel ran.
    warnings.simplefilter("error", tv.EagerFallbackWarning)
    warnings.simplefilter("ignore", tv.EstimationWarning)
    torch.set_num_threads(2)
    print(f"{platform.system()} on {platform.machine()}, PyTorch {torch.__version__}", flush=True)
    returns, found = made_up_returns(), {}
    for job in (garch, regimes, sampler, backtest, risk):
        found |= {f"{job.__name__} {name}": values for name, values in job(returns).items()}
    path.write_text(json.dumps(found), "utf-8")


def difference(native, other):
    """The largest relative one. It is infinite unless the shapes, the words and the places of NaN are the same."""
    native, other = np.array(native), np.array(other)
    if native.shape != other.shape or native.dtype.kind == "U":
        return 0.0 if np.array_equal(native, other) else np.inf
    if (np.isnan(native) != np.isnan(other)).any() or np.isnan(native).all():
        return np.inf
    return np.nanmax(np.abs(native - other) / np.maximum(np.abs(native), 1e-3))


def compare(*paths):
    native, other = (json.loads(Path(path).read_text("utf-8")) for path in paths)
    differences = {name: difference(values, other.get(name, [])) for name, values in native.items()}
    for name, size in differences.items():
        print(f"  {name:22} {size:.0e}{'' if size <= TOLERANCE else '  DIFFERS'}")
    return max(differences.values()) <= TOLERANCE


if __name__ == "__main__":
    if sys.argv[1] == "--compare":
        sys.exit(0 if compare(*sys.argv[2:]) else 1)
    record(Path(sys.argv[1]))
