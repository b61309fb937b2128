"""What vendors call things, and how exchanges work. To read a new layout, add to these tables."""

import re
from typing import NamedTuple

# The headers of each field, in lower case and without spaces or punctuation. Earlier ones win.
HEADERS = {
    field: names.split()
    for field, names in {
        "symbol": "contractsymbol optionsymbol contractname occsymbol contractid instrumentname "
        "optionroot fininstrmnm detailsticker symbol contract option",
        "underlying": "underlyingsymbol underlyingticker underlyingassetticker ticker tckrsymb "
        "actsymbol underlying symbol",
        "root": "root",
        "security": "secid",
        "right": "right cpflag optiontype callput putcall cp optntp optiontyp contracttype type",
        "strike": "strike strikeprice exerciseprice strkpric strikepr k",
        "expiry": "expiry expiration expirationdate expirydate expiredate expdate exdate xprydt "
        "expirydt expirdate maturity maturitydate exp",
        "days": "days dte daystoexpiry daystoexpiration",
        "bid": "bid bestbid bidprice bestbidprice lastquotebid",
        "ask": "ask bestoffer offer askprice bestask bestaskprice lastquoteask",
        "price": "price mid midprice midpoint mark markprice premium quote settlementprice settle "
        "sttlmpric settlepr",
        "spot": "spot stockprice underlyingprice underlyinglast spotprice activeunderlyingprice "
        "underlyingclose undrlygpric underlyingvalue underlyingassetprice regularmarketprice "
        "currentprice indexprice",
        "spot_bid": "underlyingbid",
        "spot_ask": "underlyingask",
        "forward": "forward forwardprice",
        "date": "quotereadtime quotedatetime quoteunixtime date quotedate asof asofdate datadate "
        "traddt tradedate timestamp creationtimestamp quotetimeinlong regularmarkettime",
        "exercise": "exercise exercisestyle style",
        "am_settled": "amsetflag amsettled settlementtype",
        "rate": "rate",
        "div_yield": "divyield",
    }.items()
}

# The fields of which calls and puts side by side have one each, and the words that tell them apart.
SIDED = ("symbol", "right", "bid", "ask", "price")
SIDE_WORDS = {"call": ("calls", "call", "ce", "c"), "put": ("puts", "put", "pe", "p")}

NOT_QUOTED = {"-", "--", "n/a", "na", "nan", "null", "none", "<empty>"}
AM_WORDS = {"1": True, "true": True, "a": True, "am": True}
AM_WORDS |= {"0": False, "false": False, "p": False, "pm": False}

# Rows of futures and shares, by their right or by their symbol.
NOT_OPTIONS = re.compile(
    r"xx|fut(ures?)?|st(oc)?k|.*\dfut|.*[a-z]{3}fut|\w+-(perpetual|\d+[a-z]{3}\d\d)"
)


class Venue(NamedTuple):
    expiry_time: str
    calendar: str = "XNYS"
    exercise: str = "american"
    always_open: bool = False
    forward_header: str | None = None  # one of the spot's, under which it gives the forward
    coin_roots: tuple[str, ...] = ()  # whose options may be quoted in the underlying itself


VENUES = {
    "US": Venue("16:00 America/New_York"),
    "NSE": Venue("15:30 Asia/Kolkata", "XNSE", "european"),
    "Deribit": Venue("08:00 UTC", "XNYS", "european", True, "underlyingprice", ("BTC", "ETH")),
}
VENUE_OF_RIGHT = {"CE": "NSE", "PE": "NSE"}
VENUE_OF_HEADER = {"chnginoi": "NSE"}


class SymbolForm(NamedTuple):
    pattern: str  # with the groups root, expiry, right and strike
    date: str = "%y%m%d"
    per_strike: int | None = 1  # None if vendors differ, so that the quotes must show it
    venue: str = "US"


_DATE, _RIGHT, _STRIKE = r"(?P<expiry>\d{6})", "(?P<right>[CP])", r"(?P<strike>\d+(\.\d+)?)"
SYMBOLS = (
    # OCC. The root may be padded or hold digits, so only the last 15 characters are certain.
    SymbolForm(rf"(O:)?(?P<root>.*?)\s*{_DATE}{_RIGHT}(?P<strike>\d{{8}})(-\w+)?", per_strike=1000),
    # TD Ameritrade
    SymbolForm(rf"(?P<root>[A-Z]+\d?)_{_DATE}{_RIGHT}{_STRIKE}", "%m%d%y"),
    # OptionMetrics, thinkorswim and Fidelity
    SymbolForm(rf"[.-]?(?P<root>[A-Z.]+\d?) *{_DATE}{_RIGHT}{_STRIKE}", per_strike=None),
    # Schwab's positions, and the descriptions of Interactive Brokers
    SymbolForm(
        rf"(?P<root>[A-Z./]+\d?) (?P<expiry>\d\d/\d\d/\d{{4}}) {_STRIKE} {_RIGHT}", "%m/%d/%Y"
    ),
    SymbolForm(
        rf"(?P<root>[A-Z.]+\d?) (?P<expiry>\d\d[A-Z]{{3}}\d\d) {_STRIKE} {_RIGHT}", "%d%b%y"
    ),
    # Barchart
    SymbolForm(rf"(?P<root>\S+)\|(?P<expiry>\d{{8}})\|{_STRIKE}W?{_RIGHT}", "%Y%m%d"),
    # Deribit and Bybit; Binance and OKX
    SymbolForm(
        rf"(?P<root>\w+)-(?P<expiry>\d\d?[A-Z]{{3}}\d\d)-{_STRIKE}-{_RIGHT}", "%d%b%y", 1, "Deribit"
    ),
    SymbolForm(rf"(?P<root>\w+)(-USD)?-{_DATE}-{_STRIKE}-{_RIGHT}", venue="Deribit"),
)

# US index options, which are European, with the index of each root. OEX is American.
INDEX_OF_ROOT = {
    root: roots.split()[0]
    for roots in (
        *("SPX SPXW SPXQ SPXPM", "NDX NDXP", "RUT RUTW", "DJX DJXW", "VIX VIXW"),
        *("XSP", "XND", "NQX", "MRUT", "RUI", "XEO", "MXEA", "MXEF"),
    )
    for root in roots.split()
}

# These settle on the opening prices: the first always, and the second at their monthly expiries.
AM_ROOTS, AM_MONTHLY_ROOTS = ("VIX", "VIXW"), ("SPX", "NDX", "RUT", "RUI", "DJX")
