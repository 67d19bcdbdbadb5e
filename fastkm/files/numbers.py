"""Parsing columns of text as numbers, with decimal marks, grouped digits and missing values."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence, Set
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from _fastkm_kernels.protocol import Array
from fastkm.base.diagnostics import Severity
from fastkm.base.errors import AmbiguousError, InputError
from fastkm.data.account import Account, noting
from fastkm.files.cells import MISSING_WORDS, PLAIN_NUMBER
from fastkm.files.table import are_too_many, on_threads

_ENOUGH_EVIDENCE = 100
"""The number of cells with a decimal mark after which the search for it stops."""
_FIRST_ROWS = 5000
_SURE_RATIO = 20
"""A mark is sure with over this many times the other's cells."""
_SHOWN_CHARACTERS = 40
_PLAIN = f"^{PLAIN_NUMBER.pattern}$"


class _MarkEvidence(NamedTuple):
    """The cells in which "." or "," must be the decimal mark, counted, and one doubtful cell."""

    sure: Counter[str]
    doubtful: dict[str, str]


def spellings(code: float) -> set[float]:
    """Return a missing-value code, and the value that it becomes when stored as float32."""
    with np.errstate(over="ignore"):
        rounded = float(np.float32(code))
    # 99999.999 rounds to 100000, which is an ordinary value.
    rounds_up = math.isfinite(code) and abs(code) < math.ceil(abs(code)) == abs(rounded)
    return {code} if rounds_up else {code, rounded}


def trimmed(chunk: Any) -> Any:
    return pc.utf8_trim_whitespace(chunk) if pa.types.is_string(chunk.type) else chunk


def _count(mask: Any) -> int:
    return pc.sum(mask).as_py() or 0


def _marks(chunks: Sequence[Any]) -> _MarkEvidence:
    marks = _MarkEvidence(Counter(), {})
    # The first rows nearly always settle it, and patterns are slow.
    for chunk in (part for whole in chunks for part in (whole[:_FIRST_ROWS], whole[_FIRST_ROWS:])):
        for mark, other in (".,", ",.") if pa.types.is_string(chunk.type) else ():
            if marks.sure[mark] > _ENOUGH_EVIDENCE or mark.encode() not in bytes(
                chunk.buffers()[2]
            ):
                continue
            marked = chunk.filter(pc.match_substring(chunk, mark))
            grouped = pc.match_substring_regex(marked, rf"^\D?[1-9]\d{{0,2}}(\{mark}\d{{3}})+\D?$")
            last = pc.match_substring_regex(
                marked, rf"^\D?[\d\{other}\pZ'\x{{2019}}]*\{mark}\d+([eE].*|\D)?$"
            )
            marks.sure[mark] += _count(pc.and_not(last, grouped))
            if _count(grouped):
                marks.doubtful.setdefault(mark, marked.filter(grouped)[0].as_py())
    return marks


def _sure_mark(sure: Counter[str]) -> str | None:
    """Return the decimal mark that nearly all the evidence is for, if there is one."""
    return next((m for m, other in (".,", ",.") if sure[m] > _SURE_RATIO * sure[other]), None)


def decimal_marks(
    columns: Sequence[Sequence[Any]], names: Sequence[str], separator: str
) -> list[str]:
    """Decide the decimal mark of each column.

    The column's cells count first, and then those of the other columns. Failing both, the only mark
    that it has is taken, if that reading is safe.
    """
    evidence = [_marks(chunks) for chunks in columns]
    shared = _sure_mark(sum((marks.sure for marks in evidence), Counter()))
    chosen = []
    for name, chunks, marks in zip(names, columns, evidence, strict=True):
        mark = _sure_mark(marks.sure) or (None if marks.sure.total() else shared)
        if mark is None and not marks.sure.total() and len(marks.doubtful) <= 1:
            mark = next(iter(marks.doubtful), ".")
            # Whole numbers beside 1,234 suggest that it is a whole number too.
            if (
                marks.doubtful
                and (mark == "," or separator == ";")
                and any(_count(pc.match_substring_regex(chunk, r"^-?\d{2,3}$")) for chunk in chunks)
            ):
                mark = None
        if mark is None:
            example = f", such as {next(iter(marks.doubtful.values()))!r}" if marks.doubtful else ""
            raise AmbiguousError(
                f"In column {name!r} the decimal mark could be a point or a comma{example}. "
                "Say which with decimal (--decimal)."
            )
        chosen.append(mark)
    return chosen


def _tidied(text: str, mark: str) -> float | None:
    """Parse a number as people and spreadsheets write it, such as "(1,234.5)" or "12-"."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").lower()
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):
        text = "-" + (negative[1] or negative[2])
    group = rf"[ '\u2019{',' if mark == '.' else '.'}]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{mark}\d*)?", text):
        text = re.sub(group, "", text)
    text = text.replace(",", ".")
    return float(text) if re.match(rf"{_PLAIN}|[-+]?inf(inity)?$", text) else None


def _floats(array: Any) -> Array:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _convert(chunk: Any, mark: str, words: Set[str], odd: Counter[str]) -> Array:
    """Convert a chunk to floats, and count in `odd` each text that is not a number."""
    if not pa.types.is_string(chunk.type):
        return _floats(chunk)
    cells = pc.if_else(pc.equal(chunk, ""), None, chunk)
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            _floats(cells[:_FIRST_ROWS])  # each cell that fails is slow
            return _floats(cells)
    # Measurements repeat, so only the distinct cells are looked at.
    coded = cells.dictionary_encode()
    distinct = coded.dictionary
    plain = pc.match_substring_regex(distinct, _PLAIN.replace(".", mark))
    values = _floats(pc.replace_substring(pc.if_else(plain, distinct, None), ",", ".")).copy()
    rows = coded.indices.fill_null(len(distinct)).to_numpy()
    counts = np.bincount(rows)
    others = np.flatnonzero(np.isnan(values))
    for k, cell in zip(others, distinct.take(others).to_pylist(), strict=True):
        number = None if cell.lower() in words else _tidied(cell, mark)
        if number is None:
            odd[cell] += int(counts[k])
        else:
            values[k] = number
    return np.append(values, np.nan)[rows]


def to_numbers(
    chunks: Sequence[Any], name: str, mark: str, missing: Sequence[object] = ()
) -> tuple[Array, Account]:
    """Return a column's values, with NaN where missing or unreadable, and an account."""
    if any(pa.types.is_timestamp(chunk.type) for chunk in chunks):
        raise InputError(f"Column {name!r} holds timestamps, not numbers.")
    words = MISSING_WORDS | {str(word).strip().lower() for word in missing}

    bounds = np.cumsum([0, *map(len, chunks)])
    values = np.empty(bounds[-1])

    def convert(number: int) -> Counter[str]:
        odd: Counter[str] = Counter()
        values[bounds[number] : bounds[number + 1]] = _convert(chunks[number], mark, words, odd)
        return odd

    odd: Counter[str] = Counter()
    for counted in on_threads(convert, range(len(chunks))):
        odd.update(counted)
    unreadable = Counter({cell: n for cell, n in odd.items() if cell.lower() not in words})
    changed = {f"{name!r} has a word for missing": odd.total() - unreadable.total()}
    account = Account()
    if count := unreadable.total():
        example = unreadable.most_common(1)[0][0][:_SHOWN_CHARACTERS]
        if are_too_many(count, values.size):
            raise InputError(
                f"Column {name!r} has {count:,} cells that are not numbers, such as {example!r}. "
                "If that means missing, name it with missing (--missing)."
            )
        changed[f"{name!r} is not a number, made missing"] = count
        text = f"Cells of {name!r} that are not numbers, such as {example!r}: {count:,}."
        account = noting("unreadable-cells", text, Severity.MINOR)
    codes = {_tidied(str(word), ".") for word in missing}
    coded_rows = {
        f"{code:g}": np.isin(values, [*spellings(code)]) for code in codes if code is not None
    }
    for what, rows in sorted({**coded_rows, "infinite": np.isinf(values)}.items()):
        values[rows] = np.nan
        changed[f"{name!r} is {what}, made missing"] = int(np.count_nonzero(rows))
    return values, account + Account(changed=changed)
