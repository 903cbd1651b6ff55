"""Everything of `test_ranks.py` that needs several ranks, in one job."""

import json
import math
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch.distributed as dist
from peft import PeftModel
from transformers import AutoModelForCausalLM

from egrsd_ds import UserError, audit, train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.launch import launch_layout
from egrsd_ds.models import verification
from egrsd_ds.training.guard import probe
from egrsd_ds.training.step import Stepper
from tests.episodes.runs import THREE_TURNS, WITH_ENVIRONMENT, calling_rows
from tests.episodes.scripted import TOOLS
from tests.support.runs import adapter_weights, relative_distance

RUN = {"max_steps": 2, "batch_size": 3, "adam_epsilon": 1e-5, "save_rollouts": True}
GROUPS = RUN | {"group_size": 4, "max_completion_length": 40}


def rank_in_group(prompts, completions, **_):
    """It compares the rollouts of a problem, and so must be given all of them."""
    pairs = list(zip(prompts, completions, strict=True))
    return [sum(p == q and text > other for q, other in pairs) / 3 for p, text in pairs]


def on_the_last_rank(fault):
    layout = launch_layout()
    return fault if layout.rank == layout.size - 1 and layout.size > 1 else ExitStack()


def paths_differ(folder):
    failure = verification.Unsupported("one rank's kernel failed")
    with on_the_last_rank(patch.object(verification, "_check_our_decoding", side_effect=failure)):
        train(**GROUPS, method="reinforce", output_dir=folder)


def objects(folder, start, deepspeed):
    model = PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(MODEL_FOLDER), start)
    rows = [{"prompt": each.problem} for each in demo_problems("train")[:9]]
    given = GROUPS | {"max_completion_length": 12, "temperature": 2.0, "deepspeed": deepspeed}
    given |= {"recipe": "demo", "method": "grpo", "reward_funcs": [rank_in_group]}
    result = train(**given, model=model, dataset=rows, output_dir=folder)
    live = {k.replace(".default", ""): x for k, x in model.state_dict().items() if "lora_" in k}
    return relative_distance(live, adapter_weights(result.adapter))


def held_and_guarded(folder):
    """Every term that holds the student, a mixture and the guard's own passes, under ZeRO-3."""
    given = RUN | {"deepspeed": "zero3", "max_completion_length": 12, "learning_rate": 5e-3}
    given |= {"retain": "demo-test", "retain_batch_size": 2, "retain_tokens": 6, "kl_coef": 0.5}
    given |= {"datasets": ["demo", "demo-test"], "dataset_weights": [2, 1], "group_size": 4}
    with patch.object(probe, "_FLUENT", math.inf):
        train(**given, output_dir=folder)


def checked_teacher(folder):
    """Another model, which ZeRO-3 has split, samples for the guard."""
    given = {"method": "opsd", "teacher_model": "demo", "deepspeed": "zero3", "batch_size": 5}
    given |= {"max_completion_length": 3, "reward_funcs": [spelling], "max_steps": 1}
    train(**given, temperature=3, output_dir=folder)


def episodes(root):
    """Three turns with an environment and a slow user. Under ZeRO-3 one rank has no episode."""
    rows = calling_rows(4)
    train(**THREE_TURNS | {"batch_size": 12}, reference="hindsight", output_dir=root / "turns")
    given = WITH_ENVIRONMENT | {"group_size": 6, "deepspeed": "zero3", "max_turn_tokens": 2}
    train(**given, recipe="demo", dataset=rows, output_dir=root / "environment")


def hindsight_of_feedback(folder):
    """Only the grader answers, and the one rollout leaves the other ranks with none."""
    given = {"max_steps": 1, "batch_size": 1, "max_completion_length": 3, "guard": False}
    given |= {"method": "opsd", "reference": "hindsight", "reward_function": f"{TOOLS}:hinted"}
    train(**RUN | given, output_dir=folder)


def spelling(completions, **_):
    return [sum(text.encode()) % 7 for text in completions]


def audited(folder):
    sizes = {"audit_problems": 2, "audit_references": "sibling", "audit_replies": 1}
    return audit(**sizes, max_completion_length=40, output_dir=folder).numbers


def received_in_a_step(folder):
    """Bytes of Python values that arrive, with as much work for each rank whatever their number."""
    sizes, received = [], [0]
    loads, run = dist.distributed_c10d._tensor_to_object, Stepper.run

    def unpickled(tensor, size, group):
        received[0] += int(size)
        return loads(tensor, size, group)

    def all_to_all(output, *args, real=dist.all_to_all_single, **named):
        received[0] += output.nbytes
        return real(output, *args, **named)

    def counted(*args):
        result = run(*args)
        sizes.append(received[0])
        return result

    given = {"method": "sdpo", "group_size": 2, "batch_size": 4 * launch_layout().size}
    with (
        patch.object(dist.distributed_c10d, "_tensor_to_object", unpickled),
        patch.object(dist, "all_to_all_single", all_to_all),
        patch.object(Stepper, "run", counted),
    ):
        # A long system prompt stands for long rollouts, at little cost in time.
        train(
            **given,
            system_prompt="1+2" * 150,
            max_steps=2,
            max_completion_length=2,
            output_dir=folder,
        )
    return sizes[1] - sizes[0]


def failure_on_one_rank(folder, **given):
    try:
        train(**RUN | {"max_steps": 3, "max_completion_length": 4}, **given, output_dir=folder)
    except (UserError, RuntimeError) as error:
        return str(error)


def main(root, start):
    layout = launch_layout()
    is_last = layout.rank == layout.size - 1

    def reward(completions, trainer_state, **_):
        return [1 / (not (is_last and trainer_state.global_step == 1))] * len(completions)

    def callback(step, metrics):
        if is_last and step == 2:
            raise RuntimeError("the callback broke")

    def gate(rollout):
        if is_last and len(steps) == 2:
            raise KeyError("the gate broke")
        return 1.0

    steps = []
    gated = {"token_weights": gate, "callbacks": lambda step, _: steps.append(step)}
    paths_differ(root / "paths")
    train(
        **GROUPS,
        method="sdpo",
        sibling_reasoning=True,
        micro_batch_size=2,
        output_dir=root / "sdpo",
    )
    held_and_guarded(root / "held")
    checked_teacher(root / "checked")
    episodes(root)
    hindsight_of_feedback(root / "feedback")
    found = {
        "audit": audited(root / "audit"),
        "written back": [
            objects(root / f"objects-{stage}", start, stage) for stage in ("zero2", "zero3")
        ],
        "received": received_in_a_step(root / "traffic"),
        "reward": failure_on_one_rank(root / "reward", reward_funcs=reward),
        "gate": failure_on_one_rank(root / "gate", **gated, deepspeed="zero3"),
        "callback": failure_on_one_rank(root / "callback", callbacks=callback),
    }
    (root / f"rank-{layout.rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
