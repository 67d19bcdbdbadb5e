"""What a single cell of text looks like: a number, a date, a time of day, a unit or nothing."""

import re

_MISSING = (
    "-;--;---;\u2013;\u2014;?;.;*;;na;n/a;n.a.;n.a;nan;-nan;<na>;null;none;nil;missing;no data;"
    "nodata;nd;n/d;n.d.;k.a.;nv;\\n;invalid;bad;error;err;#n/a;#na;#nv;#div/0!;#value!;#ref!;#num!;"
    "#name?;#null!;#wert!;#zahl!;#valeur!;#n/d;1.#qnan;1.#ind"
)
MISSING_WORDS = frozenset(_MISSING.split(";"))

# pyarrow runs this too, so it keeps to the syntax that RE2 shares with Python.
NUMBER = (
    "\\(?[-+\u2212]?(\\d{1,3}([\\s'\u2019.,]\\d{3})+([.,]\\d*)?|\\d+([.,]\\d*)?|[.,]\\d+|inf(inity)?)"
    r"(e[-+]?\d+)?[-)]?"
)
CLOCK = (
    r"(?P<hour>\d{1,2})(?:[:.h时時]?(?P<minute>\d\d)(?:[:.分]?(?P<second>\d\d(?:[.,:]\d+)?))?)?"
    r"[h时時分秒]?\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>[a-z]{0,4}\s?(?:[+-]\d{1,2}(?::?\d\d)?)?)"
)
_WORD = r"[^\d\s,;|./:_-]"
_GAP = r"(?:[\s,./_-]+(?:de\s)?)?"
_DATE = (
    rf"(?:{_WORD}{{2,10}}\.?,?\s+)??"  # a weekday
    r"(?:\d{1,4}(?:[./_年-]\s?|\s)\d{1,2}(?:[./_月-]\s?|\s)\d{1,4}|[12]\d{3}[01]\d[0-3]\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?{_GAP}{_WORD}{{3,10}}{_GAP}\d{{1,4}}"
    rf"|{_WORD}{{3,10}}{_GAP}\d{{1,2}}(?:st|nd|rd|th)?[\s,./_-]+\d{{2,4}})[.日]?"
)
_UNTIL = "(?:(?:\\s+(?:-|\u2013|to|bis)\\s+|/)[^,;|\\t]*\\d[^,;|\\t]*)?"
"""The end of an interval, which counts by its start."""
STAMPS = (
    rf"(?P<date>{_DATE})(?:(?:[t\s,:_-]+|,?\s(?:at|um|à)\s|日){CLOCK})?(?P<rest>){_UNTIL}",
    rf"(?P<date>(?:\D+\d{{1,2}}\s+)?){CLOCK},?\s+(?P<rest>{_DATE}|\d{{4}})",
)
"""The time of day stands after the date; or else before it, or before its year."""

_ROW_OF_NUMBERS = (
    r"\d+\s[\d\s.]*[\s.]\d+(\s*[+-]\d+)?|\d{8}\s\d{1,3}|[^:]*\d,[\d.]+|\d+\.\d+\s[^:]*"
)
"""Such as "1 2 2020", or a date and a value. They would pass for stamps."""
_NUMBER = re.compile(NUMBER)
_UNIT = re.compile(
    r"m/s(ec)?|m s-1|m/s\^?2|km/h|kph|mph|kn|kts?|knots?|[kmg]?w|[kmg]?wh|[km]?var?h?|%|°[cf]?|º"
    r"|deg(rees?)?|deg ?[cf]|grad|rad|rpm|u/min|1/min|hz|k?v|a|k|[hk]?pa|m?bar|k?nm?|[mck]?m|m?s"
    r"|sec|min|h|d|kg/m.|w/m.|pu|-|ts|rn|utc|text|date|datetime|unit?s?|[dmyhjts:./ -]{5,}|м/с|квт"
    r"|deg[._ ]?[tm]|deg(rees?)?[ _](true|north|[cf]|celsius)|celsius|kelvin|percent"
    r"|mm ?hg|in ?hg|torr|psi|atm|mb|gwh|[unpµμf]s|nmi|ft|yr|mo|dy|hr|mn|hhmm"
    r"|(kilo|mega|milli|hecto)?(met(er|re)|watt|volt|amp(ere)?|pascal|bar|second|gram|mile)s?"
    r"((/| per )(s(ec(ond)?)?|h(r|our)?))?|[kmuµμ]?[a-z]{1,3}/[a-z]{1,3}\^?[23²³]?"
)
_STATISTIC = re.compile(r"avg|average|mean|smp|std|stdev|sd|min|max|tot|sum|wvc|count")


def _stamp_kind(text: str) -> str:
    found = re.fullmatch(STAMPS[0], text) or re.fullmatch(STAMPS[1], text)
    if not found or re.fullmatch(_ROW_OF_NUMBERS, text):
        return "text"
    digits = [len(part) for part in re.findall(r"\d+", f"{found['date']} {found['rest']}")]
    if 3 in digits or max(digits) == 1 or digits == [4]:  # it has no year, or nothing else
        return "text"
    return "stamp" if found["hour"] else "date"


def is_clock(text: str) -> bool:
    """Unlike a number, a time of day has a colon, or AM or PM."""
    found = re.fullmatch(CLOCK, text)
    return bool(found and (":" in text or found["half"]))


def kind(cell: str) -> str:
    """One of "missing", "number", "stamp", "date", "clock" and "text"."""
    text = cell.strip().lower()
    if text in MISSING_WORDS:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    return "clock" if is_clock(text) else _stamp_kind(text)


def bare_unit(cell: str) -> str:
    return cell.strip().strip("()[]").strip()


def is_unit(cell: str) -> bool:
    text = cell.strip().lower()
    return bool(_UNIT.fullmatch(bare_unit(text)) or re.fullmatch(r"\[.*\]|\(.*\)", text))


def is_statistic(cell: str) -> bool:
    return bool(_STATISTIC.fullmatch(cell.strip().lower()))


def split_unit(header: str) -> tuple[str, str]:
    """The name and the unit of a header such as "Power (kW)" or "power_kw"."""
    if found := re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]", header):
        return (
            (found[1], found[2].strip())
            if _UNIT.fullmatch(found[2].strip().lower())
            else (header, "")
        )
    found = re.fullmatch(
        r"(.+?)[\s_,]+(m/s|km/h|kmh|mph|knots|[km]?wh?|deg|rad)", header, re.IGNORECASE
    )
    return (found[1], found[2]) if found else (header, "")
