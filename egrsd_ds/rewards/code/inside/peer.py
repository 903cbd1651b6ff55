"""One end of the talk between the tests and the reply: requests, answers, and stand-ins.

What is passed or returned arrives as follows:

- Numbers, text, bytes, containers, `Decimal`, `Fraction`, dates and NumPy's arrays: As a copy. A
  subclass becomes its plain value, and changes to an argument are copied back after the call.
- An instance of a class that the row defines, such as a list's node: As a copy, with the row's own
  methods.
- An exception: As the same class, or as one of that name.
- Any other object of the reply, such as a generator or an instance of its own class: As a stand-in,
  which can be called, iterated and asked for attributes. It equals no plain value.
- A function or an iterator of the tests: As a stand-in that can only be called or iterated.
"""

import json
from collections.abc import Callable, Collection, Mapping
from typing import Any

from .values import Node, Packer, Unpacker

# An object could say yes to these, whatever the test expects.
_PREDICATES = {x for kind in (str, set) for x in dir(kind) if x[:2] == "is" or x.endswith("with")}
OPERATORS = (
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"),
    *("lt", "le", "gt", "ge", "contains"),
)


class Garbled(BaseException):
    """The other side sent something that is no message."""


class Peer:
    """A subclass says what the other side may ask, and how an object gets there."""

    operations: Mapping[str, Callable[..., Any]]
    shared: Collection[str] = ()
    kept: Collection[str] = ()

    def __init__(self, channel: Any, namespace: dict[str, Any]) -> None:
        self.channel, self.namespace = channel, namespace
        self.classes: dict[str, Any] = {}
        self._lent: dict[int, Any] = {}
        self._numbers: dict[int, int] = {}
        self._borrowed: dict[int, Remote] = {}

    def send(self, message: Any, kind: bytes = b"M") -> None:
        self.channel.write(kind + json.dumps(message, separators=(",", ":")).encode() + b"\n")
        self.channel.flush()

    def ask(self, operation: str, *arguments: Any) -> Any:
        """Have the other side do it, and meanwhile do what that side asks."""
        packer = Packer(self)
        values = [packer.value(each) for each in arguments]
        self.send({"ask": operation, "values": values, "nodes": packer.nodes})
        try:
            while "ask" in (message := json.loads(self.channel.readline()[1:])):
                self.answer(message)
            unpacker = Unpacker(self, message["nodes"], packer.objects)
            values = [unpacker.value(each) for each in message["values"]]
            if "raised" not in message:
                return values[0]
            error = _error(operation, str(message["raised"]), *values)
        except MemoryError:
            raise
        except Exception as cause:
            raise Garbled(type(cause).__name__) from None
        raise error

    def answer(self, request: dict[str, Any]) -> None:
        unpacker = Unpacker(self, request["nodes"])
        operation, arguments = self.operations[request["ask"]], request["values"]
        message: dict[str, Any] = {}
        try:
            values = [operation(*[unpacker.value(each) for each in arguments])]
        except Exception as error:
            message["raised"] = self.described(error)
            values = [type(error), *(x for x in error.args if isinstance(x, str | int | float))]
        packer = Packer(self, unpacker.objects)
        self.send(message | {"values": [packer.value(x) for x in values], "nodes": packer.nodes})

    def described(self, error: Exception) -> str:
        return type(error).__name__

    def call(self, function: "Remote", arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        return self.ask("call", function, arguments, named)

    def reference(self, value: Any) -> Node:
        if isinstance(value, Remote):
            return ["yours", value.__dict__["number"]]
        number = self._numbers.setdefault(id(value), len(self._lent))
        self._lent[number] = value
        name = getattr(value, "__name__", None) if callable(value) else None
        return ["mine", number, name if isinstance(name, str) else f"<{type(value).__name__}>"]

    def referent(self, kind: str, parts: list[Any]) -> Any:
        if kind == "yours":
            return self._lent[parts[0]]
        number, label = parts
        return self._borrowed.setdefault(number, Remote(self, number, str(label)[:80]))

    def shared_class(self, name: str) -> Any:
        found = self.namespace.get(name)
        if name not in self.shared:
            raise TypeError(f"{name} is no class of the row")
        return (
            found if isinstance(found, type) else self.classes.setdefault(name, type(name, (), {}))
        )


def _error(operation: str, text: str, kind: Any, *arguments: Any) -> Exception:
    # From a call, StopIteration would quietly end a loop over the cases.
    if not issubclass(kind, Exception) or (issubclass(kind, StopIteration) and operation != "next"):
        kind = RuntimeError
    try:
        error = kind.__new__(kind)
    except TypeError:
        error = Exception()
    error.args, error.from_the_other_side = arguments, text
    return error


def _forwarded(operation: str) -> Callable[..., Any]:
    return lambda self, *others: self.__dict__["peer"].ask(operation, self, *others)


def _operator(operation: str) -> Callable[..., Any]:
    def method(self: "Remote", other: Any) -> Any:
        if self.__dict__["is_built"] or isinstance(other, Remote):
            return self.__dict__["peer"].ask(operation, self, other)
        return other in iter(self) if operation == "contains" else NotImplemented

    return method


class Remote:
    """Stands for an object of the other side. It equals no plain value, and is not shown one.

    Operators work between two of these, and on an instance that the tests built themselves.
    """

    def __init__(self, peer: Peer, number: int, label: str) -> None:
        self.__dict__.update(peer=peer, number=number, label=label, is_built=False)

    def __getattribute__(self, name: str) -> Any:
        """Special names stay here, since libraries act on what they find under them."""
        own = object.__getattribute__(self, "__dict__")
        is_special = name.startswith("__") and name not in ("__name__", "__doc__")
        if is_special or (name in _PREDICATES and not own["is_built"]):
            return object.__getattribute__(self, name)
        return own["peer"].ask("getattr", self, name)

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self.__dict__["peer"].call(self, arguments, named)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, Remote):
            return NotImplemented
        return self is other or self.__dict__["peer"].ask("eq", self, other) is True

    def __instancecheck__(self, value: object) -> bool:
        return isinstance(value, Remote) and self.__dict__["peer"].ask("isinstance", value, self)

    __hash__ = _forwarded("hash")


for _name in ("bool", "len", "iter", "next", "str", "repr", "neg", "setattr"):
    setattr(Remote, f"__{_name}__", _forwarded(_name))
for _name in ("getitem", "setitem", "delitem"):
    setattr(Remote, f"__{_name}__", _forwarded(_name))
for _name in OPERATORS:
    setattr(Remote, f"__{_name}__", _operator(_name))
