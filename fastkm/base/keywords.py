"""Suggestions for a keyword argument that is misspelt, or is another library's word."""

import difflib
import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from fastkm.base import checks
from fastkm.base.errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_OTHER_WORDS = {"tau": "lags", "columns": "variables", "column": "variables", "n_jobs": "threads"}
"""Other libraries' names for some arguments, which a search by spelling would not find."""


class KeywordError(InputError, TypeError):
    """An unknown keyword argument. It is also a `TypeError`, which is what Python raises."""


def naming_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    known = set(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
        for wrong in keywords.keys() - known:
            close = difflib.get_close_matches(_OTHER_WORDS.get(wrong, wrong), known, n=1)
            advice = f"Use {close[0]}=." if close else f"It has {checks.listed(sorted(known), 99)}."
            raise KeywordError(f"{function.__name__} has no argument {wrong!r}. {advice}")
        return function(*arguments, **keywords)

    return checked
