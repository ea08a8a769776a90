"""The present state of all that a Python function can read, found without calling it.

A compiled program holds the numbers that its functions read when they were traced: from closures,
globals and attributes. It may be used again only while those stay as they were.
"""

import argparse
import collections
import dataclasses
import datetime
import enum
import functools
import hashlib
import numbers
import pathlib
import sys
import threading
import types
import weakref
import zlib
from collections.abc import Hashable, Iterable, Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .bytecode import Origin, names_in, nested, origin
from .internals import outside_traces

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})

_SHOWN_BY_REPR = (
    numbers.Number, enum.Enum, pathlib.PurePath, range, slice, np.dtype, datetime.date,
    datetime.timedelta,
)  # fmt: skip
_RECORDS = (eqx.Module, types.SimpleNamespace, argparse.Namespace)
_TALLIES = (int, list, set, collections.deque)
# Code that uses one of these may read attributes that it does not name.
_REFLECTIVE = frozenset({
    "__dict__", "__getattribute__", "asdict", "astuple", "attrgetter", "eval", "getattr",
    "methodcaller", "replace", "tree", "tree_util", "tree_map", "vars",
})  # fmt: skip
_WRAPPING = ("builtins", "functools", "jaxenkf.")
_BUILDERS = ("__init__", "__post_init__", "__new__")
_BOOKKEEPING = frozenset({
    *_BUILDERS, "__annotate_func__", "__check_init__", "__del__", "__delattr__", "__eq__",
    "__exit__", "__getstate__", "__hash__", "__repr__", "__setattr__", "__setstate__", "__str__",
})  # fmt: skip


class Fingerprint:
    """Equal to another if both are of the same objects in the same state."""

    __slots__ = ("_alive", "_tokens", "is_users", "value")

    def __init__(self, value: object) -> None:
        walk = _Walk(value, portable=False)
        self.value, self.is_users = value, walk.is_users
        self._tokens, self._alive = tuple(walk.tokens), walk.seen  # alive, so that no id is reused

    def __hash__(self) -> int:
        return hash(self._tokens)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._tokens == other._tokens

    def __repr__(self) -> str:
        return repr(self.value)


_last_traced: weakref.WeakKeyDictionary[types.FunctionType, dict[int, int]]
_last_traced = weakref.WeakKeyDictionary()  # a hash of each function's state, for each owner's id
_last_traced_lock = threading.Lock()


def changed_since_last_trace(fingerprints: Iterable[Fingerprint]) -> bool:
    """Note the state of each of the user's functions in these. Had any another when last noted?"""
    reached = {id(x): x for each in fingerprints for _, x in each._alive.values()}.values()
    functions = [x for x in reached if type(x) is types.FunctionType]
    instances = [x for x in reached if _origin_of_class(type(x)) is Origin.OWN]
    has_changed = False
    for function in (x for x in functions if _origin_of(x.__globals__) is Origin.OWN):
        for owner in [x for x in instances if hasattr(type(x), function.__name__)] or [None]:
            state = hash(repr(_Walk((owner, function), portable=False).tokens))
            with _last_traced_lock:
                states = _last_traced.setdefault(function, {})
                has_changed |= states.get(id(owner), state) != state
                states[id(owner)] = state
    return has_changed


def portable_digest(value: object) -> str:
    """The same in every process that runs the same code on the same numbers."""
    return hashlib.sha256(repr(_Walk(value, portable=True).tokens).encode()).hexdigest()


def contents(array: np.ndarray) -> Hashable:
    """What an array holds, in few bytes."""
    if array.dtype.hasobject:
        return array.shape, tuple(array.flat)
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    return (
        array.shape,
        array.dtype.str,
        data.tobytes() if data.size <= 256 else zlib.crc32(data.data),
    )


def host_array(array: PyTree) -> np.ndarray:
    """Any array as a NumPy one, a JAX key as its words."""
    is_key = jax.numpy.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)
    if not is_key:
        return np.asarray(array)
    with outside_traces():  # in a trace, `key_data` would give a tracer
        return np.asarray(jax.random.key_data(array))


def _origin_of(namespace: Mapping[str, PyTree]) -> Origin:
    return origin(namespace.get("__name__") or "", namespace.get("__file__"))


@functools.lru_cache(1024)
def _origin_of_class(kind: type) -> Origin:
    return origin(kind.__module__, getattr(sys.modules.get(kind.__module__), "__file__", None))


@functools.lru_cache(1024)
def _slots(kind: type) -> list[str]:
    members = (item for base in kind.__mro__ for item in vars(base).items())
    return [name for name, member in members if isinstance(member, types.MemberDescriptorType)]


def _is_data(value: object) -> bool:
    """As opposed to a figure, a connection or the like, which a model's object may also hold."""
    is_array = hasattr(type(value), "__array__") or dataclasses.is_dataclass(value)
    return is_array or callable(value) or _origin_of_class(type(value)) is not Origin.INSTALLED


class _Walk:
    """Follows an attribute only if code that it has reached names it, so that an object may keep
    its results beside its parameters."""

    def __init__(self, root: object, *, portable: bool) -> None:
        self.tokens: list[Hashable] = []
        self.seen: dict[int, tuple[int, object]] = {}
        self.is_users = False
        self._portable, self._reads_all = portable, False
        self._todo = [root]
        self._named: set[str] = set()
        self._tallies: dict[str, object] = {}
        self._unread: list[tuple[dict[str, object], bool]] = []  # and whether all may be read
        while self._todo:
            while self._todo:
                self._visit(self._todo.pop())
            self._follow_names()

    def _follow_names(self) -> None:
        for attributes, is_open in self._unread:
            everything = is_open and self._reads_all
            for name in [n for n in attributes if everything or n in self._named]:
                if name in self._named or _is_data(attributes[name]):
                    self._follow(name, attributes.pop(name))

    def _follow(self, name: str, value: PyTree) -> None:
        if name in self._tallies:
            key = self._tallies[name]
            if key is None and isinstance(value, _TALLIES):
                return
            if key is not None and isinstance(value, dict | list):
                entries = value.items() if isinstance(value, dict) else enumerate(value)
                value = [entry for entry in entries if entry[0] != key]
        self.tokens.append(name)
        self._todo.append(value)

    def _identify(self, value: object, name: str) -> None:
        self.tokens.append(name if self._portable else id(value))

    def _visit(self, value: PyTree) -> None:
        kind = type(value)
        if kind in ATOMS:
            self.tokens.append((kind.__name__, value))
        elif id(value) in self.seen:
            self.tokens.append(self.seen[id(value)][0])
        else:
            self.seen[id(value)] = len(self.seen), value
            self._visit_new(value, kind)

    def _visit_new(self, value: PyTree, kind: type) -> None:
        if kind is types.FunctionType:
            self._function(value)
        elif kind is types.MethodType:
            self._todo += value.__self__, value.__func__
        elif isinstance(value, types.ModuleType):
            self._identify(value, value.__name__)
            if _origin_of(vars(value)) is not Origin.SETTLED:
                self._unread.append((dict(vars(value)), False))
        elif isinstance(value, type):
            self._class(value, _BUILDERS)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._array(value)
        elif isinstance(value, tuple | list | dict | set | frozenset | collections.deque):
            self._container(value)
        elif hasattr(kind, "iloc"):
            parts = value, *value.axes
            self._todo += (x.to_numpy() if self._portable else _pandas_values(x) for x in parts)
        elif hasattr(kind, "get_loc") and not self._portable:  # an index, which has a cache
            self._todo.append(_pandas_values(value))
        elif _origin_of_class(kind) is Origin.SETTLED and not isinstance(value, _RECORDS):
            self._settled(value)
        else:
            self._instance(value)

    def _array(self, array: PyTree) -> None:
        if isinstance(array, jax.Array) and not self._portable:
            self.tokens.append(id(array))
        elif array.dtype == object:
            self._todo.append(array.ravel().tolist())
        else:
            self.tokens.append(contents(host_array(array)))
            self._todo += [array.mask] if isinstance(array, np.ma.MaskedArray) else []

    def _container(self, container: PyTree) -> None:
        items = [*container, *container.values()] if isinstance(container, dict) else [*container]
        if isinstance(container, set | frozenset):
            items.sort(key=repr)
        if ATOMS.issuperset(map(type, items)):
            self.tokens.append(tuple(items))
        else:
            self.tokens.append(len(items))
            self._todo += items
        if _origin_of_class(type(container)) is not Origin.SETTLED:
            self._instance(container)

    def _function(self, function: types.FunctionType) -> None:
        code, namespace = function.__code__, function.__globals__
        whose = _origin_of(namespace)
        self._identify(function, code.co_name if whose is not Origin.OWN else "")
        if whose is not Origin.SETTLED:
            self._code(code, namespace, whose)
            self._unread += [(dict(vars(function)), False)] if vars(function) else []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():  # unless it is empty
                self._follow(name, cell.cell_contents)
        self._todo += filter(None, (function.__defaults__, function.__kwdefaults__))

    def _code(self, code: types.CodeType, namespace: dict[str, object], whose: Origin) -> None:
        names, self.is_users = names_in(code), True
        self._named |= names.attributes
        self._tallies |= names.tallies
        self._reads_all |= whose is Origin.INSTALLED or not (
            _REFLECTIVE.isdisjoint(names.attributes) and _REFLECTIVE.isdisjoint(names.globals)
        )
        self._identify(code, "")
        for inner in nested(code) if self._portable else ():
            self.tokens += inner.co_code, inner.co_names
            self._todo += (x for x in inner.co_consts if not isinstance(x, types.CodeType))
        for name in names.globals:
            value = namespace.get(name)
            if whose is Origin.OWN or isinstance(value, numbers.Number | np.ndarray):
                self._follow(name, value)
        if whose is Origin.OWN and not self._portable:  # elsewhere it may not be imported yet
            self._todo += map(sys.modules.get, names.imports)

    def _class(self, kind: type, also: tuple[str, ...] = ()) -> None:
        self._identify(kind, kind.__qualname__)
        for base in kind.__mro__:
            whose = _origin_of_class(base)
            self._reads_all |= whose is Origin.INSTALLED
            if whose is not Origin.OWN:
                continue
            self.is_users, unread = True, {}
            for name, member in list(vars(base).items()):
                if not name.startswith("__"):
                    unread[name] = member
                elif callable(member) and (name in also or name not in _BOOKKEEPING):
                    self._follow(name, member)  # Python calls it without naming it
            self._unread.append((unread, True))
            if issubclass(base, eqx.Module):  # and we call a part's methods
                self._named.update(unread)

    def _instance(self, value: object) -> None:
        kind = type(value)
        is_a_value = kind.__hash__ not in (None, object.__hash__)
        self._identify(kind if is_a_value else value, "")
        self._class(kind)
        attributes: dict[str, object] = {name: getattr(value, name, None) for name in _slots(kind)}
        attributes.update(getattr(value, "__dict__", {}))
        self._unread.append((attributes, True))
        if is_a_value or hasattr(kind, "__array__"):
            self._named.update(attributes)
        if is_a_value and not attributes and not isinstance(value, tuple | eqx.Module):
            self._identify(value, "")  # its state is out of sight

    def _settled(self, value: PyTree) -> None:
        """One of Python's, JAX's or our own objects, which matters for what it wraps."""
        if isinstance(value, _SHOWN_BY_REPR):
            self.tokens.append(repr(value))
        elif isinstance(value, types.BuiltinMethodType):
            self._todo += value.__name__, value.__self__
        elif self._portable and hasattr(value, "identified_by"):
            self._todo.append(value.identified_by())
        else:
            name = str(getattr(value, "__name__", ""))
            self.tokens.append(name if self._portable else _itself_or_its_id(value))
            self._todo += _wrapped_in(value, self._portable)


def _pandas_values(value: PyTree) -> object:
    """`to_numpy` makes new objects of zoned dates, periods and the like, so pandas hashes those."""

    def is_boxed(dtype: np.dtype) -> bool:
        return dtype.name.startswith(("datetime", "period", "interval", "category"))

    if hasattr(type(value), "columns"):
        if any(map(is_boxed, value.dtypes)):
            return [_pandas_values(column) for _, column in value.items()]
    elif is_boxed(value.dtype) and not isinstance(value.dtype, np.dtype):
        hashes = sys.modules["pandas"].util.hash_pandas_object(value, index=False)
        return value.dtype.name, hashes.to_numpy()
    return value.to_numpy()


def _itself_or_its_id(value: PyTree) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value


def _wrapped_in(value: PyTree, portable: bool) -> list[object]:
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, Mapping):
        return [dict(value)]
    if portable and dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    # An `external` function runs when the program does, so no program holds what it reads.
    is_traced_through = portable or not type(value).__module__.startswith("jaxenkf.")
    names = ("value", "fget", "func", "jvp", "fwd", "bwd", *["__wrapped__"] * is_traced_through)
    is_wrapper = callable(value) or type(value).__module__.startswith(_WRAPPING)
    return [getattr(value, name) for name in names if is_wrapper and hasattr(value, name)]
