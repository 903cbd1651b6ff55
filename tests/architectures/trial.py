"""One architecture's trial: a real training step, held to transformers and PEFT alone."""

import copy
import json
import math
import shutil
import traceback
from dataclasses import dataclass
from unittest import mock

import torch
from peft import PeftModel, get_peft_model
from safetensors.torch import load_file

from egrsd_ds import UserError, train
from egrsd_ds.config.model import LoraSettings, ModelSettings
from egrsd_ds.models.loading import load_policy
from egrsd_ds.models.lora import new_lora_config
from egrsd_ds.models.source import open_source
from egrsd_ds.training import run_log
from tests.architectures.tiny import EncoderDecoder, maker_class, save_tiny
from tests.full.runs import shards, stored
from tests.support import oracle
from tests.support.runs import metrics, relative_distance
from tests.support.steps import watched_steps

TOLERANCE = 1e-4
# In tokens. Rollouts cross the sliding window, and the chunks of 64 of linear attention.
_PROBLEM_LENGTHS = (1, 9, 14, 52)
_TEXT = "Pack my box with five dozen liquor jugs; how vexingly quick daft zebras jump!"


@dataclass(frozen=True)
class Result:
    outcome: str
    detail: str = ""
    generates: bool = True  # whether transformers' own `generate` works on text alone


def trial(name, folder, **given):
    """Only transformers decides whether `name` can be built. `given` are settings of the run."""
    try:
        model = _plain_model(name, save_tiny(name, folder / "model"))
    except EncoderDecoder:
        return Result("encoder-decoder")
    except Exception:
        return Result("not built", traceback.format_exc())
    generates = _generates(model)
    try:
        return Result(*_train_and_compare(name, folder, model, given), generates)
    except UserError as error:
        return Result("refused", str(error).replace(str(folder / "model"), name), generates)
    except Exception:
        return Result("traceback", traceback.format_exc(), generates)


def _plain_model(name, folder):
    model = maker_class(name).from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager", experts_implementation="eager"
    )
    model.config.use_cache = False  # a state that is updated in place has no gradient
    return model


def _generates(model):
    for use_cache in (True, False):
        try:
            ids = torch.arange(40, 48)[None]
            model.generate(input_ids=ids, max_new_tokens=2, use_cache=use_cache)
        except Exception:
            continue
        return True
    return False


def _train_and_compare(name, folder, teacher, given):
    is_full = given.get("tuning") == "full"
    student, rollouts, path = (_train_full if is_full else _train_adapter)(name, folder, given)
    terms, sampler_gap = [], 0.0
    for rollout in rollouts:
        own = oracle.log_distribution(student, rollout.prompt, rollout.tokens)
        with torch.no_grad():
            taught = oracle.log_distribution(teacher, rollout.teacher_prompt, rollout.tokens)
            gaps = oracle.picked(own, rollout.tokens) - torch.tensor(rollout.logprobs)
        sampler_gap = max(gaps.abs().nan_to_num(torch.inf).max().item(), sampler_gap)
        allowed = taught[0] > -1e4  # some models ban their image tokens
        terms.append(oracle.divergence_terms(own[:, allowed], taught[:, allowed], "forward_kl"))
    loss = torch.cat(terms).mean()
    loss.backward()

    gradient, plain = (_full_gradients if is_full else _adapter_gradients)(student, folder / "run")
    expected = {k: torch.zeros_like(gradient[k]) if x is None else x for k, x in plain.items()}
    gaps = {
        "loss": abs(metrics(folder / "run", "loss")[0] / loss.item() - 1),
        "gradient": relative_distance(gradient, expected),
        "sampler": sampler_gap,
    }
    if is_full:
        gaps["saved model"] = _saved_model_gap(name, folder)
    outcome = "trains" if all(gap <= TOLERANCE for gap in gaps.values()) else "wrong numbers"
    if idle := {_layer_of(key) for key, value in expected.items() if not value.any()}:
        path += f" No gradient reaches some {', '.join(sorted(idle))}."
    found = ", ".join(f"{key} {gap:.0e}" for key, gap in gaps.items())
    return outcome, f"{path} The loss is {loss.item():.2g}. Off by: {found}"


def _layer_of(key):
    return key.removesuffix(".weight").split(".lora_")[0].rpartition(".")[2]


def _train_adapter(name, folder, given):
    _save_adapter(name, folder)
    rollouts, path = _train(folder, adapter=folder / "adapter", **given)
    shutil.copy(folder / "run" / "adapter" / "adapter_config.json", folder / "adapter")
    base = _plain_model(name, folder / "model")
    student = PeftModel.from_pretrained(base, folder / "adapter", is_trainable=True).eval()
    return student, rollouts, path


def _adapter_gradients(student, run):
    moments = load_file(run / "checkpoint-1" / "optimizer.safetensors")
    gradient = {k.removesuffix(".exp_avg"): v for k, v in moments.items() if k.endswith(".exp_avg")}
    return gradient, oracle.lora_gradient(student)


def _train_full(name, folder, given):
    rollouts, path = _train(folder, learning_rate=1e-2, **given)
    return _plain_model(name, folder / "model").requires_grad_(), rollouts, path


def _full_gradients(student, run):
    """A weight that the run left out, such as a tower's, must have no gradient."""
    gradient = shards(run / "checkpoint-1", "exp_avg")
    plain = {name: weight.grad for name, weight in student.named_parameters()}
    return gradient, {k: x for k, x in plain.items() if k in gradient or x is not None}


def _saved_model_gap(name, folder):
    """`model/` must have its base's names, and load as the trained weights beside the others."""
    if stored(folder / "run" / "model").keys() != stored(folder / "model").keys():
        return math.inf
    before, after = (
        dict(_plain_model(name, each / "model").named_parameters())
        for each in (folder, folder / "run")
    )
    with torch.no_grad():
        return relative_distance(after, before | shards(folder / "run" / "checkpoint-1", "student"))


def _save_adapter(name, folder):
    """A non-zero adapter on our default targets, which PEFT makes on the maker's class."""
    settings = ModelSettings(model=str(folder / "model"))
    policy = load_policy(open_source(settings), settings, torch.device("cpu"))
    config = new_lora_config(policy, LoraSettings(lora_rank=4, lora_alpha=8))
    torch.manual_seed(1)
    adapted = get_peft_model(_plain_model(name, folder / "model"), copy.deepcopy(config))
    for key, weight in adapted.named_parameters():
        if "lora_B" in key:
            torch.nn.init.normal_(weight, std=0.05)
    adapted.save_pretrained(folder / "adapter", save_embedding_layers=False)
    config.save_pretrained(folder / "adapter")  # PEFT has shortened the targets of its copy


def _train(folder, **given):
    """The rollouts of one step, and what the run said about its path."""
    rows = [{"problem": _TEXT[:n], "solution": _TEXT[-n - 3 :]} for n in _PROBLEM_LENGTHS]
    (folder / "problems.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    with (
        watched_steps() as outcomes,
        mock.patch.object(run_log, "open_tracker") as mlflow,
    ):
        mlflow.return_value.run_id = None
        mlflow.return_value.__exit__.return_value = False
        # With no momentum and no clip, Adam's first moment in the checkpoint is the gradient.
        train(
            model=str(folder / "model"),
            **given,
            dataset=str(folder / "problems.jsonl"),
            output_dir=folder / "run",
            method="opsd",
            max_steps=1,
            save_steps=1,
            batch_size=len(rows),
            micro_batch_size=3,
            max_completion_length=10,
            activation_checkpointing=True,
            adam_beta1=0,
            max_grad_norm=0,
        )
    return outcomes[0].rollouts, mlflow.call_args.kwargs["tags"]["path"]
