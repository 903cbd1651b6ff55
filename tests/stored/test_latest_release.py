"""This code beside the latest release's own: the same runs, files, names and flags."""

import json
import re
import shutil

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.demo import MODEL_FOLDER
from tests.support.models import random_adapter, small_model
from tests.support.released import LATEST, run_released
from tests.support.runs import assert_same_run, lines, metrics

pytestmark = pytest.mark.xdist_group("latest release")

SMALL = {"max_steps": 3, "batch_size": 3, "max_completion_length": 40}
GROUPS = {"batch_size": 2, "group_size": 3}
RUNS = {
    "egrsd": {
        "advantage_warmup": 1,
        "reward_function": "reward.py:reward",
        "dataset": "rows.jsonl",
    },
    "cl-egrsd": {"window": 2, "teacher": "ema", "adapter": "start"},
    "rlsd": GROUPS | {"recipe": "rlsd-authors", "copy_every": 2},
    "reinforce": {"force_answer": 4, "max_completion_length": 24},
    "grpo": GROUPS | {"sampling_mask": True},
    "opsd": {"teacher_prompt": "reason_first", "micro_batch_size": 2},
    "crisp": {"copy_every": 2},
    "opd": {"teacher_model": "teacher"},
    "sdpo": GROUPS,
    "sft": {},
}
RUNS = {name: SMALL | {"method": name, "save_steps": 2} | case for name, case in RUNS.items()}
# Its checkpoint-2 holds rollouts with every part in use, and the weights that sampled them.
AHEAD = {"steps_per_generation": 4, "sampling_mask": True, "score_temperature": 1.5}
RUNS["ahead"] = RUNS["reinforce"] | AHEAD | {"method": "egrsd"}
EVALUATION = {"adapter": "egrsd/adapter", "benchmark": "rows.jsonl", "samples": 2, "limit": 3}

# The demo's recipe has a template of its own, so this is the same model from a folder.
_CHAT_TASK = {"model": "model", "reward_function": "reward.py:reward", "benchmark": "chats.jsonl"}
CHATS = _CHAT_TASK | {"dataset": "chats.jsonl", "method": "reinforce", "batch_size": 2}
CHATS |= {"max_completion_length": 3, "lora_rank": 2, "save_steps": 1}
CHATS_EVALUATION = _CHAT_TASK | {"samples": 1, "max_new_tokens": 3}

SURFACE = """
import dataclasses, importlib, inspect, egrsd_ds
from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.main import COMMANDS

def surface():
    found, real = [], Parser.given
    for name in egrsd_ds.__all__:
        item = getattr(egrsd_ds, name)
        found += [name, *(f"{name}.{x}" for x in dir(item) if not x.startswith("_"))]
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            parameters = inspect.signature(item).parameters.values()
            found += [f"{name}({x.name}, {x.kind})" for x in parameters]
    for settings in (egrsd_ds.TrainSettings(), egrsd_ds.EvalSettings()):
        for section, values in vars(settings).items():
            owner = f"{type(settings).__name__}.{section}"
            found += [f"{owner}.{k}={x!r}" for k, x in vars(values).items()]
    for command in COMMANDS:
        def note(parser, argv):
            found.extend(f"{command} {flag}" for flag in parser._option_string_actions)
            raise SystemExit
        Parser.given = note
        try:
            importlib.import_module(f"egrsd_ds.cli.{command}").main(["train"])
        except SystemExit:
            pass
        finally:
            Parser.given = real
    return found
"""
SCRIPT = f"""{SURFACE}
import json
for name, settings in {RUNS}.items():
    egrsd_ds.train(output_dir=name, **settings)
egrsd_ds.evaluate(output_dir="eval", **{EVALUATION})
egrsd_ds.train(output_dir="chats", max_steps=2, **{CHATS})
egrsd_ds.evaluate(output_dir="chats-eval", **{CHATS_EVALUATION})
json.dump(surface(), open("surface.json", "w"))
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    code, work = tmp_path_factory.mktemp("release"), tmp_path_factory.mktemp("work")
    small_model(work / "teacher", "llama")
    random_adapter(work / "start")
    rows = [{"problem": f"{n}+2+1+3", "solution": f"\\boxed{{{n + 6}}}"} for n in range(6)]
    (work / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    shutil.copytree(MODEL_FOLDER, work / "model")
    chats = [row | {"problem": [{"role": "user", "content": row["problem"]}]} for row in rows]
    (work / "chats.jsonl").write_text("".join(json.dumps(row) + "\n" for row in chats))
    (work / "reward.py").write_text("def reward(text, row): return row['solution'] in text")
    return work, run_released(LATEST, SCRIPT, code, work)


@pytest.fixture
def work(released, monkeypatch):
    monkeypatch.chdir(released[0])
    monkeypatch.setenv("MLFLOW_TRACKING_URI", released[1])
    return released[0]


@pytest.mark.parametrize("name", RUNS)
def test_a_seed_gives_the_releases_run(name, work, tmp_path):
    train(**RUNS[name], output_dir=tmp_path)
    assert_same_run(tmp_path, work / name)
    assert lines(tmp_path / "rollouts.jsonl") == lines(work / name / "rollouts.jsonl")
    assert max(metrics(tmp_path, "grad_norm")) > 0
    for row, before in zip(metrics(tmp_path), metrics(work / name), strict=True):
        rates = {name for name in row if name.startswith(("throughput/", "mfu/", "time/idle"))}
        assert row.keys() - {"harmed", "reward_std", *rates} == before.keys()


@pytest.mark.parametrize("name", ["egrsd", "cl-egrsd", "sdpo", "ahead"])
def test_a_run_that_it_stored_resumes(name, work, tmp_path):
    later = shutil.ignore_patterns("adapter", "checkpoint-3")
    run = shutil.copytree(work / name, tmp_path / "run", ignore=later)
    assert (run / "checkpoint-2" / "generation.safetensors").exists() == (name == "ahead")
    train(recipe=run / "config.yaml", output_dir=run, resume=True)
    assert_same_run(run, work / name)


@pytest.mark.parametrize("name", ["egrsd", "cl-egrsd"])
def test_its_runs_files_may_be_spelled_otherwise_and_their_start_moved(name, work, tmp_path):
    later = shutil.ignore_patterns("adapter", "checkpoint-3")
    run = shutil.copytree(work / name, tmp_path / "run", ignore=later)
    moved = {"adapter": shutil.copytree(work / "start", tmp_path / "moved")}
    given = {"reward_function": "./reward.py:reward"} if name == "egrsd" else moved
    train(**RUNS[name] | given, output_dir=run, resume=True)
    assert_same_run(run, work / name)


def test_its_evaluation_goes_on_and_compares_with_a_new_one(work, tmp_path, capsys, messages):
    stored = evaluate(output_dir="eval", **EVALUATION).last
    assert "already complete" in messages.text
    assert evaluate(output_dir=tmp_path / "again", **EVALUATION).last.avg == stored.avg
    evaluate(output_dir=tmp_path / "base", base=True, seed=1, **EVALUATION)
    assert (
        main(["compare", "eval", str(tmp_path / "base" / "base"), f"--output-dir={tmp_path}/c"])
        == 0
    )
    assert "paired 95% intervals" in capsys.readouterr().out


def test_its_chat_rows_keep_their_instruction_and_those_of_new_work_get_none(
    work, tmp_path, messages
):
    def asked(run):
        return lines(run / "rollouts" / "step-2.jsonl")[0]["messages"][0]["content"]

    later = shutil.ignore_patterns("adapter", "checkpoint-2")
    for name, given in (("flags", CHATS), ("recipe", {"recipe": "chats/config.yaml"})):
        run = shutil.copytree(work / "chats", tmp_path / name, ignore=later)
        train(**given, max_steps=2, save_rollouts=True, output_dir=run, resume=True)
        assert_same_run(run, work / "chats")
        assert "\\boxed{}" in asked(run)
    evaluate(output_dir="chats-eval", **CHATS_EVALUATION)
    assert "already complete" in messages.text
    kept = evaluate(adapter="chats/adapter", output_dir=tmp_path / "kept", **CHATS_EVALUATION).last
    assert "per_benchmark" not in kept.protocol

    new = tmp_path / "new"
    train(**CHATS, max_steps=1, output_dir=new)
    train(**CHATS, max_steps=2, save_rollouts=True, output_dir=new, resume=True)
    assert re.fullmatch(r"[\d+]+", asked(new))
    for given in ({"adapter": new / "adapter"}, {}):
        folder = tmp_path / f"eval-{len(given)}"
        evaluate(**given, **CHATS_EVALUATION, output_dir=folder)
        assert lines(folder / "samples.jsonl")[0]["wording"] == {"student_template": "{problem}"}


def test_every_name_default_and_flag_is_still_there(work):
    namespace = {}
    exec(SURFACE, namespace)
    before = json.loads((work / "surface.json").read_text())
    assert len(before) > 700 and "eval --adapter" in before
    assert set(before) - set(namespace["surface"]()) == set()
