"""The values that options may take, for type checkers and for the checks at run time."""

from typing import Literal

Backend = Literal["auto", "compiled", "eager"]
Dist = Literal["normal", "t", "skewt", "ged"]
Mean = Literal["constant", "zero"]
Startup = Literal["sample", "backcast", "unconditional"]
InMean = Literal["vol", "var", "log"]
Shocks = Literal["model", "empirical"]
Simulated = Literal["returns", "variance", "realized", "regime"]
Errors = Literal["robust", "hessian", "opg"]
DataKind = Literal["prices", "returns", "rates", "yields"]


Example = Literal["stocks", "rates", "yields"]
