"""Has the teacher solve problems itself, which the audit and the guard compare with the student."""

from collections.abc import Callable, Container
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.models.teacher import ModelTeacher, Teacher
from egrsd_ds.models.trainable import ModelWeights, Weights
from egrsd_ds.rollout.episodes import Start
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, Sampler, stream_seed
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.grading_watch import GradingWatch
from egrsd_ds.training.rollouts import RolloutWorker

_TEACHER = 5  # the purpose of these random streams


def teacher_replies(
    batch: Batch,
    chosen: Container[int],
    worker: RolloutWorker,
    teacher: Teacher,
    weights: Weights | ModelWeights | None,
    stop: Callable[[], bool] = bool,
) -> Batch | None:
    """A graded reply to the teacher's prompt of each `chosen` rollout, under that rollout's index.

    `weights` are the teacher's, or None for the untrained model; another model has its own. The
    sampler is left with them published. A reply that only the window cut short is left out, as the
    student had more room. So is one whose environment set another task than the prompt has.
    Every rank must call this, and all get None if any was told to stop.
    """
    prompts, world = worker.prompts, worker.world
    sampler: Sampler | None = worker.sampler
    running: AbstractContextManager[None] = nullcontext()
    assert sampler is not None
    if isinstance(teacher, ModelTeacher):
        rows = RolloutSettings().rollout_batch_size
        sampler = HybridSampler(teacher.policy, None, world, worker.source.end_tokens, rows)
        running = teacher.active()
    else:
        sampler.publish(weights, 0)
    params, starts, had_room = replace(worker.params, masks=False), {}, set()
    for index, rollout in batch.rollouts.items():
        prompt, problem = rollout.teacher_prompt, batch.problems[index]
        room = prompts.max_length - len(prompt) - prompts.reserve
        if index in chosen and prompt and room > 0:
            allowed = worker.token_limit(problem)
            text = worker.source.tokenizer.decode(list(prompt)).removesuffix(problem.prefill)
            seed = stream_seed(worker.seed, _TEACHER, batch.step, index)
            request = Request(prompt, min(allowed, room), seed, params)
            starts[index] = Start(request, prompts.student.marks.left_open(text))
            had_room |= {index} if room >= allowed else set()
    asked = {(batch.step, index): batch.problems[index] for index in starts}
    with running:
        played = world.together(
            lambda: worker.play(asked, lambda x, _: starts[x[1]], sampler, stop)()
        )
    replies = {
        index: replace(reply, reasoning_open=starts[index].reasoning_open)
        for (_, index), reply in played.items()
        if index in had_room or reply.trajectory.finished
        if _opening(reply) == _opening(batch.rollouts[index])
    }
    if world.any(stop()):
        return None
    grading = replace(worker, watch=GradingWatch())  # failures here are no reason to end a run
    return grading.batch(batch.step, batch.problems, dict(sorted(replies.items())))


def _opening(rollout: Rollout) -> str:
    return told.opening if (told := rollout.trajectory.transcript) else ""
