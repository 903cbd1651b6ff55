"""Every text that a command can print, found by following names through the source."""

import ast
import functools

from tests.support.runs import ROOT


@functools.cache
def _modules():
    """For each module: what it defines at its top, and what it imports anywhere."""
    found = {}
    for path in (ROOT / "egrsd_ds").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        tree, defined = ast.parse(path.read_text()), {}
        for node in tree.body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name] = node
            elif isinstance(node, ast.Assign | ast.AnnAssign):
                stored = (x for x in ast.walk(node) if isinstance(x, ast.Name))
                defined |= {x.id: node for x in stored if isinstance(x.ctx, ast.Store)}
        imported = {
            alias.asname or alias.name: (node.module, alias.name)
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        found[name] = defined, imported
    return found


def _running(node):
    """The nodes under `node`, without annotations, docstrings and the help of settings."""
    yield node
    is_help = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "setting"
    for field, value in () if is_help else ast.iter_fields(node):
        for child in value if isinstance(value, list) else [value]:
            is_docstring = isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant)
            if isinstance(child, ast.AST) and field not in ("annotation", "returns"):
                yield from () if is_docstring else _running(child)


def _texts(definition):
    nodes = list(_running(definition))
    joined = [node for node in nodes if isinstance(node, ast.JoinedStr)]
    parts = {id(part) for node in joined for part in node.values}
    for node in joined:
        yield "".join(
            getattr(p, "value", "") if type(p) is ast.Constant else "X" for p in node.values
        )
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in parts:
            yield node.value


def reachable_texts(command):
    """Pairs of a module and a text of several words in it."""
    modules, seen, waiting = _modules(), set(), [(f"egrsd_ds.cli.{command}", "main")]
    while waiting:
        module, name = key = waiting.pop()
        if key in seen or module not in modules:
            continue
        seen.add(key)
        defined, imported = modules[module]
        if name in defined:
            waiting += [(module, x.id) for x in _running(defined[name]) if isinstance(x, ast.Name)]
            short = module.removeprefix("egrsd_ds.")
            yield from ((short, text) for text in _texts(defined[name]) if " " in text.strip())
        elif name in imported:
            waiting.append(imported[name])
