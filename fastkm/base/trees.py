"""Storage of nested lists, tuples and dicts of numbers and arrays, without pickle."""

import json
from collections import Counter
from typing import Any

import numpy as np

from _fastkm_kernels.protocol import Array
from fastkm.base.errors import InputError

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter}
_PLAIN = type(None), bool, int, float, str


def as_arrays(value: Any) -> dict[str, Array]:
    """Return the arrays inside a value, and under "tree" the JSON of the structure around them."""
    arrays: dict[str, Array] = {}

    def described(part: Any) -> list[Any]:
        kind = type(part)
        if kind in _PLAIN:
            return ["plain", part]
        if kind in _SEQUENCES.values():
            return [kind.__name__, list(map(described, part))]
        if kind in _MAPPINGS.values():
            return [kind.__name__, list(map(described, part.items()))]
        is_number = isinstance(part, np.generic | complex)
        if not (is_number or kind is np.ndarray) or np.asarray(part).dtype.hasobject:
            raise InputError(
                f"A {kind.__name__} cannot be saved. Let the function return numbers, text or "
                "NumPy arrays, by themselves or in lists, tuples and dicts."
            )
        name = str(len(arrays))
        arrays[name] = np.asarray(part)
        return ["number" if is_number else "array", name]

    tree = json.dumps(described(value)).encode()
    return arrays | {"tree": np.frombuffer(tree, np.uint8)}


def from_arrays(arrays: dict[str, Array]) -> Any:
    def built(described: list[Any]) -> Any:
        kind, content = described
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(built, content))
        if kind in _MAPPINGS:
            return _MAPPINGS[kind](dict(map(built, content)))
        if kind == "plain":
            return content
        return arrays[content][()] if kind == "number" else arrays[content]

    return built(json.loads(arrays["tree"].tobytes()))
