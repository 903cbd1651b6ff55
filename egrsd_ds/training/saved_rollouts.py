"""A step's rollouts as rows of JSON: a few samples for the logs, and all for --save-rollouts.

A line of `rollouts/step-N.jsonl` is one rollout, in the order of the batch:

- `tokens`, `loss_mask`, `logprobs`: Three lists of one length: the ids of prompt and response, 1
  where a token has a loss, and the sampler's log-probability of it at temperature 1. That is 0
  where the mask is, and for `sft`.
- `reward`, `advantage`: The reward with its bonus for brevity, or null if it was not graded, and
  the advantage, which is 0 in a method that has none.
- `policy_version`: The steps taken before it was sampled.
- `messages`, `tools`, `episode`: The whole chat, ending with the model's last turn; any tools'
  schemas; and an episode's counts.
- `group`, `prompt_length`, `finished`: The problem's place in the batch, the tokens of the prompt,
  and whether the model ended its reply.
- `teacher_prompt`: The ids that the teacher read in place of the prompt. If it is empty, the
  teacher had no reference, and a divergence left the rollout out.
- `teacher`: Its name among `--teachers`.
- `teacher_prompts`: With hindsight, the same for each turn.
- `kept`, `rescored_logprobs`: For each token with a loss: the candidates of `--sampling-mask`, and
  a stale rollout's log-probability at `--score-temperature`, where those apply.
- `rewards`, `extra`: With `--reward-funcs`: each function's value, and the columns of `log_extra`.

With `--retain`, `rollouts/retained-N.jsonl` has the `tokens` and `loss_mask` of the base model's
replies.
"""

from collections.abc import Iterator
from typing import Any

from egrsd_ds.training.rollouts import RolloutWorker
from egrsd_ds.training.step import Stepper, StepResult

SAMPLES_PER_STEP = 4

Row = dict[str, Any]


def sample_rows(result: StepResult, worker: RolloutWorker) -> list[Row]:
    """On rank 0: a few rollouts as text, spread over the problems. Every rank must call this."""
    batch, rows = result.batch, {}
    count = len(batch.summaries)
    for index in range(0, count, max(count // SAMPLES_PER_STEP, 1))[:SAMPLES_PER_STEP]:
        if index not in batch.rollouts:
            continue
        trajectory, problem = batch.rollouts[index].trajectory, batch.problems[index]
        transcript = worker.transcript(problem, batch.rollouts[index])
        rows[index] = {
            "step": batch.step,
            "problem": transcript.opened(problem).problem,
            "completion": transcript.written(),
            "tokens": trajectory.loss_tokens,
            "gold": problem.answer,
        }
        if verdict := batch.verdicts.get(index):
            graded = {"answer": verdict.answer, "reward": result.rewards.get(index)}
            rows[index] = {**verdict.extra, **rows[index], **graded}
    return list(worker.world.gather(rows).values())


def trajectory_rows(result: StepResult, worker: RolloutWorker) -> Iterator[Row]:
    """On rank 0: the whole batch in order, with all that its update was made from.

    Every rank must run through this. It fetches a rank's worth of rollouts at a time.
    """
    count, world = len(result.batch.summaries), worker.world
    at_once = -(-count // world.size)
    for start in range(0, count, at_once):
        held = (index for index in result.batch.rollouts if start <= index < start + at_once)
        yield from world.gather({index: _row(index, result, worker) for index in held}).values()


def retained_rows(step: int, stepper: Stepper) -> list[Row]:
    """On rank 0: the base model's replies of --retain. Every rank must call this."""
    return [
        {"tokens": reply.tokens, "loss_mask": list(map(int, reply.loss_mask))}
        for retention in stepper.retentions
        for reply in stepper.worker.world.gather(retention.replies(step)).values()
    ]


def _row(index: int, result: StepResult, worker: RolloutWorker) -> Row:
    rollout, problem = result.batch.rollouts[index], result.batch.problems[index]
    trajectory, transcript = rollout.trajectory, worker.transcript(problem, rollout)
    asked = worker.prompts.student.messages(transcript.opened(problem))
    row: Row = {
        "tokens": trajectory.tokens,
        "loss_mask": [int(has_loss) for has_loss in trajectory.loss_mask],
        "logprobs": trajectory.logprobs,
        "reward": result.rewards.get(index),
        "advantage": result.statistics.advantages[index],
        "policy_version": trajectory.policy_version,
        "messages": [*asked, *transcript.messages],
        "group": index // worker.method.group_size,
        "prompt_length": trajectory.prompt_length,
        "finished": trajectory.finished,
    }
    if worker.method.teacher_output:
        row["teacher_prompt"] = rollout.teacher_prompt
    if rollout.teacher:
        row["teacher"] = rollout.teacher
    if worker.method.context == "hindsight":
        row["teacher_prompts"] = rollout.turn_prompts or [[]] * len(trajectory.turns)
    if problem.tools:
        row["tools"] = problem.tools
    if transcript.played:
        row["episode"] = transcript.counts
    if trajectory.kept is not None:
        row["kept"] = [[token for token in ids if token >= 0] for ids in trajectory.kept.tolist()]
    if rollout.rescored:
        row["rescored_logprobs"] = rollout.rescored
    if (verdict := result.batch.verdicts.get(index)) and verdict.rewards:
        row |= {"rewards": verdict.rewards, "extra": verdict.extra}
    return row
