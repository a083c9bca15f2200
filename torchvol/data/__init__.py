"""Users' tables: the one door through which every call's data come. Needs no PyTorch."""

from torchvol.data.admission import admit
from torchvol.data.appending import admit_more
from torchvol.data.frames import Data, as_frame
from torchvol.data.needs import Admitted, Needs
from torchvol.data.returns import check_positive_prices, log_returns
from torchvol.data.timeline import as_dates, in_time, rows_of
from torchvol.data.wording import label
