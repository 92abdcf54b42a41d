"""What a function sees of the world while it is traced: read-only stand-ins for all of it.

So a trace changes nothing, calls only what `library` lists, and leaves each read in its `Reads`.
"""

import builtins
import enum
import inspect
import operator
from collections import OrderedDict
from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from ssa._engine.tracing import bytecode, library
from ssa._engine.tracing.arrays import SymbolArray, call
from ssa._engine.tracing.reads import MISSING, Reads, is_fixed, snapshot
from ssa._engine.tracing.symbols import Symbol, name_of, where
from ssa._engine.tracing.tape import Span, Untraceable

# Values that cannot change need no stand-in.
_VALUES = {float, int, bool, str, type(None), type(...), range, slice, np.bool_, np.str_}
_VALUES |= {np.dtype(code).type for code in np.typecodes["AllInteger"] + "efd"}
# Descriptors that only fetch a value. The last is a field of a named tuple.
_FIELDS = (MemberDescriptorType, GetSetDescriptorType, enum.property, type(vars(Span)["low"]))


class _StandIn:
    """Any object, class, module or function from outside."""

    __slots__ = ("state",)

    def __init__(self, sandbox: "Sandbox", target: Any) -> None:
        object.__setattr__(self, "state", (sandbox, target))

    def __getattribute__(self, name: str) -> Any:
        sandbox, target = _state(self)
        return sandbox.attribute(target, name)

    def __setattr__(self, name: str, value: Any) -> None:
        sandbox, target = _state(self)
        setter = sandbox.inherited(type(target).__mro__, "__setattr__")
        if isinstance(setter, FunctionType) and not is_fixed(setter.__module__):
            sandbox.call(setter, (self, name, value), {})
        else:  # a setter of this package is only a guard
            sandbox.assign(self, name, value)

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        sandbox, target = _state(self)
        return sandbox.call(target, args, options)

    def __hash__(self) -> int:
        return hash(_target(self))


def _state(stand_in: Any) -> Any:
    return object.__getattribute__(stand_in, "state")


def _target(value: Any) -> Any:
    return _state(value)[1] if type(value) is _StandIn else value


def _type(value: Any) -> Any:
    """NumPy needs the real `float` as a dtype. Any other stand-in stays one."""
    return _target(value) if type(_target(value)) is type else value


def _forward(name: str) -> Callable[..., Any]:
    """An operator of a stand-in. Python looks for those in the class, past `__getattribute__`."""

    def method(self: _StandIn, *args: Any) -> Any:
        sandbox, target = _state(self)
        if name == "__getitem__" and (target is np.r_ or target is np.c_):
            return call(target.__getitem__, *args)
        if name == "__or__" and isinstance(target, type):  # in an annotation
            return target | _target(args[0])
        found = sandbox.inherited(type(target).__mro__, name)
        if name == "__eq__" and found is object.__eq__:
            return target is _target(args[0])
        if name == "__bool__" and found is MISSING:
            return not hasattr(type(target), "__len__") or len(self) > 0
        if isinstance(target, tuple) and found is vars(tuple).get(name, False):
            return found(sandbox.see(tuple(target)), *args)
        if not isinstance(found, FunctionType):
            raise Untraceable(f"it computes with a {name_of(type(target))}")
        return sandbox.call(found, (self, *args), {})

    return method


for _name in "eq bool len iter getitem contains invert and or repr format array".split():
    setattr(_StandIn, f"__{_name}__", _forward(f"__{_name}__"))


class _Super:
    """What `super()` gives: an object's attributes, from the classes after the method's own."""

    def __init__(self, sandbox: "Sandbox", *args: Any) -> None:
        if not args:
            # As the real one does, take the class and `self` from the method that calls it.
            method = inspect.currentframe().f_back  # type: ignore[union-attr]
            assert method is not None
            args = method.f_locals["__class__"], method.f_locals[method.f_code.co_varnames[0]]
        own, target = map(_target, args)
        classes = type(target).__mro__
        self.state = sandbox, target, classes[classes.index(own) + 1 :]

    def __getattribute__(self, name: str) -> Any:
        sandbox, target, parents = _state(self)
        return sandbox.attribute(target, name, parents)


class _Globals(dict[str, Any]):
    """A module's variables, each fetched when it is asked for."""

    def __init__(self, sandbox: "Sandbox", source: dict[str, Any]) -> None:
        def load(name: str, _globals: Any, _locals: Any, *rest: Any) -> Any:
            return sandbox.see(__import__(name, source, None, *rest))

        super().__init__(__builtins__={"__import__": load})
        self.sandbox, self.source = sandbox, source

    def __missing__(self, name: str) -> Any:
        value = self.sandbox.reads.entry(self.source, name, self.source.get("__name__"))
        if value is MISSING:
            value = vars(builtins)[name]
        return partial(_Super, self.sandbox) if value is super else self.sandbox.see(value)


class Sandbox:
    """`merge` makes min and max one operation each; without it they branch, as an `if` does."""

    def __init__(self, merge: bool) -> None:
        self.merge, self.merged = merge, False
        self.reads = Reads()
        self.has_try = False  # whether some function of this package may handle an error
        self._made: dict[int, dict[str, Any]] = {}  # the attributes of objects made in the trace
        self._seen: dict[int, tuple[Any, Any]] = {}  # each value, kept alive, and its stand-in
        self._snapshots: list[Callable[[], bool]] = []  # of the copies that could be written to
        self._classes: dict[type, Any] = {}  # one view of each class's names
        self._functions: dict[FunctionType, FunctionType] = {}
        # The substitutes that must look behind a stand-in, or into this sandbox.
        self._substitutes: dict[int, Callable[..., Any]] = library.SUBSTITUTES | {
            id(min): partial(self._extreme, min, operator.lt),
            id(max): partial(self._extreme, max, operator.gt),
            id(isinstance): _isinstance,
            id(callable): lambda value: callable(_target(value)),
            id(vars): self._vars,
            id(object.__setattr__): self.assign,
            id(np.empty): self.see(np.zeros),
            id(np.empty_like): self.see(np.zeros_like),
        }

    def require_no_writes(self) -> None:
        if not all(unchanged() for unchanged in self._snapshots):
            raise Untraceable("it changes a variable, a list or a dict that it did not make")

    def see(self, value: Any) -> Any:
        """The stand-in for a value from outside."""
        is_constant = type(value) in _VALUES or isinstance(value, np.dtype)
        if is_constant or id(value) in library.AS_THEY_ARE:
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, _StandIn(self, value)  # for a list that holds itself
            self._seen[id(value)] = value, self._copy(value)
        return self._seen[id(value)][1]

    def _copy(self, value: Any) -> Any:
        """A container is copied, with stand-ins in it. Anything else keeps its `_StandIn`."""
        kind = type(value)
        if kind is np.ndarray and value.dtype.kind in "fiub":
            # Even a read-only array may change: through another view, or in its file.
            self.reads.watch_contents(value)
            view = value.view()
            view.flags.writeable = False
            return SymbolArray(view, (value.dtype.type,))
        if kind is tuple:
            return tuple(map(self.see, value))
        if _is_named_tuple(kind):
            return kind(*map(self.see, value))
        if kind is CellType:
            copy: Any = CellType(self.see(self.reads.attribute(value, "cell_contents")))
        elif kind is list:
            self.reads.watch_contents(value)
            copy = list(map(self.see, value))
        elif kind in (dict, OrderedDict, MappingProxyType):
            self.reads.watch_contents(value)
            copy = {self.see(key): self.see(item) for key, item in value.items()}
        else:
            return self._seen[id(value)][1]
        self._snapshots.append(snapshot(copy))
        return copy

    def inherited(self, classes: Iterable[type], name: str) -> Any:
        """What the first of these classes to have the name holds under it, or `MISSING`."""
        for kind in classes:
            if kind is object:
                return vars(object).get(name, MISSING)
            names = self._classes.setdefault(kind, vars(kind))
            if (found := self.reads.entry(names, name, kind.__module__)) is not MISSING:
                return found
        return MISSING

    def attribute(self, target: Any, name: str, classes: Iterable[type] | None = None) -> Any:
        """Python's own look-up, with methods and properties run in here.

        Given `classes`, it looks only in those, and not in the object itself.
        """
        kind, read = type(target), self.reads.attribute
        if kind is ModuleType:
            return self.see(read(target, name, target.__name__))
        if isinstance(target, type):
            if name == "dtype" and target in (float, int, bool, np.float64):
                return np.dtype(target)  # NumPy asks, in `x.dtype == float`
            return self._bind(self.inherited(target.__mro__, name), name, None, target)
        if isinstance(kind.__getattribute__, FunctionType) or name == "__dict__":
            raise Untraceable(f"it looks into a {name_of(kind)}")
        found = self.inherited(classes or read(target, "__class__", kind.__module__).__mro__, name)
        if classes is None and not hasattr(type(found), "__set__"):
            if name in self._made.get(id(target), ()):
                return self._made[id(target)][name]
            if hasattr(target, "__dict__"):
                own = self.reads.entry(read(target, "__dict__", kind.__module__), name)
                if own is not MISSING:
                    return self.see(own)
        return self._bind(found, name, target, kind)

    def _bind(self, found: Any, name: str, target: Any, kind: type) -> Any:
        """What a member of the class `kind` gives for `target`; for the class, if that is None."""
        if found is MISSING:
            if hasattr(kind if target is not None else type(kind), "__getattr__"):
                raise Untraceable(f"it reads {name} through __getattr__")
            raise AttributeError(name)
        if isinstance(found, staticmethod):
            return self.see(found.__func__)
        if isinstance(found, classmethod):
            return partial(self.see(found.__func__), self.see(kind))
        if isinstance(found, _FIELDS):
            return self.see(self.reads.attribute(kind if target is None else target, name))
        if target is None or not hasattr(type(found), "__get__"):
            return self.see(found)
        if isinstance(found, property | cached_property):
            getter = found.fget if isinstance(found, property) else found.func
            return self.see(getter)(self.see(target))
        if isinstance(found, FunctionType) or id(found) in self._substitutes:
            return partial(self.see(found), self.see(target))
        raise Untraceable(f"it calls {name_of(kind)}.{name}")

    def assign(self, stand_in: Any, name: str, value: Any) -> None:
        """Only an object that was made in the trace takes an attribute."""
        target = _target(stand_in)
        if id(target) not in self._made or hasattr(getattr(type(target), name, None), "__set__"):
            raise Untraceable(f"it sets the attribute {name}")
        self._made[id(target)][name] = value

    def _vars(self, stand_in: Any) -> dict[str, Any]:
        if id(_target(stand_in)) not in self._made:
            raise Untraceable("it calls vars")
        return self._made[id(_target(stand_in))]

    def call(self, target: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        kind, owner = type(target), getattr(target, "__self__", None)
        if id(target) in self._substitutes:
            return self._substitutes[id(target)](*args, **options)
        if library.is_pure(target):
            return call(target, *map(_type, args), **{k: _type(v) for k, v in options.items()})
        if kind is FunctionType and not library.is_library(target):
            return self._function(target)(*args, **options)
        if kind is MethodType:
            return self.see(target.__func__)(self.see(owner), *args, **options)
        if kind is partial:
            bound = self.see(target.keywords) | options
            return self.see(target.func)(*self.see(target.args), *args, **bound)
        if kind is BuiltinFunctionType and type(owner) in (np.ndarray, dict):
            return getattr(self.see(owner), target.__name__)(*args, **options)
        if isinstance(target, type):
            return self._instance(target, args, options)
        if not library.is_library(kind):
            return self.attribute(target, "__call__", kind.__mro__)(*args, **options)
        raise Untraceable(f"it calls {name_of(target if hasattr(target, '__name__') else kind)}")

    def _instance(self, kind: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        if _is_named_tuple(kind):
            return kind(*args, **options)
        if issubclass(kind, BaseException):
            raise Untraceable(f"it may raise {kind.__name__}")
        if library.is_library(kind) or kind.__new__ is not object.__new__:
            raise Untraceable(f"it calls {name_of(kind)}")
        made = object.__new__(kind)
        self._made[id(made)] = {}
        self.attribute(made, "__init__")(*args, **options)
        return self.see(made)

    def _function(self, function: FunctionType) -> FunctionType:
        """A copy that finds stand-ins wherever it looks."""
        if function not in self._functions:
            module = function.__globals__.get("__name__")
            read = partial(self.reads.attribute, function, module=module)
            constructs = bytecode.constructs(read("__code__"))
            # This package's own `try` names its errors. Those are stand-ins, and catch nothing.
            if refused := constructs - ({"try"} if is_fixed(module) else set()):
                raise Untraceable(f"it uses '{max(refused)}' in {function.__name__}")
            self.has_try |= "try" in constructs
            names = _Globals(self, function.__globals__)
            self._snapshots.append(snapshot(names))
            closure = tuple(map(self.see, function.__closure__ or ()))
            copy = FunctionType(function.__code__, names, closure=closure)
            copy.__defaults__ = self.see(read("__defaults__"))
            copy.__kwdefaults__ = self.see(read("__kwdefaults__"))
            self._functions[function] = copy
        return self._functions[function]

    def _extreme(self, plain: Any, beats: Any, *args: Any, **options: Any) -> Any:
        """`min` or `max`."""
        values = list(args[0] if len(args) == 1 else args)
        if options or not self.merge or not all(type(x) in (Symbol, *_VALUES) for x in values):
            return plain(values, **options)
        self.merged = True
        return reduce(lambda best, x: where(beats(x, best), x, best), values)


def _is_named_tuple(kind: Any) -> bool:
    """Whether it is one, with nothing but its fields."""
    names = {name for name in vars(kind) if name[0] != "_"}
    return kind.__bases__ == (tuple,) and names == set(getattr(kind, "_fields", "?"))


def _isinstance(value: Any, classes: Any) -> bool:
    classes = tuple(map(_target, classes if type(classes) is tuple else [classes]))
    return library.ask_type(_target(value), lambda kind: issubclass(kind, classes))
