"""The marks that set a model's reasoning apart from its reply."""

import re
from dataclasses import dataclass

# A control token as templates spell them: <think>, <|end|>, [THINK], ◁think▷.
MARKUP = re.compile(r"<[^<>\s]+>|\[[^\[\]\s]+\]|◁[^◁▷\s]+▷")


@dataclass(frozen=True)
class ReasoningMarks:
    """A reasoned reply reads `opening`, the reasoning, `closing`, the reply.

    `start` and `end` are the parts of `opening` and `closing` by which the grader knows them.
    """

    start: str
    end: str
    opening: str = ""  # by default, `start`
    closing: str = ""  # by default, `end`

    def __post_init__(self) -> None:
        object.__setattr__(self, "opening", self.opening or self.start)
        object.__setattr__(self, "closing", self.closing or self.end)

    @property
    def is_think(self) -> bool:
        return (self.start, self.end) == (THINK.start, THINK.end)

    def left_open(self, prompt: str) -> bool:
        """Whether the completion of `prompt` starts inside the reasoning."""
        return prompt.rstrip().endswith((self.start.rstrip(), self.opening.rstrip()))

    def reply(self, completion: str, *, reasoning_open: bool = False) -> str | None:
        """What follows the last reasoning. None if that never closed."""
        *reasoned, reply = _spaced(self.end).split(completion)
        unfinished = _spaced(self.start).search(reply) or (reasoning_open and not reasoned)
        return None if unfinished else reply

    def plain(self, text: str) -> str:
        """`text` without these marks and think tags, as templates drop or refuse what they mark."""
        if not self.is_think:
            for mark in (self.closing.strip(), self.end):
                text = _spaced(mark).sub("\n", text)
            for mark in (self.opening.strip(), self.start):
                text = _spaced(mark).sub("", text)
        return text.replace(THINK.start, "").replace(THINK.end, "\n").strip()

    def split(self, text: str) -> tuple[str, str]:
        """The plain reasoning and reply of a text in these marks or in think tags."""
        for mark in (self.closing.strip(), self.end, THINK.end):
            *reasoned, reply = _spaced(mark).split(text)
            if reasoned:
                break
        return self.plain("\n".join(reasoned)), self.plain(reply)


def _spaced(mark: str) -> re.Pattern[str]:
    """Some tokenizers decode a space on each side of a control token."""
    parts = (part.strip() for part in re.split(f"({MARKUP.pattern})", mark))
    return re.compile(r"\s*".join(re.escape(part) for part in parts if part))


THINK = ReasoningMarks("<think>", "</think>", "<think>\n", "\n</think>\n\n")
