"""What a single cell of text looks like: a number, a date, a time of day, a unit or nothing."""

import re

MISSING_WORDS = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "\u2013",
        "\u2014",
        "?",
        ".",
        "*",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "-nan",
        "<na>",
    }
    | {
        "null",
        "none",
        "nil",
        "missing",
        "no data",
        "nodata",
        "nd",
        "n/d",
        "n.d.",
        "k.a.",
        "nv",
        "\\n",
    }
    | {"invalid", "bad", "error", "err", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!"}
    | {"#num!", "#name?", "#null!", "#wert!", "#zahl!", "#valeur!", "#n/d", "1.#qnan", "1.#ind"}
)

# These are also run by pyarrow, so they keep to the syntax that RE2 shares with Python.
CLOCK = (
    r"(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>[a-z]{0,4}\s?(?:[+-]\d{1,2}(?::?\d\d)?)?)"
)
_PART = r"\d{1,4}|[^\d\s,./_-]{3,10}"
DATE = (
    rf"(?:[^\d\s,]{{2,10}},?\s+)??"  # a weekday
    rf"(?P<a>{_PART})[\s,./_-]+(?P<b>{_PART})[\s,./_-]+(?P<c>\d{{1,4}})\.?"
)
STAMP = rf"{DATE}(?:[t\s,_-]+{CLOCK})?"
COMPACT = r"(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)?"

_NUMBER = re.compile(
    r"\(?[-+\u2212]?(\d{1,3}([\s'\u2019.,]\d{3})+([.,]\d*)?|\d+([.,]\d*)?|[.,]\d+|inf(inity)?)"
    r"(e[-+]?\d+)?[-)]?"
)
_UNIT = re.compile(
    r"m/s(ec)?|m s-1|m/s\^?2|km/h|kph|mph|kn|kts?|knots?|[kmg]?w|[kmg]?wh|[km]?var?h?|%|°[cf]?|º"
    r"|deg(rees?)?|deg ?[cf]|grad|rad|rpm|u/min|1/min|hz|k?v|a|k|[hk]?pa|m?bar|k?nm?|[mck]?m|m?s"
    r"|sec|min|h|d|kg/m.|w/m.|pu|-|ts|rn|utc|text|date|datetime|unit?s?|[dmyhjts:./ -]{5,}|м/с|квт"
    r"|deg[._ ]?[tm]|deg(rees?)?[ _](true|north|[cf]|celsius)|celsius|kelvin|percent"
    r"|[unpµμf]s|nmi|ft|yr|mo|dy|hr|mn|hhmm"
    r"|(kilo|mega|milli|hecto)?(met(er|re)|watt|volt|amp(ere)?|pascal|bar|second|gram|mile)s?"
    r"((/| per )(s(ec(ond)?)?|h(r|our)?))?|[kmuµμ]?[a-z]{1,3}/[a-z]{1,3}\^?[23²³]?"
)
_STATISTIC = re.compile(r"avg|average|mean|smp|std|stdev|sd|min|max|tot|sum|wvc|count")


def _is_date(found: re.Match[str]) -> bool:
    first, second, third = found["a"], found["b"], found["c"]
    if first.isdigit() and second.isdigit():  # one separator throughout, unlike "1,5 2"
        marks = set(found.string[found.end("a") : found.start("c")]) - set("0123456789")
        short = len(second) <= 2 and 2 <= max(len(first), len(third)) != 3
        return (
            short
            and "," not in marks
            and len(marks - {" "}) <= 1
            and (marks != {" "} or bool(found["hour"]))
        )
    return first.isdigit() or second.isdigit()


def kind(cell: str) -> str:
    """One of "missing", "number", "stamp", "date", "clock" and "text"."""
    text = cell.strip().lower()
    if text in MISSING_WORDS:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    if ":" in text and re.fullmatch(CLOCK, text):
        return "clock"
    if re.match(COMPACT, text):
        return "stamp"
    if (found := re.fullmatch(STAMP, text)) and _is_date(found):
        return "stamp" if found["hour"] else "date"
    return "text"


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
        r"(.+?)[\s_,]+(m/s|km/h|kmh|mph|knots|[km]?w|deg|rad)", header, re.IGNORECASE
    )
    return (found[1], found[2]) if found else (header, "")
