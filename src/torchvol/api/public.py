"""Everything that `torchvol` exports. No other name is promised to stay."""

from torchvol import datasets
from torchvol.api.backtest import backtest
from torchvol.api.backtest_result import Backtest
from torchvol.api.catalog import (
    APARCH,
    ARCH,
    CIR,
    CKLS,
    EGARCH,
    EWMA,
    GARCH,
    GJR,
    GRS,
    MSGARCH,
    SV,
    Constant,
    LevelGARCH,
    LevelSV,
    MarkovSwitching,
    Vasicek,
    VolatilityModel,
)
from torchvol.api.comparing import compare, likelihood_ratio
from torchvol.api.fit import Fit
from torchvol.api.loading import load
from torchvol.api.posterior import Posterior
from torchvol.api.state_space import StateSpace, affine_loadings
from torchvol.data.returns import log_returns
from torchvol.engine.scan import scan
from torchvol.errors import DataWarning, EagerFallbackWarning, EstimationWarning
from torchvol.evaluation.descriptive import describe
from torchvol.evaluation.realized import realized_variance
from torchvol.io.reading import read
from torchvol.models.parameters import Parameter
from torchvol.models.stochastic.prior import Prior
from torchvol.optim.minimize import minimize

__all__ = [
    "APARCH",
    "ARCH",
    "CIR",
    "CKLS",
    "EGARCH",
    "EWMA",
    "GARCH",
    "GJR",
    "GRS",
    "MSGARCH",
    "SV",
    "Backtest",
    "Constant",
    "DataWarning",
    "EagerFallbackWarning",
    "EstimationWarning",
    "Fit",
    "LevelGARCH",
    "LevelSV",
    "MarkovSwitching",
    "Parameter",
    "Posterior",
    "Prior",
    "StateSpace",
    "Vasicek",
    "VolatilityModel",
    "affine_loadings",
    "backtest",
    "compare",
    "datasets",
    "describe",
    "likelihood_ratio",
    "load",
    "log_returns",
    "minimize",
    "read",
    "realized_variance",
    "scan",
]
