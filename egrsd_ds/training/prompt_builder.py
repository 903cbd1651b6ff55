"""A run's prompts, and the window that they share with the completion."""

import json
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.config.compatibility import check_four_bit_checkpoint
from egrsd_ds.config.prompts import TeacherPromptSettings, local_time
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt, StudentPrompts, TeacherPrompts, most_tokens
from egrsd_ds.errors import UserError
from egrsd_ds.models.source import ModelSource, open_source
from egrsd_ds.models.teacher_model import OtherTeacher, open_teacher
from egrsd_ds.rollout.episodes import EpisodeKind
from egrsd_ds.rollout.multi_turn import open_episode
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.tools.counterpart import Counterpart
from egrsd_ds.tools.opening import open_counterpart

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PromptBuilder:
    """The student's and the teacher's prompts, and the tokens that they leave for a reply."""

    student: StudentPrompts
    teacher: TeacherPrompts | None
    max_length: int
    reserve: int = 0  # tokens that a forced answer may add
    has_targets: bool = False  # the solutions are trained on as they are

    def room(self, problem: Problem) -> int:
        """Tokens left for a completion once all of the reference is cut."""
        teacher = self.teacher.shortest(problem) if self.teacher else 0
        return self.max_length - max(len(self.student.prompt(problem).ids) + self.reserve, teacher)

    def with_feedback(
        self, problem: Problem, template: str, feedback: str, turn: int, length: int
    ) -> Prompt:
        """The teacher's, ahead of `length` tokens. Empty if it cannot fit. Turns count from 1."""
        assert self.teacher is not None
        room, template = self.max_length - length, template.replace("{turn}", str(turn))
        shown = self.teacher.with_feedback(problem, template, feedback, room)
        return shown if len(shown.ids) <= room else Prompt((), cut=True)

    def with_hindsight(
        self, problem: Problem, template: str, effects: Sequence[str], trajectory: Trajectory
    ) -> list[Prompt]:
        """The teacher's for each turn. It is empty for one that caused nothing."""
        return [
            self.with_feedback(problem, template, effect, at, turn.stop - trajectory.prompt_length)
            if effect.strip()
            else Prompt(())
            for at, (effect, turn) in enumerate(zip(effects, trajectory.turns, strict=True), 1)
        ]

    def fitting(self, problems: Sequence[Problem], noun: str = "problem") -> list[Problem]:
        """The problems whose prompt leaves room for a completion. The others are reported."""
        self.student.check(problems, targets=self.has_targets)
        # Only the rare long problem needs to be tokenised here, and each set of tools once.
        sure: dict[str, int] = {}
        kept: list[Problem] = []
        long: list[Problem] = []
        for problem in problems:
            if (tools := json.dumps(problem.tools)) not in sure:
                sure[tools] = self.room(Problem("", tools=problem.tools)) // 2
            fits = most_tokens(problem) < sure[tools] or self.room(problem) > 0
            (kept if fits else long).append(problem)
        limit = f"the window of {self.max_length} tokens (--max-length, or the model's own limit)"
        if not kept:
            raise UserError(f"No {noun}'s prompt fits in {limit}.")
        if long:
            logger.warning(
                "Left out %d of %d %ss whose prompt alone fills %s, such as %r.",
                len(long),
                len(problems),
                noun,
                limit,
                long[0].problem[:60],
            )
        return kept


def teacher_prompts(
    student: StudentPrompts,
    settings: TeacherPromptSettings,
    context: str | None,
    examples: Sequence[Problem] | None = None,
) -> TeacherPrompts | None:
    """For a method's `context`. None with no teacher, or one that reads the student's prompt."""
    if context is None or (context == "none" and not settings.has_context):
        return None
    concise, plain = context == "concise", context == "none"
    return TeacherPrompts(student, settings, concise=concise, plain=plain, examples=examples)


def make_prompt_builder(
    settings: TrainSettings,
    tokenizer: Any,
    max_length: int,
    examples: Sequence[Problem] | None = None,
) -> PromptBuilder:
    """The prompts that the settings' method needs. `examples` are as for `TeacherPrompts`."""
    student, context = StudentPrompts(tokenizer, settings.prompts), settings.method.spec.context
    teacher = teacher_prompts(student, settings.teacher_prompts, context, examples)
    return PromptBuilder(student, teacher, max_length, has_targets=not settings.method.spec.samples)


def open_prompting(
    settings: TrainSettings,
    now: str | None = None,
    examples: Sequence[Problem] | None = None,
    counterpart: Counterpart | None = None,
) -> tuple[ModelSource, list[OtherTeacher], PromptBuilder, EpisodeKind]:
    """The student's and any other teacher's small files, their prompts, and the episode.

    A template that prints the date keeps to `now`, which the prompts' settings then record.
    """
    source = open_source(settings.model, settings.prompts.chat_template)
    if source.four_bit:
        check_four_bit_checkpoint(settings.model.model, settings.flat())
    dated = settings.prompts.dated(source.tokenizer.chat_template, now or local_time())
    settings = replace(settings, prompts=dated)
    teachers = [open_teacher(settings.model, spec, source) for spec in settings.other_teachers]
    readers = [source, *(each.source for each in teachers if each.source)]
    max_length = min(each.max_length(settings.batch.max_length) for each in readers)
    prompts = make_prompt_builder(settings, source.tokenizer, max_length, examples)
    episode = open_episode(source, prompts.student, counterpart, settings.sampling.force_answer)
    return source, teachers, replace(prompts, reserve=episode.reserve), episode


def fitting_problems(settings: TrainSettings, problems: Sequence[Problem]) -> list[Problem]:
    """Those that a run would train on, with their tools, for a caller that starts none."""
    with ExitStack() as cleanup:
        settings, counterpart = open_counterpart(settings, cleanup)
        *_, prompts, episode = open_prompting(settings, counterpart=counterpart)
        return prompts.fitting(list(map(episode.equipped, problems)))
