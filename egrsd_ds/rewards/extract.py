"""Finding the answer in a completion or a reference solution, in time linear in its length."""

import re

from egrsd_ds.config.reasoning import THINK, ReasoningMarks

# A box's opening, a box without braces (`\boxed 2`), an escaped character, or a brace.
_BOX_TOKEN = re.compile(
    r"(?P<box>\\(?:boxed|fbox)\s*\{)|\\boxed(?: +|(?=\d))(?P<bare>-?\d+(?:\.\d+)?)(?=[$\s.]|\Z)"
    r"|\\.|[{}]"
)
_STATEMENT = re.compile(
    r"^[ \t]*(?P<hashes>####)(?!#)|^[ \t]*A:|(?i:\banswer[*_]{0,2} ?:"
    r"|\b(?:the|my|our) (?:final |correct )?answer is\b[*_]{0,2}:?"
    r"|^[#* \t]*(?:final )?answer\**[ \t]*$)",
    re.MULTILINE,
)
_DISPLAY_MATH = re.compile(r"\$\$(.+?)\$\$|\\\[(.+?)\\\]", re.DOTALL)
_END_OF_CLAUSE = re.compile(
    r"\.\**\s|[,;]? (?:because|since|which|as|so)\b| \((?!or )[a-z ]{4,40}\)|\n"
)
_STARTS_AS_MATH = re.compile(r"[-+*$(\[\\.]*\d|[$\\]")


def last_boxed(text: str) -> str | None:
    """What the last non-empty box holds. None if there is none, or the text ends inside one."""
    span, cut_off = _scan_boxes(text)
    return None if span is None or cut_off else text[span].strip()


def final_answer(
    completion: str, *, reasoning_open: bool = False, marks: ReasoningMarks = THINK
) -> str | None:
    """The last box after the reasoning has closed, else the last explicit final statement.

    `reasoning_open` says that the prompt opened the reasoning, so the completion has to close it.
    """
    reply = marks.reply(completion, reasoning_open=reasoning_open)
    if reply is not None and not marks.is_think:  # any model can be taught or told to write these
        reply = THINK.reply(reply)
    if reply is None:
        return None
    span, cut_off = _scan_boxes(reply)
    if cut_off:
        return None
    return _last_statement(reply) if span is None else reply[span].strip()


def gold_from_solution(solution: str) -> str | None:
    """A reference solution's last box, else what follows `####` on its last line."""
    boxed = last_boxed(solution)
    if boxed is not None:
        return boxed
    _, hashes, rest = solution.rstrip().rpartition("\n")[2].rpartition("####")
    return (rest.strip() or None) if hashes else None


def _scan_boxes(text: str) -> tuple[slice | None, bool]:
    """Where the last complete, non-empty box is, and whether a later box never closes."""
    starts: list[int | None] = []  # one entry for each open brace; None where it is not a box's
    last = None
    for token in _BOX_TOKEN.finditer(text):
        if token["bare"]:
            last = slice(*token.span("bare"))
        elif token["box"] or token[0] == "{":
            starts.append(token.end() if token["box"] else None)
        elif token[0] == "}" and starts:
            start = starts.pop()
            if start is not None and any(
                not text[i].isspace() for i in range(start, token.start())
            ):
                last = slice(start, token.start())
    after = last.stop if last else -1
    return last, any(start is not None and start > after for start in starts)


def _last_statement(reply: str) -> str | None:
    last_line = reply.rstrip().rfind("\n") + 1
    start = None
    for marker in _STATEMENT.finditer(reply):
        ahead = reply[marker.end() : marker.end() + 80].strip()
        # `####` also opens a Markdown heading, such as "#### Step 2" or "#### 2. Add them".
        is_heading = (
            marker["hashes"]
            and marker.start() < last_line
            and (not _STARTS_AS_MATH.match(ahead) or re.match(r"\**\d+[.)] ", ahead))
        )
        if not is_heading:
            start = marker.end()
    if start is None:
        return None
    rest = reply[start:].lstrip("* \t\r\n")
    display = _DISPLAY_MATH.match(rest)
    clause = (display[1] or display[2]) if display else _END_OF_CLAUSE.split(rest, maxsplit=1)[0]
    return clause.replace("**", "").strip().removesuffix(".").strip() or None
