"""The order in which a reader should meet the cautions of a page."""

from collections.abc import Iterable

GRAVITY = (
    # The numbers may be of something else altogether.
    ("right columns", "taken as a power", "wrong columns", "mmHg", "fits a farm", "called an age"),
    # An answer is missing, or is off.
    (
        "were left out:",
        "Not analysed",
        "different seasons",
        "frozen sensor",
        "misplaces",
        "is unlike",
        "outage",
    ),
    # Some rows may be wrong.
    ("may be stuck", "a code", "far from its other values", "clock"),
    # An interval is too narrow, or the answer holds for less than it seems to.
    ("too narrow", "No long-term correction", "is stopped in"),
)
"""Phrases of fastkm's own messages. One that has none of them comes last."""


def _rank(caution: str) -> int:
    ranks = (k for k, phrases in enumerate(GRAVITY) if any(own in caution for own in phrases))
    return next(ranks, len(GRAVITY))


def gravest_first(cautions: Iterable[str]) -> list[str]:
    return sorted(dict.fromkeys(cautions), key=_rank)
