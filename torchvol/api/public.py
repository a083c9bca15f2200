"""Everything that `torchvol` exports. No other name is promised to stay, but those of `datasets` and `typing`."""

from torchvol import datasets
from torchvol.api.comparing import compare, likelihood_ratio
from torchvol.api.loading import load
from torchvol.api.paper_table import table
from torchvol.backtesting.call import backtest
from torchvol.backtesting.result import Backtest
from torchvol.base.fit import Fit
from torchvol.core import Parameter
from torchvol.data import log_returns
from torchvol.data.prices import range_variance
from torchvol.engine.scan import scan
from torchvol.errors import DataWarning, EagerFallbackWarning, EstimationWarning
from torchvol.evaluation.descriptive import describe
from torchvol.evaluation.realized import realized_variance
from torchvol.models import *  # noqa: F403
from torchvol.money.result import Risk
from torchvol.money.risk import risk
from torchvol.optim.minimize import minimize
from torchvol.reading.files import read
from torchvol.reading.positions import read_positions

# A star import also brings the names of the families' folders, which are private.
_NAMES = sorted(name for name, value in globals().items() if callable(value) or value is datasets)
