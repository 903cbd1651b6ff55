"""A run knows its files by what is in them, and its date by when it began."""

import json
import shutil
import time
from pathlib import Path

import pytest
import yaml

from egrsd_ds import UserError, evaluate, resolve_training, train
from egrsd_ds.demo import MODEL_FOLDER
from tests.support.models import random_adapter
from tests.support.runs import assert_same_run, lines, metrics, snapshot
from tests.support.workspace import EDITS, FILES, TRAINING, edit

pytestmark = pytest.mark.usefixtures("workspace")


def test_an_edit_is_refused_until_it_is_accepted_and_a_comment_is_none(messages):
    given = TRAINING | FILES | {"output_dir": "run", "resume": True}
    train(**given, max_steps=1)
    before = snapshot("run")
    for name, (file, *_) in EDITS.items():
        original = Path(file).read_text()
        with pytest.raises(UserError, match=f"{edit(name)} .* has changed.*--accept-changes"):
            train(**given, max_steps=2)
        assert snapshot("run") == before
        Path(file).write_text(original + "# a comment\n" * file.endswith(".py"))
    train(**given, max_steps=2)
    edit("reward")
    train(**given, max_steps=3, accept_changes=True)
    assert "goes on with it after step 2" in messages.text and metrics("run", "reward")[2] >= 1
    assert train(**given, max_steps=4).step == 4  # the edit is the run's own by now


def test_files_may_be_spelled_otherwise_moved_or_gone_once_they_are_in_a_checkpoint():
    given = TRAINING | FILES | {"adapter": random_adapter(Path("start")), "resume": True}
    train(**given, output_dir="whole", max_steps=3)
    train(**given, output_dir="run", max_steps=1)
    Path("elsewhere").mkdir()
    for name in ("start", "g.py", "t.jinja", "rows.jsonl"):
        shutil.move(name, "elsewhere")
    given |= {k: f"elsewhere/{given[k]}" for k in given if k in {*FILES, "adapter", "dataset"}}
    given |= {"reward_function": "./r.py:reward", "benchmark": given["dataset"]}
    train(**given, output_dir="run", max_steps=2)
    shutil.rmtree("elsewhere/start")
    train(**given, output_dir="run", max_steps=3)
    assert_same_run("run", "whole", tolerance=0)


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [("chat_template.jinja", "{%", "1{%"), ("config.json", '_eps": 1', '_eps": 9')],
)
def test_an_edit_in_the_models_own_folder_is_noticed(file, old, new):
    model = shutil.copytree(MODEL_FOLDER, Path("model"))
    given = TRAINING | {"recipe": "demo", "model": model, "output_dir": "run", "resume": True}
    train(**given, max_steps=1)
    (model / file).write_text((model / file).read_text().replace(old, new, 1))
    with pytest.raises(UserError, match=file):
        train(**given, max_steps=2)


@pytest.fixture
def set_zone(monkeypatch):
    def change(zone):
        monkeypatch.setenv("TZ", zone)
        time.tzset()

    yield change
    monkeypatch.undo()
    time.tzset()


def test_a_template_that_prints_the_date_keeps_the_first(set_zone):
    """The two zones are 26 hours apart, so their dates always differ."""
    Path("t.jinja").write_text("{{ strftime_now('%d') }}" + Path("t.jinja").read_text())
    given = TRAINING | {"chat_template": "t.jinja", "resume": True, "save_rollouts": True}
    set_zone("EAST-14")
    train(**given, output_dir="run", max_steps=1)
    first = yaml.safe_load(Path("run/config.yaml").read_text())["prompt_date"]
    bare = {"chat_template": "t.jinja", "benchmark": "rows.jsonl", "samples": 1}
    evaluate(**bare, output_dir="bare", eval_temperature=3, max_new_tokens=6)
    whole = lines(Path("bare/samples.jsonl"))
    Path("bare/samples.jsonl").write_text(json.dumps(whole[0]) + "\n")

    set_zone("WEST+12")
    train(**given, output_dir="run", max_steps=2)
    starts = [lines(Path(f"run/rollouts/step-{n}.jsonl"))[0]["tokens"][:2] for n in (1, 2)]
    train(**given, output_dir="later", max_steps=1)
    assert starts[0] == starts[1] != lines(Path("later/rollouts/step-1.jsonl"))[0]["tokens"][:2]
    evaluate(adapter="run/adapter", output_dir="eval")
    assert yaml.safe_load(Path("eval/config.yaml").read_text())["prompt_date"] == first
    evaluate(**bare, output_dir="bare", eval_temperature=3, max_new_tokens=6)
    assert sorted(map(str, lines(Path("bare/samples.jsonl")))) == sorted(map(str, whole))


def test_a_run_from_an_adapter_takes_its_model_template_and_shape(small_models, messages):
    model = str(small_models("qwen3"))
    first = {"model": model, "chat_template": "t.jinja", "system_prompt": "1", "lora_rank": 3}
    train(**TRAINING, **first, method="sft", max_steps=1, output_dir="first")
    given = TRAINING | {"adapter": "first/adapter", "method": "sft", "resume": True}
    train(**given, output_dir="second", max_steps=1)
    assert first.items() <= yaml.safe_load(Path("second/config.yaml").read_text()).items()
    assert resolve_training(adapter="first/adapter", system_prompt="2").prompts.system_prompt == "2"
    assert "trained on" not in messages.text
    assert resolve_training(adapter="first/adapter", model="demo").model.model == "demo"
    assert f"trained on {model}, not on demo" in messages.text
    shutil.rmtree("first")
    assert train(**given, output_dir="second", max_steps=2).step == 2


def test_an_epoch_is_over_the_rows_that_fit():
    long = json.dumps({"problem": "1+" * 400, "solution": "\\boxed{1}"}) + "\n"
    Path("long.jsonl").write_text(Path("rows.jsonl").read_text() + 6 * long)
    given = TRAINING | {"dataset": "long.jsonl", "max_length": 200, "output_dir": "run"}
    assert train(**given, epochs=1).step == 3
    problems = [row["problem"] for row in lines(Path("run/rollouts.jsonl"))]
    assert len(problems) == len(set(problems)) == 6
    assert train(**given, epochs=1, resume=True).step == 3
