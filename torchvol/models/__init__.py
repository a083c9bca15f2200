"""A folder for each family. A line here exports a name as `tv.Name`."""

from torchvol.models.curves.cir import CIR
from torchvol.models.curves.fit import YieldFit
from torchvol.models.curves.nelson_siegel import NelsonSiegel
from torchvol.models.curves.state_space import StateSpace, affine_loadings
from torchvol.models.curves.vasicek import Vasicek
from torchvol.models.dcc.dcc import CCC, DCC
from torchvol.models.dcc.fit import PortfolioFit
from torchvol.models.garch.aparch import APARCH
from torchvol.models.garch.base import VolatilityModel
from torchvol.models.garch.beta_t import BetaTEGARCH
from torchvol.models.garch.component import ComponentGARCH
from torchvol.models.garch.constant import Constant
from torchvol.models.garch.egarch import EGARCH
from torchvol.models.garch.figarch import FIGARCH
from torchvol.models.garch.garch import ARCH, GARCH, GJR
from torchvol.models.garch.integrated import EWMA, IGARCH
from torchvol.models.panel.fit import PanelFit
from torchvol.models.panel.pooled import Pooled
from torchvol.models.panel.volatility import PanelVolatility
from torchvol.models.rates.grs import CKLS, GRS
from torchvol.models.rates.level_garch import LevelGARCH
from torchvol.models.realized.garch import RealizedGARCH
from torchvol.models.realized.har import HAR
from torchvol.models.regimes.fit import RegimeFit
from torchvol.models.regimes.markov import MarkovSwitching
from torchvol.models.regimes.msgarch import MSGARCH
from torchvol.models.stochastic.posterior import Posterior
from torchvol.models.stochastic.prior import Prior
from torchvol.models.stochastic.sv import SV, LevelSV
