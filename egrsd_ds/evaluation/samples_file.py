"""An evaluation's `samples.jsonl`, read and written.

A line of `samples.jsonl` has `benchmark`, `problem_index`, `sample_index`, `problem`, `gold`,
`solution`, `system`, `wording` (its own template or system prompt, if any), `completion`,
`token_ids`, `length`, `finished`, `forced`, `reasoning_open`, the marks `reasoning_start` and
`reasoning_end`, `fit`, the extracted `answer`, and the verdict: `correct`, `score`, `status`,
`detail`, `grader_version`. With a reward function it also has the problem's `row`, and a score of
at least 1 counts as correct. `rewards` has the value of each of `--reward-funcs`. `context` has the
earlier turns, tools and prefill of a chat, and `completion` begins with that prefill. For an
episode, `token_ids` are those of all the model's turns, and `episode` has the `messages`, `turns`
and `counts`, the environment's `opening` and `reward`, the grader's `feedback`, and in `between`
each earlier turn's length with the ids that follow it.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from egrsd_ds.config.reasoning import THINK, ReasoningMarks
from egrsd_ds.data.problem import Problem
from egrsd_ds.errors import UserError
from egrsd_ds.rewards.verdict import FIRST_GRADER_VERSION, GRADER_VERSION
from egrsd_ds.tools.transcript import Transcript
from egrsd_ds.tracking import files

SAMPLES = "samples.jsonl"

Key = tuple[str, int, int]  # benchmark, problem index, sample index


@dataclass(frozen=True, kw_only=True)
class Sample:
    """One line of `samples.jsonl`."""

    benchmark: str
    problem_index: int  # among the benchmark's usable rows, from 0, whatever --limit is
    sample_index: int
    problem: str
    gold: str
    solution: str = ""  # the reference solution, where the benchmark has one
    system: str = ""  # the problem's own system message
    wording: Mapping[str, str | None] = field(default_factory=dict)  # as in `Problem`
    context: Mapping[str, Any] = field(default_factory=dict)  # as in `Problem`
    completion: str  # with any prefill; of an episode, the last turn
    length: int | None = None  # tokens, with the end token; None if not sampled or not known
    finished: bool = True  # False: cut off
    forced: bool = False  # `completion` ends in a forced answer, which is not among its tokens
    reasoning_open: bool = False  # the prompt opened the reasoning
    reasoning_start: str = THINK.start  # the marks that it was graded by
    reasoning_end: str = THINK.end
    fit: str = "whole"  # "capped": less room than max_new_tokens; "too_long": not sampled
    answer: str | None = None  # as extracted
    correct: bool = False
    score: float = 0.0
    rewards: Mapping[str, float | None] = field(default_factory=dict)  # by --reward-funcs' names
    status: str = "unanswered"  # a `Verdict`'s
    detail: str = ""
    grader_version: int = GRADER_VERSION  # of the rules that gave the verdict
    token_ids: tuple[int, ...] = ()  # the completion's, with the end token
    row: Mapping[str, Any] = field(default_factory=dict)  # kept only for a reward function
    # Where tools or a user answered: a `Transcript`, a trajectory's `between`, and any `feedback`.
    episode: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        return self.benchmark, self.problem_index, self.sample_index

    @property
    def transcript(self) -> Transcript | None:
        return Transcript.from_json(self.episode) if self.episode else None

    def asked(self, **others: Any) -> Problem:
        """Its problem, with `others` in place of some of the fields."""
        context: Any = {k: x if isinstance(x, str) else tuple(x) for k, x in self.context.items()}
        texts = self.problem, self.solution, self.gold, self.system
        return replace(Problem(*texts, self.row, wording=self.wording, **context), **others)

    @property
    def marks(self) -> ReasoningMarks:
        return ReasoningMarks(self.reasoning_start, self.reasoning_end)


def read_samples(path: str | Path) -> Iterator[Sample]:
    """A folder's or a file's samples one by one, in the order in which they finished.

    A last line that a kill cut short is passed over.
    """
    path = Path(path).expanduser()
    file = path / SAMPLES if path.is_dir() else path
    try:
        lines = file.open("rb")
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}.") from None
    with lines:
        for number, line in enumerate(lines, start=1):
            try:
                row = known_fields(Sample, json.loads(line))
                row["token_ids"] = tuple(row.get("token_ids", ()))
                row.setdefault("grader_version", FIRST_GRADER_VERSION)
                yield Sample(**row)
            except (ValueError, TypeError, AttributeError):
                if line.endswith(b"\n") and line.strip():
                    raise UserError(
                        f"{file} is damaged: line {number} is not a sample. Delete that line, "
                        "and `egrsd eval` samples it again."
                    ) from None


def holds_samples(path: Path) -> bool:
    """Whether a file is an evaluation's, and not one of completions made elsewhere."""
    with suppress(OSError, ValueError, AttributeError), path.open("rb") as file:
        names = json.loads(file.readline(1 << 26)).keys()
        return {"benchmark", "problem_index", "sample_index", "gold", "token_ids"} <= names
    return False


def append_samples(folder: Path, samples: Sequence[Sample]) -> None:
    with writing(folder):
        files.JsonLines(folder / SAMPLES).append(*map(vars, samples))
        files.sync_file(folder / SAMPLES)


def writing(folder: Path) -> AbstractContextManager[None]:
    return files.writing(folder, "The samples written so far", "the same command again")


def known_fields(kind: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Without the fields that a later release added."""
    names = {part.name for part in fields(kind)}
    return {name: value for name, value in stored.items() if name in names}
