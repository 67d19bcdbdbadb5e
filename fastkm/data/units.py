"""The table of physical units, and the parsing of a unit from a column's name."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    symbol: str
    quantity: str
    size: float
    """The size in the SI unit of its quantity, or for an angle in turns."""


_HOUR = 3600.0
_YEAR = 365.25 * 24 * _HOUR
_TABLE = {
    "time": {
        "fs": (1e-15, "femtosecond"),
        "ps": (1e-12, "picosecond"),
        "ns": (1e-9, "nanosecond"),
        "µs": (1e-6, "us usec microsecond"),
        "ms": (1e-3, "msec millis millisecond"),
        "s": (1.0, "sec second sek"),
        "min": (60.0, "minute mn"),
        "h": (_HOUR, "hr hrs hour"),
        "d": (24 * _HOUR, "dy day"),
        "month": (_YEAR / 12, "mo"),
        "yr": (_YEAR, "yrs year"),
    },
    "speed": {
        "m/s": (1.0, "ms-1 m/sec mps m_s м/с meter/second metre/second"),
        "cm/s": (0.01, "cms-1"),
        "km/h": (1 / 3.6, "kmh kph kmh-1 km/hr kilometer/hour kilometre/hour"),
        "ft/s": (0.3048, "fts-1"),
        "mph": (0.44704, "mile/hour"),
        "kn": (1852 / _HOUR, "kt kts knot"),
    },
    "power": {
        "mW": (1e-3, "milliwatt"),
        "W": (1.0, "watt"),
        "kW": (1e3, "kilowatt квт"),
        "MW": (1e6, "megawatt мвт"),
        "GW": (1e9, "gigawatt"),
    },
    "energy": {
        "mWh": (1e-3 * _HOUR, ""),
        "Wh": (_HOUR, "watthour"),
        "kWh": (1e3 * _HOUR, "kw-h kilowatthour"),
        "MWh": (1e6 * _HOUR, "mw-h megawatthour"),
        "GWh": (1e9 * _HOUR, "gw-h"),
        "mJ": (1e-3, ""),
        "J": (1.0, "joule"),
        "kJ": (1e3, ""),
        "MJ": (1e6, ""),
        "GJ": (1e9, ""),
    },
    "angle": {
        "°": (1 / 360, "deg degree grad degt degm degreetrue degreenorth"),
        "rad": (1 / (2 * math.pi), "radian"),
    },
    "temperature": {
        "K": (1.0, "kelvin degk"),
        "°C": (1.0, "degc degreec celsius degreecelsius"),
        "°F": (5 / 9, "degf degreef fahrenheit degreefahrenheit"),
    },
    "pressure": {
        "Pa": (1.0, "pascal"),
        "hPa": (100.0, "mb mbar millibar hectopascal"),
        "kPa": (1e3, "kilopascal"),
        "bar": (1e5, ""),
        "mmHg": (133.322, "torr"),
        "inHg": (3386.39, ""),
        "psi": (6894.76, ""),
        "atm": (101325.0, ""),
    },
}
"""Each unit's symbol, size and other spellings (as `_spelt` writes them), by quantity."""
_OTHER_UNITS = re.compile(
    r"m/s\^?2|[km]?var?h?|%|percent|rpm|[u1]/min|hz|k?v|a|k?nm?|[mckuμ]?m|nmi|ft|kg/m.|w/m.|pu|-"
    r"|(kilo|milli)?(met(er|re)|volt|amp(ere)?|gram|mile)s?|[kmuμ]?[a-z]{1,3}/[a-z]{1,3}\^?[23]?"
    r"|ts|rn|utc|text|date|datetime|unit?s?|hhmm|[dmyhjts:./ -]{5,}"
)
"""Other text that stands for a unit in headers. It is never converted, so it needs no size."""
_PLURAL = re.compile(r"(?<=[a-z]{3})s(?=[/_ ]|$)")


def _spelt(text: str) -> str:
    """Write a unit without the case, plurals, spaces and signs in which its spellings differ."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    plain = _PLURAL.sub("", plain.replace("\u2212", "-").replace(" per ", "/"))
    return re.sub(r"[\s.·*^{}]|(?<=[a-z]{3})_", "", plain)


_BY_SYMBOL = {
    symbol: Unit(symbol, quantity, size)
    for quantity, units in _TABLE.items()
    for symbol, (size, _) in units.items()
}
# Mega follows milli in the table, so "mw" and "MWH" are mega, as people who type them mean.
_BY_SPELLING = {
    _spelt(spelling): _BY_SYMBOL[symbol]
    for units in _TABLE.values()
    for symbol, (_, others) in units.items()
    for spelling in (symbol, *others.split())
}


@lru_cache(maxsize=2**10)
def unit_of(text: str, quantity: str | None = None) -> Unit | None:
    """Look a unit up. The answer is None if it is not known, or is of another quantity."""
    unit = _BY_SYMBOL.get(text.replace(" ", "")) or _BY_SPELLING.get(_spelt(text))
    return unit if unit and quantity in (None, unit.quantity) else None


def symbol_of(quantity: str, size: float) -> str:
    """Name the unit of that size."""
    units = _TABLE[quantity].items()
    return next(symbol for symbol, (unit_size, _) in units if math.isclose(unit_size, size))


def same_unit(one: str, other: str) -> bool:
    """Tell whether two spellings are one unit. An empty spelling matches any unit."""
    return not (one and other) or (unit_of(one) or _spelt(one)) == (unit_of(other) or _spelt(other))


def _is_known(text: str) -> bool:
    plain = unicodedata.normalize("NFKC", text).lower()
    return bool(unit_of(text) or _OTHER_UNITS.fullmatch(plain))


def bare_unit(cell: str) -> str:
    return cell.strip().strip("()[]").strip()


def is_unit(cell: str) -> bool:
    if re.fullmatch(r"(?i)year|month|day|hour|minute|second", cell.strip()):
        return False  # these name the parts of a date
    return _is_known(bare_unit(cell)) or bool(re.fullmatch(r"\[.*\]|\(.*\)", cell.strip()))


def split_brackets(header: str) -> tuple[str, str]:
    """Split a header into its name and whatever follows in brackets, also full-width ones."""
    match = re.fullmatch(r"(.*?)\s*[(\[\uff08\uff3b]([^()\[\]]+)[)\]\uff09\uff3d]", header)
    return (match[1], match[2].strip()) if match else (header, "")


@lru_cache(maxsize=2**14)
def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as "Power (kW)", "power_kw" or "MWh" into its name and its unit."""
    name, text = split_brackets(header)
    if text:
        return (name, text) if _is_known(text) else (header, "")
    # Without brackets, a letter or two is as likely to be a word: "min" of a speed is no time.
    match = re.fullmatch(r"(.+?)[\s_,]+([^\s_,]+)", header)
    name, text = match.groups() if match else ("", header)
    unit = unit_of(text)
    is_unit_alone = not name and len(text) > 1 and unit and unit.quantity in ("power", "energy")
    is_suffix = name and unit and unit.quantity in ("speed", "power", "energy", "angle")
    return (name or header, text) if is_unit_alone or is_suffix else (header, "")


def bare_name(name: str) -> str:
    """Give a name without its unit and its case, as names are compared."""
    return split_unit(name)[0].casefold()
