"""What the manual shows, as plain data: names, parameters with their defaults, and flags.

`python surface.py > FILE` records a release.
"""

import dataclasses
import importlib
import inspect
import json
import re
from functools import cache
from pathlib import Path

import click

import fastkm
from fastkm.cli import main

MODULES = ["fastkm", "fastkm.analysis", "fastkm.report", "fastkm.stats", "fastkm.wind"]
PROTOCOLS = ["__add__", "__array__", "__call__", "__getitem__", "__iter__", "__len__"]
REQUIRED = "required"


def shown(default):
    return "a function" if inspect.isfunction(default) else repr(default)


def parameters(function):
    """Each as "name, how it is passed, default"."""
    found = []
    for parameter in inspect.signature(function).parameters.values():
        required = parameter.default is parameter.empty
        default = REQUIRED if required else shown(parameter.default)
        if not parameter.name.startswith("_") and parameter.name != "self":
            found.append(f"{parameter.name}, {parameter.kind.name}, {default}")
    return found


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("fastkm")


@cache
def words_of_the_pages():
    """The words in the code of the users' pages. code.md is for those who change fastkm."""
    root = Path(fastkm.__file__).parents[1]
    pages = [root / "README.md", *(x for x in root.glob("docs/*.md") if x.name != "code.md")]
    text = "\n".join(page.read_text("utf-8") for page in pages)
    return set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`.*?`", text, re.DOTALL))))


def is_shown(kind, name):
    """Whether a page names a member, or the reference has an entry for it."""
    bases = list(filter(is_ours, kind.__mro__))
    entries = re.findall(
        r"^\s*([\w, ]+) :", "\n".join(x.__doc__ or "" for x in bases), re.MULTILINE
    )
    member = vars(kind).get(name)
    member = getattr(member, "fget", getattr(member, "func", getattr(member, "__func__", member)))
    has_entry = is_ours(member) and inspect.isfunction(member) and member.__doc__
    is_inherited = hasattr(kind, name) and any(hasattr(x, name) for x in (tuple, dict, str))
    is_named = name in words_of_the_pages() and not is_inherited
    return (
        has_entry or is_named or name in PROTOCOLS or name in re.findall(r"\w+", " ".join(entries))
    )


def members(kind):
    """By name, the parameters of each method, and None for any other member."""
    names = {name for name in dir(kind) if not name.startswith("_") or name in PROTOCOLS}
    for base in filter(is_ours, kind.__mro__):
        names |= {name for name in inspect.get_annotations(base) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind) if field.name[0] != "_"}
    found = {}
    for name in sorted(name for name in names if is_shown(kind, name)):
        member = getattr(kind, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        has_parameters = is_method and is_ours(member) and name not in PROTOCOLS
        found[name] = parameters(member) if has_parameters else None
    return found


def flags(command):
    found = {}
    for parameter in command.params:
        facts = [
            "argument" if isinstance(parameter, click.Argument) else "option",
            REQUIRED if parameter.required else f"default {parameter.to_info_dict()['default']}",
            *["repeats"] * (parameter.multiple or parameter.nargs < 0),
            *(f"takes {choice}" for choice in getattr(parameter.type, "choices", ())),
        ]
        found |= dict.fromkeys([*parameter.opts, *parameter.secondary_opts], facts)
    return found


def surface():
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            # The manual shows what a result holds, and never how to construct one.
            is_constructed = inspect.isclass(value) and "Parameters\n" in (value.__doc__ or "")
            names[path] = parameters(value) if is_constructed or inspect.isfunction(value) else None
            if inspect.isclass(value) and not issubclass(value, Exception):
                names |= {f"{path}.{member}": own for member, own in members(value).items()}
    commands = {name: flags(command) for name, command in main.commands.items()}
    return {"names": names, "commands": commands}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
