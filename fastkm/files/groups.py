"""Tables that hold several series: selecting one, and noticing when none was selected."""

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from fastkm.core import checks
from fastkm.core.errors import InputError
from fastkm.files.formats import as_text
from fastkm.files.numbers import trimmed
from fastkm.files.table import Table

_MACHINE = (
    r"(wind)?(turbine?a?|wtg|wt|wea|wka|anlagen?|eolienne|aerogenerador|aerogeneratore|asset)"
)
_LABEL = r"(name|id|no|nr|num|number|nummer|code|nom|nombre|serial)"
_MOST_GROUPS = 2000


def id_columns(table: Table) -> list[int]:
    """The columns whose names say that they tell machines apart."""
    names = (unicodedata.normalize("NFKD", name).lower() for name in table.names)
    pattern = rf"{_LABEL}?{_MACHINE}{_LABEL}?|(unit|device|station|machine){_LABEL}"
    named = [k for k, name in enumerate(names) if re.fullmatch(pattern, re.sub("[^a-z]", "", name))]

    def is_measured(k: int) -> bool:  # WT may as well be a water temperature
        values = set(table.preview[k])
        return table.kinds[k] == "number" and (
            len(values) > len(table.preview[k]) / 2
            or any(re.search(r"[.,]\d*[1-9]\d*$", x) for x in values)
        )

    return [k for k in named if not is_measured(k)]


def matches(chunk: Any, value: object) -> Any:
    """Which cells hold a value, as text or as the same number."""
    text = as_text(chunk)
    spellings = [str(value).strip()]
    with suppress(ValueError):
        number = float(spellings[0])
        if spellings[0] in (repr(number), f"{number:.0f}"):  # but 01 and 1 may be two names
            spellings += [
                repr(number),
                f"{number:.17e}",
                *([f"{number:.0f}"] if number.is_integer() else []),
            ]
    return pc.is_in(text, pa.array(spellings))


def distinct(chunks: Iterable[Any]) -> list[str]:
    """The values of a column, in order; it stops early if there are too many to be groups."""
    seen: set[str] = set()
    for chunk in chunks:
        seen.update(filter(None, pc.unique(trimmed(as_text(chunk))).to_pylist()))
        if len(seen) > _MOST_GROUPS:
            break
    return sorted(seen)


def values_of(tables: Sequence[Table], name: str) -> list[str]:
    chunks = (
        batch[0] for table in tables for batch in table.batches([table.find(name)], Counter())
    )
    return [value for value in distinct(chunks) if value != name]


def several(name: str, values: Sequence[str]) -> InputError:
    return InputError(
        f"The data hold several series, by {name!r}: {checks.listed(values)}. Choose one with "
        f"--where {shlex.quote(f'{name}={values[0]}')} (in Python, "
        f"where={{{name!r}: {values[0]!r}}}), or analyse each with --by {shlex.quote(name)}."
    )


def why_shared(
    table: Table, times: Sequence[int], used: Collection[int], error: InputError
) -> InputError:
    """Look for the column that tells apart the rows which share their time stamps."""
    import pandas as pd

    others = [k for k in range(len(table.names)) if k not in used]
    others = [
        k
        for k in others
        if len(set(table.preview[k])) <= max(len(table.preview[k]) / 2, 1)
        or table.kinds[k] == "text"
    ]
    others = sorted(others, key=lambda k: table.kinds[k] != "text")[:12]
    batches = list(table.batches([*times, *others], Counter())) if others else []
    codes = (
        [
            pd.factorize(pa.chunked_array([as_text(b[k]) for b in batches]).to_pandas())[0] + 1
            for k in range(len(times) + len(others))
        ]
        if batches
        else []
    )
    for k, code in zip(others, codes[len(times) :], strict=True):
        pairs = pd.DataFrame(np.column_stack([*codes[: len(times)], code]))
        if 1 < code.max() <= min(_MOST_GROUPS, code.size / 3) and pairs.duplicated().mean() < 0.02:
            return several(table.names[k], values_of([table], table.names[k]))
    return InputError(
        f"{error} If they are several series, read each by itself (--where NAME=VALUE). If the "
        "stamps are too coarse, ignore them with --time none and give --dt."
    )
