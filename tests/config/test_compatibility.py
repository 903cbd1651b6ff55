"""Every pair of features either trains, or is refused by name as the settings are made."""

import itertools
from pathlib import Path

import pytest
import torch
from transformers import AutoModelForCausalLM

from egrsd_ds import UserError, resolve_training, train
from egrsd_ds.config.compatibility import FEATURES, REFUSED
from egrsd_ds.demo import MODEL_FOLDER
from tests.episodes.user_code import add
from tests.servers.conftest import _servers, server, teacher_folder, teacher_server  # noqa: F401
from tests.servers.runs import rows_for
from tests.support.runs import metrics

VLLM = "--rollout vllm"
NF4, ZERO3 = "--quantize nf4", "ZeRO-3"
CODE = "--grader code"
WITH_TESTS = [{"problem": "1+2", "solution": "3", "tests": "assert f() == 3"}] * 2
NOT_READ_BY_SFT = ("--score-temperature", "--teacher-model", "--teacher ema or copy")
NOT_READ_BY_SFT += ("--kl-coef", "--teacher-system-prompt", "--teacher-server", "--teachers")
WITH_VLLM = (VLLM, "--rollout-server", "--teacher-server")


def changed_model():
    model = AutoModelForCausalLM.from_pretrained(MODEL_FOLDER)
    with torch.no_grad():
        model.model.norm.weight.mul_(1.01)
    return model


class Idle:
    def reset(self, **row):
        return "+0"


def lengths(completions, **_):
    return [len(text) % 3 for text in completions]


TURNED_ON = {
    "--method sft": {"method": "sft"},
    "--force-answer": {"force_answer": 2},
    "--steps-per-generation": {"steps_per_generation": 2},
    "--correct-sampler-gap": {"correct_sampler_gap": True},
    "--score-temperature": {"score_temperature": 1.5},
    "--teacher-model": {"teacher_model": "demo"},
    "--teacher ema or copy": {"teacher": "ema"},
    "--reward-function": {"reward_function": lambda text, row: len(text) % 3},
    "--reward-funcs": {"reward_funcs": [lengths]},
    "--lenient": {"lenient": True},
    CODE: {"grader": "code"},
    "--kl-coef": {"kl_coef": 0.1},
    "--retain": {"retain": "demo-test", "retain_tokens": 3},
    "--teacher-system-prompt": {"teacher_system_prompt": "hint"},
    "--datasets": {"datasets": ["demo", "demo-test"], "dataset_weights": [1, 1]},
    "--stop-on-harm": {"stop_on_harm": True},
    "--guard false": {"guard": False},
    "--tools": {"tools": [add]},
    "--environment": {"environment": Idle},
    "--respond": {"respond": lambda messages, row: "1+1" if len(messages) < 3 else None},
    "--eval-force-answer": {"eval_force_answer": 2},
    "--tuning full": {"tuning": "full"},
    "--adapter": {"adapter": str(Path(__file__).parents[1] / "stored/v1/run/adapter")},
    VLLM: {"rollout": "vllm"},
    "--rollout-server": {"rollout_server": "stand-in:1"},
    "--max-lag": {"max_lag": 1},
    "--teacher-server": {"teacher_server": "stand-in:2", "teacher_model": "demo"},
    "--teachers": {"teachers": ["only=demo"], "teacher_column": "expert"},
    "a model that no files hold": {"model": changed_model},
    NF4: {"quantize": "nf4"},
    ZERO3: {"deepspeed": "zero3"},
}
PAIRS = set(map(frozenset, itertools.combinations(FEATURES, 2)))
BAD = set(map(frozenset, REFUSED)) | {frozenset(("--method sft", x)) for x in NOT_READ_BY_SFT}


def settings_with(features):
    given = {k: v for name in features for k, v in TURNED_ON[name].items()}
    given |= {"model": given["model"]()} if "model" in given else {}
    if "--respond" in features and "--method sft" not in features:  # with room for its turns
        given |= {"max_turn_tokens": 3, "max_completion_length": 40}
    rows = WITH_TESTS if CODE in features else rows_for("only") if "teachers" in given else None
    if rows:
        rows = [row | {"expert": "only"} for row in rows]
        given |= {"datasets": [rows] * 2} if "datasets" in given else {"dataset": rows}
    return {"recipe": "demo", "max_steps": 2, "batch_size": 2, "max_completion_length": 6} | given


def covering(pairs, features):
    """A few sets of `features` with no bad pair in them, which together hold all of `pairs`."""
    left, found = set(pairs), []
    while left:
        chosen = min(map(sorted, left))
        for name in features:
            if name not in chosen and not any({name, other} in BAD for other in chosen):
                chosen.append(name)
        left -= set(map(frozenset, itertools.combinations(chosen, 2)))
        found.append(chosen)
    return found


WORKING = PAIRS - BAD
# Each has runs of its own, which hold its pairs with those before it.
APART = (NF4, ZERO3, *WITH_VLLM)


def runs_with(feature):
    later = APART[APART.index(feature) + 1 :] if feature else APART
    pairs = {x for x in WORKING if x.isdisjoint(later) and (feature is None or feature in x)}
    return covering(pairs, [x for x in FEATURES if x == feature or x not in APART])


VLLM_RUNS = [run for feature in WITH_VLLM for run in runs_with(feature)]


@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_is_recognised_only_when_it_is_on(name):
    values = resolve_training(**settings_with([name])).flat()
    needed = ["--teacher-model"] * (name == "--teacher-server")
    assert [other for other, is_on in FEATURES.items() if is_on(values)] == [*needed, name]


@pytest.mark.parametrize("pair", sorted(map(sorted, BAD)), ids=" with ".join)
def test_a_pair_that_cannot_work_is_refused_by_name(pair):
    with pytest.raises(UserError) as refusal:
        resolve_training(**settings_with(pair))
    words = [name.removeprefix("--method ").partition(" ema")[0] for name in pair]
    assert all(word in str(refusal.value) for word in words)


@pytest.mark.parametrize(
    "features",
    [
        *runs_with(None),
        *(pytest.param(run, marks=pytest.mark.long) for run in runs_with(NF4) + runs_with(ZERO3)),
        *(pytest.param(run, marks=[pytest.mark.vllm, pytest.mark.long]) for run in VLLM_RUNS),
    ],
    ids=str,
)
def test_every_other_pair_trains(features, tmp_path, request):
    given = settings_with(features)
    if set(WITH_VLLM) & set(features):
        pytest.importorskip("vllm")
    if "rollout_server" in given:
        given["rollout_server"] = request.getfixturevalue("server").url
    if "teacher_server" in given:
        given["teacher_server"] = request.getfixturevalue("teacher_server").url
        given["teacher_model"] = str(request.getfixturevalue("teacher_folder"))
    train(**given, output_dir=tmp_path)
    assert min(metrics(tmp_path, "grad_norm")) > 0 and len(metrics(tmp_path)) == 2
    assert metrics(tmp_path)[0].get("logprob_gap", 0) < 1e-4
    assert "--respond" not in features or metrics(tmp_path, "episode/turns") == [2, 2]
