"""Tells whether a user's function is still the same one, by its content and not by its name.

An identity maps each part of the function, in words that a message can use, to a digest.
"""

import ast
import dis
import enum
import functools
import hashlib
import importlib.machinery
import numbers
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from egrsd_ds.config.objects import PythonObject

Identity = dict[str, str]

_LIBRARIES = tuple(
    {sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib")}
    | {str(Path(__file__).parents[1]) + os.sep}
)
_SCALARS = (str, bytes, numbers.Number, type(None), range, PurePath, enum.Enum)
_DEEPEST = 40  # levels of functions, attributes and containers


def identify(function: str) -> Identity:
    """Of a setting's function. One in a file is known by that file and the files it imports."""
    if isinstance(function, PythonObject):
        return dict(_parts(function.value, "", {}))
    source, _, name = function.rpartition(":")
    file = Path(source).expanduser() if source.endswith(".py") else _module_file(source, [])
    if file is None or not file.is_file():  # loading it will say what is wrong
        return {"its name": _digest(function)}
    texts = _with_imports(file.resolve(), [str(file.resolve().parent)], {})
    return {"its name": _digest(name), "its source": _digest(sorted(texts.values()))}


def summary(identities: Iterable[Identity]) -> str:
    """One short digest of several functions."""
    return _digest([sorted(identity.values()) for identity in identities])


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _is_library(file: str | Path) -> bool:
    return str(file).startswith(_LIBRARIES) or "-packages" + os.sep in str(file)


def _module_file(name: str, folders: list[str]) -> Path | None:
    """Where `import name` would look, found without running anything."""
    search: Any = [*folders, os.getcwd(), *sys.path]
    spec = None
    for part in name.split("."):
        if search is None or not (spec := importlib.machinery.PathFinder.find_spec(part, search)):
            return None
        search = spec.submodule_search_locations and list(spec.submodule_search_locations)
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


def _with_imports(file: Path, folders: list[str], texts: dict[Path, str]) -> dict[Path, str]:
    """The file's code without comments, and that of the user's other files that it imports."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # loading it will say what is wrong
        return texts
    texts[file] = ast.unparse(tree)
    for node in ast.walk(tree):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        names, roots = [alias.name for alias in node.names], folders
        if isinstance(node, ast.ImportFrom):
            roots = [str(file.parents[: node.level][-1])] if node.level else folders
            names = [node.module or "", *(f"{node.module or ''}.{n}".lstrip(".") for n in names)]
        for found in filter(None, (_module_file(name, roots) for name in names if name)):
            if found.resolve() not in texts and not _is_library(found):
                _with_imports(found.resolve(), folders, texts)
    return texts


def _parts(
    value: Any, path: str, seen: dict[int, Any], depth: int = 0
) -> Iterator[tuple[str, str]]:
    """A function's code, and each value that it reads from around it, under a name of its own."""
    label = f"`{path}`" if path else "its code"
    inner = None if id(value) in seen or depth > _DEEPEST else _members(value)
    if inner is None:
        yield label, _digest(_plain(value, seen, depth))
        return
    seen[id(value)] = value
    is_ours = isinstance(value, FunctionType) and not _is_library(value.__code__.co_filename)
    yield label, _digest(_code(value.__code__) if is_ours else _name(value))
    for name, member in inner.items():
        yield from _parts(member, f"{path}.{name}".lstrip("."), seen, depth + 1)


def _members(value: Any) -> dict[str, Any] | None:
    """What a function or an object depends on, by name. None for plain data and modules."""
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, **value.keywords}
    if isinstance(value, MethodType):
        return {"method": value.__func__, "self": value.__self__}
    if isinstance(value, FunctionType):
        return _captured(value)
    if isinstance(value, (*_SCALARS, ModuleType, list, tuple, set, frozenset, dict)):
        return None
    kind = value if isinstance(value, type) else type(value)
    attributes = dict(getattr(value, "__dict__", {})) if kind is not value else {}
    if "__wrapped__" in attributes:  # such as functools.cache's
        return {"__wrapped__": attributes["__wrapped__"]}
    if users := [base for base in reversed(kind.__mro__) if not _is_library_class(base)]:
        declared = {name: x for base in users for name, x in vars(base).items()}
        kept = {n: x for n, x in declared.items() if not n.startswith("_") or callable(x)}
        return {name: getattr(x, "__func__", x) for name, x in kept.items()} | attributes
    if callable(value) and attributes:  # a library's reward object is known by its plain settings
        return {
            name: x for name, x in attributes.items() if isinstance(x, (*_SCALARS, list, tuple))
        }
    return None


def _is_library_class(kind: type) -> bool:
    module = sys.modules.get(kind.__module__)
    file = getattr(module, "__file__", None)
    return (
        _is_library(file) if file else kind.__module__.partition(".")[0] in sys.stdlib_module_names
    )


def _captured(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    found = {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    for name in () if _is_library(code.co_filename) else _globals_read(code):
        if name in function.__globals__:
            found[name] = function.__globals__[name]
    return found


def _globals_read(code: CodeType) -> list[str]:
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return names + [name for inner in nested for name in _globals_read(inner)]


def _code(code: CodeType) -> Any:
    """Its instructions, without the file and the lines, which differ from cell to cell."""
    constants = [_code(x) if isinstance(x, CodeType) else _plain(x, {}, 0) for x in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, constants


def _name(value: Any) -> str:
    return getattr(value, "__qualname__", type(value).__qualname__)


def _plain(value: Any, seen: dict[int, Any], depth: int) -> Any:
    """Data in a form whose `ascii` is the same in every process."""
    if isinstance(value, _SCALARS):
        return value
    if isinstance(value, re.Pattern):
        return value.pattern, value.flags
    if isinstance(value, ModuleType):
        return value.__name__
    if id(value) in seen or depth > _DEEPEST:
        return _name(value)
    if isinstance(value, Mapping | set | frozenset | list | tuple):
        inside = seen | {id(value): value}
        items = value.items() if isinstance(value, Mapping) else value
        texts = [ascii(_plain(item, inside, depth + 1)) for item in items]
        return sorted(texts) if isinstance(value, set | frozenset) else texts
    if hasattr(value, "shape") and hasattr(value, "tolist"):  # an array or a tensor
        return _digest(value.tolist())
    return list(_parts(value, "", seen, depth)) if _members(value) is not None else _name(value)
