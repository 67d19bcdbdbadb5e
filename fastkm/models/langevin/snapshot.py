"""Copies of a user's functions that freeze the values which they read, and a digest of both.

Numba freezes a function's globals and closure into its machine code at the moment it compiles, and
never reads them again. That moment may be long after the model was made. So the engine compiles
only these copies, in which the user's own jitted helpers are fresh copies too.
"""

import builtins
import dis
import enum
import hashlib
import pickle
import secrets
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from numbers import Number
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from fastkm.base.errors import InputError

_LIBRARIES = {"numpy", "scipy", "numba", "_fastkm_kernels"}
"""The packages whose objects are identified by name, like Python's own, as no user changes them."""
_PYTHONS_OWN = (
    sysconfig.get_path("stdlib"),
    sysconfig.get_config_var("DESTSHARED") or sys.base_prefix,
)
_first_seen: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""The first digest seen of each object whose machine code Numba caches for good."""


class _Copy(NamedTuple):
    value: Any
    content: Any
    """Plain data, in nested lists, that differ whenever the value would compile differently."""


def _codes(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _names(code: CodeType, *instructions: str) -> list[str]:
    executed = (instruction for part in _codes(code) for instruction in dis.get_instructions(part))
    return sorted(
        {instruction.argval for instruction in executed if instruction.opname in instructions}
    )


def _code_content(code: Any) -> Any:
    if isinstance(code, frozenset):  # whose order changes from one process to the next
        return sorted(map(repr, code))
    if not isinstance(code, CodeType):
        return repr(code)
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    constants = list(map(_code_content, code.co_consts))
    return [code.co_code, code.co_names, code.co_argcount, arguments, constants]


def _looked_up(code: CodeType) -> set[str]:
    """Return the names that code may look up on a module: attributes, and strings for `getattr`."""
    texts = {text for part in _codes(code) for text in part.co_consts if isinstance(text, str)}
    return texts.union(_names(code, "LOAD_ATTR", "LOAD_METHOD"))


def _is_a_library(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _LIBRARIES
    # A user's own wave.py or profile.py has such a name too.
    spec = module.__spec__
    return bool(spec) and (not spec.has_location or spec.origin.startswith(_PYTHONS_OWN))  # type: ignore[union-attr]


def _is_of_a_library(value: Any) -> bool:
    if isinstance(value, np.ufunc):  # which knows no module
        homes = np, sys.modules.get("scipy.special")
        return any(getattr(home, value.__name__, None) is value for home in homes)
    if isinstance(value, ModuleType):
        return _is_a_library(value)
    home = sys.modules.get(getattr(value, "__module__", None) or "")
    if home is None or not _is_of_a_library(home):
        return False
    return getattr(home, getattr(value, "__name__", ""), None) is value


def _draws(value: Any, code: CodeType) -> bool:
    """Tell whether some code takes random numbers from a value that it reads."""
    if value is np:
        return "random" in _names(code, "LOAD_ATTR", "LOAD_METHOD")
    owner = getattr(value, "__self__", value)
    home = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
    return home == "random" or home.startswith("numpy.random")


def _overloads(function: FunctionType) -> list[Any]:
    """Return the functions that give Numba its implementations of this function."""
    from numba.core.typing.templates import builtin_registry

    kinds = [kind for known, kind in builtin_registry.globals if known is function]
    templates = [template for kind in kinds for template in getattr(kind, "templates", [None])]
    return [getattr(template, "_overload_func", None) for template in templates]


def _is_compiled_from_its_code(function: FunctionType) -> bool:
    """Tell whether Numba compiles a function's own code: it has no overload and is no package's."""
    overloads = _overloads(function)
    if not overloads:
        return not function.__code__.co_filename.startswith(tuple(site.getsitepackages()))
    # `register_jitable` is an overload too, but with the function itself.
    return all(
        "register_jitable" in getattr(overload, "__qualname__", "") for overload in overloads
    )


def _cached_by_numba(value: Any) -> list[FunctionType]:
    """Return the Python functions behind a jitclass or an overload, which cannot be recompiled."""
    if isinstance(value, FunctionType):
        return [overload for overload in _overloads(value) if isinstance(overload, FunctionType)]
    methods = getattr(getattr(value, "class_type", None), "jit_methods", {})
    return [method.py_func for method in methods.values()]


class Snapshot:
    """Frozen copies of some functions, and a digest of their code and of all that they read.

    `within` holds the jitclasses or overloads whose methods are being digested, to end recursion.

    Attributes
    ----------
    digest : str
        The digest. It is random if they read anything `unknown`.
    is_complete : bool
        Whether every name that they read has been set.
    draws : bool
        Whether they use a generator of random numbers.
    unknown : list of str
        The kinds of object that they use and whose content cannot be digested.
    """

    def __init__(
        self, functions: Sequence[Callable[..., Any]], within: tuple[Any, ...] = ()
    ) -> None:
        self._within = within
        self.is_complete = True
        self.draws = False
        self.unknown: list[str] = []
        self._being_copied: list[tuple[Any, Any]] = []
        self._done: dict[Any, _Copy] = {}
        self._fixed: dict[Any, tuple[Callable[[Any], object], list[Any]]] = {}
        self._attributes: set[str] = set()
        self._has_modules = False
        copies = [self._outermost(function) for function in functions]
        # A module may be handed on to a function that was met later, and looks up more on it.
        known = 0
        while self._has_modules and known < len(self._attributes):
            known = len(self._attributes)
            self._done.clear()
            self._fixed.clear()
            copies = [self._outermost(function) for function in functions]
        self._done.clear()
        self._copies = [copy.value for copy in copies]
        self._content = _hashed([copy.content for copy in copies])
        self.digest = secrets.token_hex(8) if self.unknown else self._content

    def copies(self) -> list[Callable[..., Any]]:
        """Return the copies. Those with fixed signatures are compiled only now, when needed."""
        for compiled, (add, signatures) in self._fixed.items():
            for signature in signatures:
                add(signature)
            if signatures:
                compiled.disable_compile()
        self._fixed.clear()
        return self._copies

    def __getstate__(self) -> dict[str, Any]:
        from numba import cloudpickle  # which, unlike pickle, takes a lambda

        copies = cloudpickle.dumps(self.copies())
        return vars(self) | {"_copies": copies}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _copies=pickle.loads(state["_copies"]))

    def _outermost(self, function: Callable[..., Any]) -> _Copy:
        """Copy a drift or diffusion. The engine's loop compiles it, so only its Python counts."""
        plain = getattr(function, "py_func", function)
        if isinstance(plain, FunctionType):
            return self._function(plain, function, lambda copy: copy)
        return self._copy(function)

    def _copy(self, value: Any) -> _Copy:
        from numba.core.dispatcher import Dispatcher
        from numba.core.types import Type
        from numba.np.ufunc.dufunc import DUFunc

        for depth, (original, copy) in enumerate(self._being_copied):
            if value is original:  # a function that calls itself, or modules that hold each other
                return _Copy(copy, ["again", depth])
        if isinstance(value, enum.Enum):
            member_content = self._copy(value.value).content
            return _Copy(value, [self._copy(type(value)).content, value.name, member_content])
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            content = [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
            return _Copy(value.copy(), content)
        if isinstance(value, Number | str | bytes | np.dtype | Type | slice | None):
            return _Copy(value, repr(value))
        if isinstance(value, tuple):
            return self._tuple(value)
        if _is_of_a_library(value):
            return _Copy(value, [getattr(value, "__module__", None), value.__name__])
        if isinstance(value, type) and issubclass(value, enum.Enum):
            members = tuple((name, member.value) for name, member in value.__members__.items())
            return _Copy(value, [value.__name__, self._copy(members).content])
        if isinstance(value, type) and hasattr(value, "_fields"):  # a class of named tuples
            defaults = self._copy(tuple(value._field_defaults.values()))  # type: ignore[attr-defined]
            return _Copy(value, [value._fields, defaults.content])
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, Dispatcher):
            return self._jitted(value)
        if isinstance(value, DUFunc) and (inner := getattr(value, "_dispatcher", None)):
            return self._vectorized(value, inner.py_func)
        if isinstance(value, FunctionType) and _is_compiled_from_its_code(value):
            return self._function(value, value, _compiler({}))
        self.unknown.append(type(value).__name__)
        self._refuse_if_stale(value)
        return _Copy(value, id(value))

    def _refuse_if_stale(self, value: Any) -> None:
        functions = _cached_by_numba(value)
        if not functions:
            return
        if value in self._within:  # a method that names its own class
            return
        content = Snapshot(functions, (*self._within, value))._content
        if _first_seen.setdefault(value, content) != content:
            raise InputError(
                f"{value.__name__} reads a value that has changed since a model first used it, and "
                "Numba would run its old machine code. Define it anew, or pass the value to it."
            )

    def _tuple(self, value: Any) -> _Copy:
        items = [self._copy(item) for item in value]
        fields = getattr(value, "_fields", None)
        make = tuple if fields is None else value._make
        return _Copy(make(item.value for item in items), [fields, [i.content for i in items]])

    def _module(self, module: ModuleType) -> _Copy:
        # Under its own name, a pickle would refer to the original.
        copy = ModuleType(f"{module.__name__} as it was")
        self._being_copied.append((module, copy))
        self._has_modules = True
        used = sorted(self._attributes & vars(module).keys())
        copies = {name: self._copy(vars(module)[name]) for name in used}
        self._being_copied.pop()
        vars(copy).update({name: attribute.value for name, attribute in copies.items()})
        return _Copy(copy, [[name, attribute.content] for name, attribute in copies.items()])

    def _jitted(self, jitted: Any) -> _Copy:
        # Signatures that the user gave decide its arithmetic, unlike those that calls have added.
        is_fixed = not getattr(jitted, "_can_compile", True)
        signatures = list(jitted.nopython_signatures) if is_fixed else []
        options = jitted.targetoptions | {"locals": jitted.locals}
        copy = self._function(jitted.py_func, jitted, _compiler(options))
        self._fixed[copy.value] = copy.value.compile, signatures
        settings = {key: _code_content(_frozen(option)) for key, option in options.items()}
        return _Copy(copy.value, [copy.content, sorted(settings.items()), str(signatures)])

    def _vectorized(self, ufunc: Any, function: FunctionType) -> _Copy:
        import numba

        types = list(ufunc.types) if getattr(ufunc, "_frozen", False) else []
        signatures = []
        for codes in types:  # such as "dd->d"
            *arguments, result = map(numba.from_dtype, map(np.dtype, codes.replace("->", "")))
            signatures.append(result(*arguments))
        copy = self._function(function, ufunc, numba.vectorize)
        self._fixed[copy.value] = copy.value.add, signatures
        return _Copy(copy.value, ["vectorized", copy.content, types])

    def _function(self, function: Any, original: Any, compiler: Callable[[Any], Any]) -> _Copy:
        """Copy a function that others know as `original`, and wrap the copy with `compiler`."""
        if self._being_copied and original in self._done:  # so that it is compiled only once
            return self._done[original]
        code = function.__code__
        self._attributes |= _looked_up(code)
        scope = {"__name__": function.__module__, "__builtins__": builtins}
        cells = tuple(CellType() for _ in code.co_freevars)
        defaults = self._copy(function.__defaults__)
        keywords = self._copy(tuple((function.__kwdefaults__ or {}).items()))
        copy = FunctionType(code, scope, function.__name__, defaults.value, cells)
        copy.__kwdefaults__ = dict(keywords.value) or None
        compiled = compiler(copy)

        self._being_copied.append((original, compiled))
        read = {}
        for name in _names(code, "LOAD_GLOBAL"):
            if name in function.__globals__:
                read[name] = self._copy(function.__globals__[name])
                scope[name] = read[name].value
            else:
                self.is_complete &= hasattr(builtins, name)
        for name, old, new in zip(code.co_freevars, function.__closure__ or (), cells, strict=True):
            if old != CellType():  # an empty cell is a name that is not set yet
                read[name] = self._copy(old.cell_contents)
                new.cell_contents = read[name].value
            else:
                self.is_complete = False
        self._being_copied.pop()
        self.draws |= any(_draws(variable.value, code) for variable in read.values())

        contents = [[name, variable.content] for name, variable in read.items()]
        content = _hashed([_code_content(code), defaults.content, keywords.content, contents])
        if self._being_copied:
            self._done[original] = _Copy(compiled, content)
        return _Copy(compiled, content)


def _compiler(options: dict[str, Any]) -> Callable[[Any], Any]:
    import numba

    return numba.jit(**options | {"nopython": True})


def _frozen(option: Any) -> Any:
    return frozenset(option) if isinstance(option, set) else option


def _hashed(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
