"""The completions to be scored, as token ids that fit the model, and then with their scores."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from egrsd_ds.config.diagnose_settings import DiagnoseSettings, Selection
from egrsd_ds.config.reasoning import THINK, ReasoningMarks
from egrsd_ds.config.saved_runs import trained_folder
from egrsd_ds.data.labels import file_label
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.reasoning_marks import reasoning_marks
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.benchmarks import known_name
from egrsd_ds.evaluation.completion_files import read_completions
from egrsd_ds.evaluation.sample_grading import graded, with_marks
from egrsd_ds.evaluation.samples_file import SAMPLES, Sample, holds_samples, read_samples
from egrsd_ds.evaluation.summary_file import SUMMARY
from egrsd_ds.models.architecture import text_config
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.trained_model import TrainedModel
from egrsd_ds.rewards.grader import Grader
from egrsd_ds.rollout.protocol import Completion
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.training.prompt_builder import PromptBuilder

# Without a part of its own, the reference would vanish from every completion that is too long.
_REFERENCE_SHARE = 4


@dataclass(frozen=True)
class Trace:
    benchmark: str
    problem_index: int
    sample_index: int
    problem: Problem  # its solution is what the teacher is shown
    correct: bool
    tokens: np.ndarray  # [T] int32, never empty
    full_length: int  # before any cut
    between: Sequence[tuple[int, Sequence[int]]] = ()  # as in `Trajectory`
    effects: Sequence[str] = ()  # what each turn of an episode caused

    @property
    def turn_lengths(self) -> list[int]:
        earlier = [length for length, _ in self.between]
        return [*earlier, len(self.tokens) - sum(earlier)]

    def after(self, prompt: Sequence[int]) -> Trajectory:
        trajectory, tokens = Trajectory.from_prompt(prompt), iter(self.tokens.tolist())
        replies = [*(reply for _, reply in self.between), ()]
        for length, reply in zip(self.turn_lengths, replies, strict=True):
            turn = Completion(tuple(itertools.islice(tokens, length)), (0.0,) * length, True)
            trajectory = trajectory.with_completion(turn).with_context(reply)
        return trajectory


@dataclass(frozen=True)
class Scored:
    """Every trace's tokens end to end, as float32 [N] in nats."""

    traces: Sequence[Trace]
    entropy: np.ndarray  # the teacher's
    teacher_logprob: np.ndarray  # the teacher's weights and the teacher's prompt
    no_context_logprob: np.ndarray  # the teacher's weights and the student's prompt
    student_logprob: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(trace.tokens) for trace in self.traces])

    @property
    def starts(self) -> np.ndarray:
        """[traces + 1]: where each trace starts, then N."""
        return np.concatenate([[0], self.lengths.cumsum()])

    @property
    def remaining(self) -> np.ndarray:
        """[N]: the tokens that follow each one in its turn."""
        lengths = np.array([length for trace in self.traces for length in trace.turn_lengths])
        ends = np.repeat(lengths.cumsum(), lengths)
        return (ends - 1 - np.arange(len(ends))).astype(np.int32)

    @property
    def correct(self) -> np.ndarray:
        """[N]: whether each token's completion is correct."""
        return np.repeat([trace.correct for trace in self.traces], self.lengths)


def saved_samples(path: Path, settings: DiagnoseSettings) -> Iterator[Sample]:
    """An evaluation's samples, or a file's completions, which are graded here."""
    path = path.parent if path.name == SUMMARY else path
    if path.is_dir() or holds_samples(path):
        yield from _selected(read_samples(path), settings.selection)
        return
    grading, prompts = settings.evaluation.grading, settings.evaluation.prompts
    model = settings.evaluation.model
    if folder := trained_folder(model.adapter):
        model = TrainedModel.open(folder).settings(model)
    tokenizer = open_source(model, prompts.chat_template).tokenizer
    marks = reasoning_marks(tokenizer, prompts.marks)
    rows = read_completions(path, settings.file, own_reward=grading.custom, grader=grading.grader)
    samples = (with_marks(sample, marks) for sample in _selected(rows, settings.selection))
    with Grader(grading) as grader:
        yield from graded((_with_problem(sample, path) for sample in samples), grader)


def _with_problem(sample: Sample, path: Path) -> Sample:
    if not sample.problem:
        raise UserError(
            f"{path} has completions without their problem, which the model must be shown. Name "
            "its column with --problem-column."
        )
    return sample


def _selected(samples: Iterable[Sample], only: Selection) -> Iterator[Sample]:
    wanted = {known_name(name) or file_label(name) for name in only.benchmark}
    seen: set[str] = set()
    for sample in samples:
        name = known_name(sample.benchmark) or sample.benchmark
        seen.add(name)
        if (
            (not wanted or name in wanted)
            and (only.limit is None or sample.problem_index < only.limit)
            and (only.samples is None or sample.sample_index < only.samples)
        ):
            yield sample
    if missing := sorted(wanted - seen):
        raise UserError(
            f"--benchmark {missing[0]} is not among the completions, which are of "
            f"{', '.join(sorted(seen))}."
        )


def fit_traces(
    samples: Iterable[Sample],
    source: ModelSource,
    prompt_builder: PromptBuilder,
    most: int | None,
    *,
    hindsight: bool = False,
) -> tuple[list[Trace], list[str]]:
    """Traces of at most `most` tokens in the samples' own order, and what was done to them."""
    traces: dict[tuple[str, int, int], Trace] = {}
    counts: Counter[str] = Counter()
    for sample in samples:
        answer = f"\\boxed{{{sample.gold}}}" if sample.gold else ""
        problem, told = sample.asked(solution=sample.solution or answer, row={}), sample.transcript
        problem = told.opened(problem) if told else problem
        tokens, between = sample.token_ids, sample.episode.get("between", ())
        if not tokens or not _are_this_models(sample, source):
            if between:
                raise UserError(
                    "These episodes were sampled with another tokenizer than this model's, so it "
                    "cannot score them. Leave out --completions, and it samples its own."
                )
            opens = prompt_builder.student.prompt(problem).reasoning_open
            tokens = _encoded(sample, source, prompt_builder.student.marks, opens)
            counts["encoded"] += bool(tokens)
        room = _room(problem, len(tokens) + sum(len(x) for _, x in between), prompt_builder)
        room = _own_tokens(room, between)
        counts["all"] += 1
        if not tokens or room <= 0:
            counts["empty" if room > 0 else "unfit"] += 1
            continue
        kept = min(len(tokens), most or len(tokens))
        counts["cut"] += room < kept
        counts["shortened"] += kept < len(tokens) and kept <= room
        if not (told and hindsight):
            counts["answer only"] += bool(not sample.solution and sample.gold)
            counts["no reference"] += not problem.solution
        traces[sample.key] = Trace(
            *sample.key,
            problem,
            sample.correct,
            np.array(tokens[: min(kept, room)], np.int32),
            len(tokens),
            _before(min(kept, room), between),
            told.effects(sample.episode.get("feedback", "")) if told else (),
        )
    window = f"the limit of {prompt_builder.max_length:,} tokens (the model's, or --max-length)"
    if not traces:
        cause = f"no prompt fits {window}" if counts["unfit"] else "they are empty, or not there"
        raise UserError(f"No completion can be scored: {cause}. Check {SAMPLES} or --completions.")
    wording = {
        "cut": f"were cut to {window}; only their beginning is scored",
        "shortened": f"were cut to --max-new-tokens {most}",
        "unfit": f"are left out, as their prompt alone fills {window}",
        "empty": "are left out for being empty",
        "encoded": "came without this model's token ids, so their text was tokenised",
        "answer only": "have no reference solution, so the teacher is shown the answer",
        "no reference": "have neither a solution nor an answer to show the teacher",
    }
    notes = [
        f"{counts[name]:,} of {counts['all']:,} completions {text}."
        for name, text in wording.items()
        if counts[name]
    ]
    return [traces[key] for key in sorted(traces)], notes


def _own_tokens(room: int, between: Sequence[tuple[int, Sequence[int]]]) -> int:
    """How many of the model's tokens fit in `room`, with the replies that lie between them."""
    own = 0
    for length, reply in between:
        if room <= length + len(reply):
            return own + min(room, length)
        own, room = own + length, room - length - len(reply)
    return own + room


def _before(
    end: int, between: Sequence[tuple[int, Sequence[int]]]
) -> Sequence[tuple[int, Sequence[int]]]:
    """Of the turns that another follows within the first `end` of the model's tokens."""
    return between[: sum(x < end for x in itertools.accumulate(n for n, _ in between))]


def _room(problem: Problem, length: int, prompt_builder: PromptBuilder) -> int:
    """Tokens for a completion of `length`, once the reference has what it needs of its share."""
    room, teacher = prompt_builder.room(problem), prompt_builder.teacher
    share = max(room, 0) // _REFERENCE_SHARE
    if teacher is None or length <= room - share:
        return room - share
    # Measured in the prompt, as a text alone may tokenise differently.
    needed = len(teacher.prompt(problem, prompt_builder.max_length).ids) - teacher.shortest(problem)
    if teacher.needs_analysis:
        needed += teacher.settings.analysis_tokens
    return room - min(max(needed, 0), share)


def _are_this_models(sample: Sample, source: ModelSource) -> bool:
    ids = sample.token_ids
    if min(ids) < 0 or max(ids) >= text_config(source.config).vocab_size:
        return False
    earlier = sum(length for length, _ in sample.episode.get("between", ()))
    ids, completion = ids[earlier:], sample.completion if earlier else _written(sample)
    # The text lacks the token that stopped it, and it may have had other stop tokens than ours.
    texts = [
        source.tokenizer.decode(list(body), clean_up_tokenization_spaces=False)
        for body in (ids[:-1], ids)
    ]
    if sample.forced:  # the cap may have cut a character in two
        return completion.startswith(texts[0].rstrip("\ufffd"))
    return completion in texts


def _written(sample: Sample) -> str:
    return sample.completion.removeprefix(sample.context.get("prefill", ""))


def _encoded(
    sample: Sample, source: ModelSource, marks: ReasoningMarks, prompt_opens: bool
) -> tuple[int, ...]:
    """The text's tokens in this model's marks, which open once between its prompt and the text."""
    text = _written(sample).encode(errors="replace").decode()
    if sample.marks.is_think and not marks.is_think:
        text = re.sub(rf"{THINK.start}\n?", lambda _: marks.opening, text)
        text = re.sub(rf"\n?{THINK.end}\n*", lambda _: marks.closing, text)
    tags = [tag for tag in (marks.opening.strip(), marks.start) if text.lstrip().startswith(tag)]
    if prompt_opens and tags:
        text = text.lstrip().removeprefix(tags[0]).lstrip("\n")
    elif text and sample.reasoning_open and not prompt_opens and not tags:
        text = marks.opening + text
    return tuple(source.tokenizer.encode(text, add_special_tokens=False, verbose=False))
