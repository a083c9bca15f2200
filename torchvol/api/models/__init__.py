"""The models that a user holds. A line here exports a file's models, and their `register` gives them their names."""

from torchvol.api.models.aparch import APARCH
from torchvol.api.models.component import ComponentGARCH
from torchvol.api.models.egarch import EGARCH
from torchvol.api.models.figarch import FIGARCH
from torchvol.api.models.garch import ARCH, EWMA, GARCH, GJR, IGARCH, Constant
from torchvol.api.models.grs import CKLS, GRS
from torchvol.api.models.level_garch import LevelGARCH
from torchvol.api.models.portfolio import CCC, DCC
from torchvol.api.models.realized import HAR, RealizedGARCH
from torchvol.api.models.sv import SV, LevelSV
from torchvol.api.models.switching import MSGARCH, MarkovSwitching
from torchvol.api.models.volatility import VolatilityModel
from torchvol.models.curves.cir import CIR
from torchvol.models.curves.nelson_siegel import NelsonSiegel
from torchvol.models.curves.vasicek import Vasicek
