"""`--dry-run`: the resolved settings, the prompts as the model gets them, its marks and stops."""

import logging
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from egrsd_ds.config.methods import MethodSettings
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import Prompt, TeacherPrompts
from egrsd_ds.errors import Unreachable
from egrsd_ds.models.source import open_source
from egrsd_ds.terminal import quiet_libraries
from egrsd_ds.training.inputs import training_problems
from egrsd_ds.training.prompt_builder import make_prompt_builder
from egrsd_ds.training.references import Reference, given_reference

logger = logging.getLogger(__name__)

_EXAMPLE = Problem("What is 6 × 7?", "Six sevens make \\boxed{42}.", "42")


def _teacher_prompts(
    method: MethodSettings, teacher: TeacherPrompts, problem: Problem, room: int
) -> dict[str, Prompt]:
    prompts = {}
    if method.spec.context != "feedback":
        given = given_reference(method.spec.context, problem) or Reference("[the answer]")
        solution = "[a correct rollout]" if method.spec.grades_first else given.solution
        solved = replace(problem, solution=solution)
        prompts["Teacher prompt"] = teacher.prompt(solved, room, "[the model's analysis]")
    if template := method.feedback_template:
        shown = teacher.with_feedback(problem, template, "[the feedback]", room)
        prompts["Teacher prompt with feedback"] = shown
    return prompts


def preview(settings: TrainSettings) -> Iterator[str]:
    """Pieces of text that together are a valid recipe, since the prompts are YAML comments."""
    yield settings.to_yaml()
    quiet_libraries()
    try:
        problem = training_problems(settings).problems[0]
    except Unreachable as error:
        logger.warning("%s The prompts below show an example problem.", error)
        problem = _EXAMPLE
    try:
        source = open_source(settings.model, settings.prompts.chat_template)
        max_length = source.max_length(settings.batch.max_length)
    except Unreachable as error:
        logger.warning("%s The template, marks and stop tokens below are the demo model's.", error)
        source, max_length = open_source(ModelSettings()), settings.batch.max_length
    prompt_builder = make_prompt_builder(settings, source.tokenizer, max_length)
    prompts = {"Student prompt": prompt_builder.student.prompt(problem)}
    if prompt_builder.teacher is not None:
        room = max_length - min(
            settings.sampling.max_completion_length, prompt_builder.room(problem)
        )
        prompts |= _teacher_prompts(settings.method, prompt_builder.teacher, problem, room)
    if not settings.method.spec.samples:
        prompts["Target"] = prompt_builder.student.target(
            problem, source.end_tokens, prompt_builder.room(problem)
        )
    for title, prompt in prompts.items():
        text = textwrap.indent(source.tokenizer.decode(list(prompt.ids)), "#   ", lambda _: True)
        yield f"# {title}, {len(prompt.ids)} tokens:\n{text}\n"
    marks = prompt_builder.student.marks
    yield (
        f"# Reasoning starts at {marks.start!r} and ends at {marks.end!r}:\n"
        f"#   {marks.opening + '[reasoning]' + marks.closing + '[reply]'!r}\n"
    )
    ends = (f"#   {source.tokenizer.decode([t])!r} (id {t})\n" for t in source.end_tokens)
    yield "# Stop tokens:\n" + "".join(ends)
