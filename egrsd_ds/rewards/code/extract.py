"""Finds the code in a reply.

- Only the text after the reasoning counts.
- The code is the last fenced block that defines the function, or for a program the last that reads
  and prints. A block that is cut off gives way to a whole one. Earlier blocks join it if they only
  import or define what it lacks.
- With no such block, the code is whatever stands bare in the text, without the prose around it.

Where the prompt is unfinished code, a reply may be the function's body alone. If it repeats the
signature, it still has the prompt's imports and helpers. A reply with no code has the status
`unanswered`.
"""

import ast
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from egrsd_ds.rewards.code.scripts import DEFINITIONS, IMPORTS, parsed
from egrsd_ds.rewards.code.suite import Suite

_FENCE = re.compile(r"(?P<before>.*?)(?P<marks>`{3,}|~{3,}) ?(?P<language>[\w+#.-]*)[^`]{0,80}")
_TAGS = re.compile(r"\A\s*<(?:answer|code|solution)>|</(?:answer|code|solution)>\s*\Z")
_PYTHON = re.compile(r"(?:i?python|pypy|py)[\d.]*", re.IGNORECASE)
_STARTS_CODE = re.compile(
    r"(?:async def|def|class) \w+ ?[(:]|import \w|from [\w.]+ import |@\w|print\("
    r"|\w[\w, ]{0,80} ?= ?\S|(?:for|while|if) .{1,200}:\s*$|return\b"
)
_READS = re.compile(r"\binput\b|\bstdin\b|\b(?:open|read)\(0")
_WRITES = re.compile(r"\bprint\b|\bstdout\b|\bwrite\(")
_MOST_CUTS = 30  # tries at leaving out what follows the code
_MOST_BLOCKS = 50
_LONGEST_FENCE_LINE = 2000


@dataclass(frozen=True)
class Code:
    written: str  # as the reply has it
    source: str  # as it is run


@dataclass(frozen=True)
class _Block:
    text: str
    is_python: bool  # by its label
    is_closed: bool = True


def find_code(reply: str, suite: Suite) -> Code | None:
    """The last block that fits the task, or else the code that stands bare in the text."""
    reply = _TAGS.sub("", reply.replace("\r\n", "\n"))
    if not _opens_a_block(reply) and (whole := _usable(reply, suite)):
        return whole  # even if its strings hold fences
    blocks = [block for block in _blocks(reply) if block.text.strip()][-_MOST_BLOCKS:]
    if not blocks:
        return _bare(reply, suite)
    ranks = [(*_fit(block, suite), place) for place, block in enumerate(blocks)]
    place = max(ranks)[-1]
    chosen = blocks[place].text
    if not (ranks[place][0] or blocks[place].is_python) and (bare := _bare(reply, suite)):
        return bare  # the block is an example of its output
    code = _usable(chosen, suite) or Code(chosen, textwrap.dedent(chosen))
    helpers = [each.text for each in blocks[:place] if _is_helper(each.text, code.source)]
    return Code("\n".join([*helpers, code.written]), "\n".join([*helpers, code.source]))


def _opens_a_block(reply: str) -> bool:
    return reply.lstrip().startswith(("```", "~~~"))


def _blocks(reply: str) -> Iterator[_Block]:
    """Those that may be Python. A labelled fence starts a block even inside an unfinished one."""
    opening: re.Match[str] | None = None
    lines: list[str] = []

    def block(is_closed: bool) -> Iterator[_Block]:
        assert opening is not None
        margin, language = opening["before"], opening["language"]
        kept = lines if margin.strip() else [line.removeprefix(margin) for line in lines]
        if not language or _PYTHON.fullmatch(language):
            yield _Block("\n".join(kept) + "\n", bool(language), is_closed)

    for line in reply.split("\n"):
        has_marks = len(line) < _LONGEST_FENCE_LINE and ("```" in line or "~~~" in line)
        fence = _FENCE.fullmatch(line.rstrip()) if has_marks else None
        if fence and fence["marks"][0] == "~" and fence["before"].strip():
            fence = None
        if opening is None:
            if fence and "```" not in fence["before"]:
                opening, lines = fence, []
        elif fence is None or not _ends(opening, fence):
            lines.append(line)
        elif fence["language"] and fence.start("language") == fence.end("marks"):
            yield from block(False)
            opening, lines = fence, []
        else:
            lines += [fence["before"]] if fence["before"].strip() else []
            yield from block(True)
            opening = None
    if opening is not None:
        yield from block(False)


def _ends(opening: re.Match[str], fence: re.Match[str]) -> bool:
    """Not a fence in a string, or one that is set deeper, as in a docstring."""
    before, after = fence["before"], fence.string[fence.end("marks") :]
    if not fence["marks"].startswith(opening["marks"]):
        return False
    if before.strip():
        return not after
    return len(before) < len(opening["before"]) + 4 and after[:1] not in ("'", '"')


def _fit(block: _Block, suite: Suite) -> tuple[int, bool, bool]:
    """How surely it is the solution, and not its use, its output or a piece of it."""
    if suite.is_program:
        fit = bool(_READS.search(block.text)) + bool(_WRITES.search(block.text))
    elif _defines(block.text, _wanted(suite), indented=True):
        fit = 2
    else:
        fit = int(bool(suite.opening and re.search(r"\b(?:return|yield)\b", block.text)))
    is_whole = block.is_closed or parsed(block.text) is not None
    return fit, is_whole, block.is_python or fit > 0


def _wanted(suite: Suite) -> Sequence[str]:
    return suite.names or [suite.entry]


def _defines(text: str, names: Sequence[str], indented: bool = False) -> bool:
    named, margin = "|".join(map(re.escape, names)), r"[ \t]*" * indented
    pattern = rf"^{margin}(?:(?:async def|def|class) +(?:{named})\b)|^(?:{named}) *=(?!=)"
    return bool(re.search(pattern, text, re.MULTILINE))


def _usable(text: str, suite: Suite) -> Code | None:
    """The text as a module of its own, or as the rest of the row's unfinished code."""
    alone = text if parsed(text) else textwrap.dedent(text)
    tree = parsed(alone)
    if tree is not None and not any(map(_does_something, tree.body)):
        return None
    if tree is not None and (not suite.opening or _stands_alone(alone, text, suite)):
        return Code(text, alone)
    for source in _continued(suite.opening, text) if suite.opening else ():
        if parsed(source):
            return Code(text, source)
    return None if tree is None else Code(text, alone)


def _stands_alone(alone: str, text: str, suite: Suite) -> bool:
    first = text.lstrip("\n")
    is_a_definition = not first[:1].isspace() and first.startswith(("def ", "class ", "from "))
    return is_a_definition or _defines(alone, [*_wanted(suite), "Solution"])


def _does_something(statement: ast.stmt) -> bool:
    """Prose such as `42` or `Answer: yes` is valid Python too."""
    if isinstance(statement, ast.Expr):
        return any(isinstance(node, ast.Call | ast.Yield) for node in ast.walk(statement))
    return not isinstance(statement, ast.AnnAssign) or statement.value is not None


def _continued(opening: str, body: str) -> Iterator[str]:
    """A body may be indented as the opening is, or otherwise, or have lost its first indent."""
    opening, body = opening.rstrip() + "\n", body.lstrip("\n")
    signature = re.findall(r"^([ \t]*)(?:async )?def ", opening, re.MULTILINE) or [""]
    last = opening.rstrip().rpartition("\n")[2]
    margin = last[: len(last) - len(last.lstrip())]
    margin = margin if len(margin) > len(signature[-1]) else signature[-1] + "    "
    if body[:1].isspace():
        yield opening + body
    yield opening + textwrap.indent(textwrap.dedent(body), margin)
    yield opening + margin + body.lstrip()
    for lost in ("  ", "    ", "\t"):
        yield opening + textwrap.indent(textwrap.dedent(lost + body), margin)


def _bare(reply: str, suite: Suite) -> Code | None:
    """From the first line that looks like code, up to prose or a fence that follows it."""
    lines = re.split(r"^```", reply, flags=re.MULTILINE)[0].split("\n")
    start = next((at for at, x in enumerate(lines) if _STARTS_CODE.match(x.lstrip())), None)
    if start is None:
        return None
    is_body = suite.opening and all(not x or x[0].isspace() for x in lines[: start + 1])
    lines = lines if is_body else lines[start:]
    cuts = [at for at, line in enumerate(lines) if at and _may_be_prose(line)]
    if is_body:  # a model that only continues text goes on to other things
        cuts += [at for at, line in enumerate(lines) if line[:1].strip()][::-1]
    for end in (len(lines), *cuts[:_MOST_CUTS]):
        if code := _usable("\n".join(lines[:end]) + "\n", suite):
            return code
    text = "\n".join(lines)
    is_meant = is_body or re.search(r"^\s*(?:def|class|import) \w|\bprint\(", text, re.MULTILINE)
    return Code(text, suite.opening + text if is_body else text) if is_meant else None


def _may_be_prose(line: str) -> bool:
    if not line[:1].strip() or _STARTS_CODE.match(line):
        return False
    return not re.match(r"else\b|elif\b|except\b|finally\b|try:|[#)\]}]", line) and not parsed(line)


def _is_helper(text: str, code: str) -> bool:
    """Whether an earlier block only imports, or only defines what `code` uses and lacks."""
    tree = parsed(text)
    if tree is None or not all(
        isinstance(x, (*IMPORTS, *DEFINITIONS, ast.Assign)) for x in tree.body
    ):
        return False
    if "__future__" in code or _READS.search(text):
        return False
    names = [x.name for x in tree.body if isinstance(x, DEFINITIONS)]
    for statement in tree.body:
        if isinstance(statement, IMPORTS):
            names += [(x.asname or x.name).partition(".")[0] for x in statement.names]
    missing = [name for name in names if not _defines(code, [name])]
    if len(missing) < len(names):
        return False  # an earlier draft
    return any(re.search(rf"\b{re.escape(name)}\b", code) for name in missing)
