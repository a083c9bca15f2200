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
    "asofdate caldt datadate year quarter datum zeit fecha data 日付 基準日 年月日 日時 "
    "日期 时间 時間 交易日期 날짜 일자 дата dlycaldt mthcaldt"
)
TIME_OF_DAY = _words("time hour hhmmss hhmm uhrzeit zeit czas hora heure 時刻 時間 时间 시간 время")
# The parts of a date that has a column for each.
YEAR = _words("year yr yyyy jahr annee ano anno 年 год")
MONTH = _words("month mon mo mm monat mois mes mese 月 месяц")
DAY = _words("day dd tag jour dia giorno 日 день")
QUARTER = _words("quarter qtr quartal trimestre")
ROW_NUMBER = _words("obs observation index idx row rownames unnamed0 no") | {""}
KEY = _words(
    "ticker symbol tic code permno isin ric secid id name stock asset security series instrument variable "
    "maturity tenor 銘柄 コード permco stkcd gvkey cusip tscode 代码 股票代码 证券代码 종목코드"
)

ADJUSTED_CLOSE = _words("adjclose adjustedclose closeadj adjusted adjprice adjustedprice 調整後終値 수정종가")
CLOSE = _words(
    "close closelast closeprice closingprice schluss schlusskurs cloture cierre 終値 "
    "zamkniecie chiusura fechamento 收盘 收盘价 收盤 收盤價 종가"
)
PRICE = _words("price last lastprice pxlast prc dlyprc mthprc prccd prccm settle nav kurs zuletzt dernier ultimo")
RETURN = _words("ret return returns dlyret mthret")
# CRSP writes a midpoint of bid and ask as a negative price.
SIGNED_PRICE = _words("prc altprc bidlo askhi")
OTHER_FIELDS = _words(
    "open high low volume vol bid ask change dividends stocksplits capitalgains openint turnover "
    "adjopen adjhigh adjlow "
    "adjvolume eroffnung erster hoch tief volumen 始値 高値 安値 出来高 "
    "pxopen pxhigh pxlow pxvolume pxbid pxask retx shrout bidlo askhi openprc cfacpr cfacshr "
    "marketcap mktcap marketcaps totalvolume totalvolumes quotevolume basevolume vwap"
)
# The four prices of a day, all adjusted alike or none.
QUOTE_FIELDS = {
    "open": _words("open openprice pxopen openprc dlyopen eroffnung erster ouverture otwarcie 始値 开盘 开盘价 시가"),
    "high": _words("high highprice pxhigh askhi dlyhigh hoch plushaut maximo najwyzszy 高値 最高 最高价 고가"),
    "low": _words("low lowprice pxlow bidlo dlylow tief plusbas minimo najnizszy 安値 最低 最低价 저가"),
    "close": CLOSE | PRICE,
}
FIELDS = ADJUSTED_CLOSE | CLOSE | PRICE | OTHER_FIELDS | {"ret"}
HEADINGS = DATE | KEY | FIELDS
# A column with such a name does not say which series it is.
GENERIC = FIELDS | _words("value values rate obsvalue 0") | RETURN


def word(label: object) -> str:
    """A label in lower case, without accents, spaces or punctuation."""
    plain = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(label))))
    return re.sub(r"[\W_]+", "", plain.casefold())


def is_time_heading(label: object) -> bool:
    text = word(label)
    return (
        text in DATE
        or text in ("t", "ts", "ym", "yyyymm")
        or bool(re.search("(date|time|stamp)(ms|utc)?$|^(unix|epoch|timestamp)", text))
    )
