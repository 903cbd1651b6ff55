"""`egrsd fetch` from a hub on loopback, and then real jobs with that hub switched off."""

import importlib
import json
import re
import subprocess
import sys

import pytest
from safetensors.numpy import load_file, save

from egrsd_ds.demo import MODEL_FOLDER
from tests.support.hub import commit_of, serving
from tests.support.runs import ROOT, environment, lines, metrics

CHILD = """
import contextlib, io, json, sys
from pathlib import Path
from tests.support.hub import stay_on_loopback

stay_on_loopback()
from egrsd_ds.cli.main import main

results = {}
for line in json.loads(sys.argv[1]):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        results[line] = main(line.split()), text.getvalue()
Path("results.json").write_text(json.dumps(results))
"""
RECIPE = """
extends: demo
model: lab/tiny
model_revision: v1
trust_remote_code: true
dataset: lab/sums
dataset_revision: v1
benchmark: [math500, lab/quiz]
max_steps: 1
batch_size: 2
max_completion_length: 4
max_new_tokens: 4
samples: 1
"""
CODE = b"""from transformers import Qwen3ForCausalLM
from .helper import NAME
class Own(Qwen3ForCausalLM): pass
"""
FETCHES = [
    "fetch --recipe recipe.yaml",
    # Later copies, which the library would take offline in place of the recipe's.
    "fetch sweep --recipe recipe.yaml --grid dataset_revision=v2,v3 --only data",
    "fetch eval --model lab/old --only model",
]
PARTLY = "fetch --model lab/none --dataset lab/quiz --benchmark aime24 lab/late"
TRAIN = "train --recipe recipe.yaml --eval-steps 1 --rollout hybrid --output-dir run"
EVAL = "eval --adapter run/adapter --trust-remote-code --rollout hybrid --output-dir eval"
ROWS = {f"data lab/sums --dataset-revision {asked}": asked for asked in ("v1", "v2", "v3")}
ROWS[f"data lab/sums --dataset-revision {commit_of('v2')}"] = "v2"
UNFETCHED = [
    "eval --benchmark gsm8k",
    "eval --benchmark lab/none",
    "eval --model lab/none --benchmark demo-test",
    "diagnose --benchmark gsm8k",
    "train --eval-steps 1 --benchmark lab/none",
    "train --eval-steps 1 --benchmark gsm8k",
    "train --dataset lab/sums",
    "sweep --grid seed=0 --benchmark gsm8k",
]
MISTYPED = ["eval --benchmark lab/none", "train --eval-steps 1 --benchmark lab/none"]


def data(split, text):
    row = {"problem": f"1 + 1 {text}", "solution": "\\boxed{2}", "answer": "2"}
    return {f"{split}.jsonl": (json.dumps(row) + "\n").encode()}


def repositories():
    small = {f.name: f.read_bytes() for f in MODEL_FOLDER.iterdir() if f.suffix != ".safetensors"}
    weights = load_file(MODEL_FOLDER / "model.safetensors")
    shards = {name: f"part-{number % 2}.safetensors" for number, name in enumerate(weights)}
    own = {"auto_map": {"AutoModelForCausalLM": "lab/code--own.Own"}}
    tiny = small | {
        "config.json": json.dumps(json.loads(small["config.json"]) | own).encode(),
        "model.safetensors.index.json": json.dumps({"metadata": {}, "weight_map": shards}).encode(),
        **{
            shard: save({k: v for k, v in weights.items() if shards[k] == shard}, {"format": "pt"})
            for shard in set(shards.values())
        },
    }
    others = ("pytorch_model.bin", "consolidated.safetensors", "onnx/model.onnx", "tf_model.h5")
    unneeded = dict.fromkeys(others, b"unneeded")
    return {
        "lab/tiny": {"main": small | unneeded, "v1": tiny | unneeded},
        "lab/code": {"main": unneeded | {"own.py": CODE, "helper.py": b"NAME = 1\n"}},
        "lab/old": {"main": small | unneeded},
        "datasets/lab/sums": {each: data("train", each) for each in ("main", "v1", "v2", "v3")},
        "datasets/lab/quiz": {"main": data("test", "quiz")},
        "datasets/lab/late": {"main": data("test", "late")},
        "datasets/HuggingFaceH4/MATH-500": {"main": data("test", "math")},
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fetch")
    (folder / "recipe.yaml").write_text(RECIPE)
    return folder


def run(commands, folder, hub, **variables):
    env = hub.environment(folder / "home", environment())
    env |= {"PYTHONPATH": str(ROOT), "MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db"}
    command = [sys.executable, "-c", CHILD, json.dumps(commands)]
    child = subprocess.run(
        command, env=env | variables, cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert child.returncode == 0, child.stderr
    return json.loads((folder / "results.json").read_text())


@pytest.fixture(scope="module")
def hub():
    with serving(repositories()) as hub:
        yield hub


@pytest.fixture(scope="module")
def online(folder, hub):
    return run([*FETCHES, PARTLY, *MISTYPED], folder, hub)


@pytest.fixture(scope="module")
def offline(folder, hub, online):
    commands = [TRAIN, EVAL, *ROWS, "data lab/late", *UNFETCHED, "fetch"]
    return run(commands, folder, hub, HF_HUB_OFFLINE="1")


def unknown_flags(line, text):
    parser = importlib.import_module(f"egrsd_ds.cli.{line.split()[0]}").parser()
    return set(re.findall(r"--[a-z][a-z-]+", text)) - set(parser._option_string_actions)


def test_only_the_revision_and_the_weights_in_use_are_downloaded(online, hub):
    assert [online[line][0] for line in FETCHES] == [0, 0, 0], online
    weights = {
        each for each in hub.downloads if re.search(r"\.(safetensors|bin|onnx|h5)$", each[2])
    }
    assert weights == {
        ("lab/tiny", "v1", "part-0.safetensors"),
        ("lab/tiny", "v1", "part-1.safetensors"),
        ("lab/old", "main", "pytorch_model.bin"),
    }
    assert not [each for each in hub.downloads if each[:2] == ("lab/tiny", "main")]


def test_training_and_evaluation_then_need_no_hub(offline, folder):
    assert offline[TRAIN][0] == offline[EVAL][0] == 0, (offline[TRAIN], offline[EVAL])
    assert metrics(folder / "run", "step") == [1]
    for results in ("run/eval-1", "eval"):
        problems = {row["problem"] for row in lines(folder / results / "samples.jsonl")}
        assert problems == {"1 + 1 math", "1 + 1 quiz"}


@pytest.mark.parametrize("line", ROWS)
def test_each_revision_of_the_data_stays_itself(offline, line):
    assert f'"1 + 1 {ROWS[line]}"' in offline[line][1]


def test_a_failure_is_named_and_holds_up_nothing_else(online, offline):
    status, text = online[PARTLY]
    assert status == 2 and "2 of 4" in text and "lab/none" in text and "aime_2024" in text
    assert '"1 + 1 late"' in offline["data lab/late"][1]


@pytest.mark.parametrize("line", UNFETCHED)
def test_what_was_not_fetched_is_refused_with_the_line_that_fetches_it(offline, line):
    status, text = offline[line]
    assert status == 2 and f"egrsd fetch {line}\n" in text
    assert not unknown_flags(line, text)


@pytest.mark.parametrize("line", MISTYPED)
def test_a_benchmarks_error_names_only_flags_that_apply_to_it(online, line):
    status, text = online[line]
    assert status == 2 and "Check the id" in text and "--dataset" not in text
    assert not unknown_flags(line, text)


def test_fetch_says_that_the_hub_is_switched_off(offline):
    status, text = offline["fetch"]
    assert status == 2 and "Unset HF_HUB_OFFLINE" in text
