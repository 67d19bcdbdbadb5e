"""Telling a unit in the name of a column."""

import re

_UNIT = re.compile(
    r"m/s(ec)?|m s-1|m/s\^?2|km/h|kph|mph|kn|kts?|knots?|[kmg]?w|[kmg]?wh|[km]?var?h?|%|°[cf]?|º"
    r"|deg(rees?)?|deg ?[cf]|grad|rad|rpm|u/min|1/min|hz|k?v|a|k|[hk]?pa|m?bar|k?nm?|[mck]?m|m?s"
    r"|sec|min|h|d|kg/m.|w/m.|pu|-|ts|rn|utc|text|date|datetime|unit?s?|[dmyhjts:./ -]{5,}|м/с|квт"
    r"|deg[._ ]?[tm]|deg(rees?)?[ _](true|north|[cf]|celsius)|celsius|kelvin|percent"
    r"|mm ?hg|in ?hg|torr|psi|atm|mb|gwh|[unpµμf]s|nmi|ft|yr|mo|dy|hr|mn|hhmm"
    r"|minutes|hours|days|[kmg]?w[ ·*.-]h|[kmg]j"
    r"|(kilo|mega|milli|hecto)?(met(er|re)|watt|volt|amp(ere)?|pascal|bar|second|gram|mile)s?"
    r"((/| per )(s(ec(ond)?)?|h(r|our)?))?|[kmuµμ]?[a-z]{1,3}/[a-z]{1,3}\^?[23²³]?"
)


def bare_unit(cell: str) -> str:
    return cell.strip().strip("()[]").strip()


def is_unit(cell: str) -> bool:
    text = cell.strip().lower()
    return bool(_UNIT.fullmatch(bare_unit(text)) or re.fullmatch(r"\[.*\]|\(.*\)", text))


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


def bare_name(name: str) -> str:
    """Without its unit and its case, as names are compared."""
    return split_unit(name)[0].casefold()
