"""Has the teacher solve problems itself, which the audit and the guard compare with the student."""

from collections.abc import Callable, Container
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from egrsd_ds.config.rollout import RolloutSettings
from egrsd_ds.models.teacher import Teacher
from egrsd_ds.models.trainable import Weights
from egrsd_ds.rollout.episodes import run_episodes
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.rollout.protocol import Request, Sampler, stream_seed
from egrsd_ds.rollout.trajectory import Trajectory
from egrsd_ds.training.batch import Batch, Rollout
from egrsd_ds.training.grading_watch import GradingWatch
from egrsd_ds.training.rollouts import RolloutWorker

_TEACHER = 5  # the purpose of these random streams


def teacher_replies(
    batch: Batch,
    chosen: Container[int],
    worker: RolloutWorker,
    teacher: Teacher,
    weights: Weights | None,
    stop: Callable[[], bool] = bool,
) -> Batch | None:
    """A graded reply to the teacher's prompt of each `chosen` rollout, under that rollout's index.

    `weights` are the teacher's, or None for the untrained model; another model has its own. The
    sampler is left with them published. A reply that only the window cut short is left out, as the
    student had more room. Every rank must call this, and all get None if any was told to stop.
    """
    prompts, world = worker.prompts, worker.world
    sampler: Sampler | None = worker.sampler
    running: AbstractContextManager[None] = nullcontext()
    assert sampler is not None
    if teacher.other is None:
        sampler.publish(weights, 0)
    else:
        rows = RolloutSettings().rollout_batch_size
        sampler = HybridSampler(teacher.other, None, world, worker.source.end_tokens, rows)
        running = teacher.active()
    params, asked, episodes = replace(worker.params, masks=False), [], []
    for index, rollout in batch.rollouts.items():
        prompt = rollout.teacher_prompt
        room = prompts.max_length - len(prompt) - prompts.reserve
        if index in chosen and prompt and room > 0:
            allowed = worker.token_limit(batch.problems[index])
            opened = prompts.student.marks.left_open(worker.source.tokenizer.decode(list(prompt)))
            seed = stream_seed(worker.seed, _TEACHER, batch.step, index)
            request = Request(prompt, min(allowed, room), seed, params)
            asked.append((index, opened, room >= allowed))
            episodes.append(worker.episode(sampler, request, opened))
    replies: dict[int, Rollout] = {}

    def keep(at: int, trajectory: Trajectory) -> None:
        index, opened, had_room = asked[at]
        if had_room or trajectory.finished:
            replies[index] = Rollout(trajectory, reasoning_open=opened)

    with running:
        world.together(lambda: run_episodes(episodes, sampler, keep, stop))
    if world.any(stop()):
        return None
    grading = replace(worker, watch=GradingWatch())  # failures here are no reason to end a run
    return grading.batch(batch.step, batch.problems, dict(sorted(replies.items())))
