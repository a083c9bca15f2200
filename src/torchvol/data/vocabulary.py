"""The words that vendors use in headers and for missing values."""

import re
import unicodedata


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


MISSING = frozenset(
    {"", "#n/a n/a", "not available", "no data", "k.a."}
    | _words(". .. ... - -- --- – — − ? na n/a n.a. n.a nan null none nil nd n.d. nc <na> nat missing #n/a #na \\n")
)
DATE = _words(
    "date dates datetime time timestamp day month period timeperiod observationdate tradedate tradingday asof "
    "asofdate caldt datadate year quarter datum zeit fecha data 日付 基準日 年月日 日時"
)
ROW_NUMBER = _words("obs observation index idx row rownames unnamed0 no") | {""}
KEY = _words(
    "ticker symbol tic code permno isin ric secid id name stock asset security series instrument variable "
    "maturity tenor 銘柄 コード"
)

ADJUSTED_CLOSE = _words("adjclose adjustedclose closeadj adjusted adjprice adjustedprice 調整後終値")
CLOSE = _words("close closelast closeprice closingprice schluss schlusskurs cloture cierre 終値")
PRICE = _words("price last lastprice pxlast prc settle nav kurs zuletzt dernier ultimo")
OTHER_FIELDS = _words(
    "open high low volume vol bid ask change dividends stocksplits capitalgains openint turnover "
    "adjopen adjhigh adjlow "
    "adjvolume eroffnung erster hoch tief volumen 始値 高値 安値 出来高"
)
FIELDS = ADJUSTED_CLOSE | CLOSE | PRICE | OTHER_FIELDS
# A column with such a name does not say which series it is.
GENERIC = FIELDS | _words("value values return returns ret rate obsvalue 0")


def word(label: object) -> str:
    """A label in lower case, without accents, spaces or punctuation."""
    plain = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(label))))
    return re.sub(r"[\W_]+", "", plain.casefold())
