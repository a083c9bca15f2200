"""Users' tables: the one door through which every call's data come. Needs no PyTorch."""

from torchvol.data.admission import admit, admit_more
from torchvol.data.frames import Data, as_frame
from torchvol.data.needs import Admitted, Needs
from torchvol.data.prices import check_positive_prices, log_returns
from torchvol.data.timeline import as_dates, in_time, rows_of
from torchvol.data.wording import label
