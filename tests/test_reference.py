"""`help()` is the reference: every public parameter is documented, and every example holds."""

import doctest
import importlib
import inspect
from enum import Enum
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString
from test_docs import PUBLIC


def public():
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield name, thing
            for member in dir(thing) if inspect.isclass(thing) else ():
                owner = next((base for base in thing.__mro__ if member in vars(base)), object)
                if member[0] != "_" and owner.__module__.startswith("fastkm"):
                    found = getattr(thing, member)
                    if inspect.isroutine(found) or isinstance(found, property | cached_property):
                        yield f"{name}.{member}", found


def undocumented(thing):
    text = inspect.getdoc(thing) or ""
    if not text or text.startswith(f"{getattr(thing, '__name__', '')}("):
        yield "a summary"
    if not callable(thing) or (
        inspect.isclass(thing) and issubclass(thing, Exception | dict | Enum)
    ):
        return
    parsed = NumpyDocString(text)
    entries = parsed["Parameters"] + parsed["Attributes"] * inspect.isclass(thing)
    named = {name.strip(" *") for entry in entries for name in entry.name.split(",")}
    wanted = inspect.signature(thing).parameters
    yield from (name for name in wanted if name not in {"self", *named} and name[0] != "_")


def test_every_public_parameter_is_documented():
    assert {name: lacks for name, thing in public() if (lacks := list(undocumented(thing)))} == {}


@pytest.mark.parametrize("name", [n for n, x in public() if ">>>" in (inspect.getdoc(x) or "")])
def test_examples(name):
    thing = dict(public())[name]
    (example,) = doctest.DocTestFinder(recurse=False).find(thing, name)
    assert doctest.DocTestRunner().run(example).failed == 0
