"""Classifying a cell of text as a number, a date, a time of day, missing or other text."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

_SIGNS = ("", "-", "--", "---", "\u2013", "\u2014", "?", ".", "*")
_ABBREVIATIONS = ("na", "n/a", "n.a.", "n.a", "nd", "n/d", "n.d.", "k.a.", "nv", "err")
_WORDS = ("missing", "no data", "nodata", "invalid", "bad", "error")
_OF_PROGRAMS = ("nan", "-nan", "<na>", "null", "none", "nil", "\\n", "1.#qnan", "1.#ind")
_OF_SPREADSHEETS = ("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_TRANSLATED = ("#nv", "#wert!", "#zahl!", "#valeur!", "#n/d")
MISSING_WORDS = {*_SIGNS, *_ABBREVIATIONS, *_WORDS, *_OF_PROGRAMS, *_OF_SPREADSHEETS, *_TRANSLATED}

# pyarrow runs this too, so it keeps to the syntax that RE2 shares with Python.
NUMBER = (
    "\\(?[-+\u2212]?(\\d{1,3}([\\s'\u2019.,]\\d{3})+([.,]\\d*)?|\\d+([.,]\\d*)?|[.,]\\d+|inf(inity)?)"
    r"(e[-+]?\d+)?[-)]?"
)
# These patterns recognise a timestamp and find its parts. The module `timestamps` parses those.
_HOUR = r"(?P<hour>\d{1,2})"
_MINUTE = r"[:.h时時-]?(?P<minute>\d\d|(?<=:)\d(?=:))"
_SECOND = r"(?:[:.分]|(?<=-\d\d)-)?(?P<second>(?:\d\d|(?<=:)\d)(?:[.,]\d+|:\d{3,})?)"
"""Seconds. A fraction after a colon needs three digits, as fewer may count a film's frames."""
_HALF = r"(?P<half>[ap](?:\.\s?)?m\.?|[ap]$)"
_ZONE = r"(?P<zone>[a-z]{0,4}\s?(?:[+-]\d{1,2}(?::?\d\d)?)?)"
_ZONE_FOR_PEOPLE = r"(?:\s?[(\[][a-z][a-z/_ ]*[)\]]|(?<=\d{4}) [a-z]{3,4})"
CLOCK = rf"{_HOUR}(?:{_MINUTE}(?:{_SECOND})?)?[h时時分秒]?\s*{_HALF}?\s*{_ZONE}{_ZONE_FOR_PEOPLE}?"
_WORD = r"[^\d\s,;|./:_-]"
_GAP = r"(?:[\s,./_-]+(?:de\s)?)?"
_DATE = (
    rf"(?:{_WORD}{{2,10}}\.?,?\s+)??"  # a weekday
    r"(?:\d{1,4}(?:[./_年-]\s?|\s)\d{1,2}(?:[./_月-]\s?|\s)\d{1,4}|\d{4}:\d\d:\d\d(?= )|"
    r"[12]\d{3}[01]\d[0-3]\d"
    rf"|\d{{1,4}}(?:st|nd|rd|th)?{_GAP}{_WORD}{{3,10}}{_GAP}\d{{1,4}}"
    rf"|{_WORD}{{3,10}}{_GAP}\d{{1,2}}(?:st|nd|rd|th)?[\s,./_-]+\d{{2,4}})[.日]?"
)
_UNTIL = "(?:(?:\\s+(?:-|\u2013|to|bis)\\s+|/)[^,;|\\t]*\\d[^,;|\\t]*)?"
"""The end of an interval. It is ignored, as an interval is dated by its start."""
_NOT_AFTER_AN_HOUR = r"(?!(?<=\s\d\d):|(?<=\s\d):)"
"""A guard against reading the hour in "Jan 01 12:30" as the year 12."""
_BEFORE_A_CLOCK = rf"{_NOT_AFTER_AN_HOUR}(?:[t\s,:_-]+|,?\s(?:at|um|à)\s|日|(?<=\d{{8}})(?=\d\d:))"
TIMESTAMPS = (
    rf"(?P<date>{_DATE})(?:{_BEFORE_A_CLOCK}{CLOCK})?(?P<rest>){_UNTIL}",
    rf"(?P<date>(?:\D+\d{{1,2}}\s+)?){CLOCK},?\s+(?P<rest>{_DATE}|\d{{4}})",
)
"""Two patterns: the time of day follows the date, or it precedes the date or the year."""

_ROW_OF_NUMBERS = (
    r"\d+\s[\d\s.]*[\s.]\d+(\s*[+-]\d+)?|\d{8}\s\d{1,3}|[^:]*\d,[\d.]+|\d+\.\d+\s[^:]*"
)
"""Text that would pass for a timestamp but is none: "1 2 2020", or a date and a value."""
_NUMBER = re.compile(NUMBER)
PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_KIND_CELLS = 60
"""A column's kind is judged from about this many cells."""


def _timestamp_kind(text: str) -> str:
    match = re.fullmatch(TIMESTAMPS[0], text) or re.fullmatch(TIMESTAMPS[1], text)
    if not match or re.fullmatch(_ROW_OF_NUMBERS, text):
        return "text"
    digits = [len(part) for part in re.findall(r"\d+", f"{match['date']} {match['rest']}")]
    if 3 in digits or max(digits) == 1 or digits == [4]:  # it has no year, or nothing else
        return "text"
    return "timestamp" if match["hour"] else "date"


def _is_clock(text: str) -> bool:
    """Tell whether text is a time of day. Unlike a number, that has a colon, or AM or PM."""
    match = re.fullmatch(CLOCK, text)
    return bool(match and (":" in text or "m" in (match["half"] or "")))


@lru_cache(maxsize=2**14)  # the top rows are looked at many times
def kind(cell: str) -> str:
    """Classify a cell as "missing", "number", "timestamp", "date", "clock" or "text"."""
    text = cell.strip().lower()
    if text in MISSING_WORDS:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    return "clock" if _is_clock(text) else _timestamp_kind(text)


def commonest_kind(texts: Sequence[str]) -> str:
    filled = [text for text in texts if text]
    kinds = Counter(map(kind, filled[:: max(1, len(filled) // _KIND_CELLS)]))
    del kinds["missing"]
    if kinds["timestamp"]:  # some exports write midnight as a bare date
        kinds["timestamp"] += kinds.pop("date", 0)
    return kinds.most_common(1)[0][0] if kinds else "missing"
