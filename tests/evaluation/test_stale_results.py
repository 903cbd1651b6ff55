"""No score is kept, merged or reported for files other than those that gave it."""

import csv
import json
import shutil
from pathlib import Path
from statistics import fmean

import pytest

from egrsd_ds import UserError, evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.evaluation import samplers
from tests.support.runs import lines, snapshot
from tests.support.workspace import FILES, TRAINING, edit, flip_a_bit

pytestmark = pytest.mark.usefixtures("workspace")

SMALL = {"benchmark": "rows.jsonl", "samples": 1, "max_new_tokens": 4}


def compared(*folders):
    assert main(["compare", *folders, "--output-dir=out"]) == 0
    with open("out/main.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_an_edited_reward_is_another_protocol_and_another_spelling_is_not(messages):
    Path("r.py").write_text("def reward(text, row): return 0")
    evaluate(**SMALL, reward_function="r.py:reward", output_dir="none")
    evaluate(**SMALL, reward_function="./r.py:reward", output_dir="none")
    assert "already complete" in messages.text
    evaluate(**SMALL, reward_function="./r.py:reward", output_dir="respelled", seed=1)
    assert [row["seeds"] for row in compared("none", "respelled")] == ["2"]

    Path("r.py").write_text("def reward(text, row): return 1")
    before = snapshot("none")
    with pytest.raises(UserError, match=r"r\.py:reward has changed.*egrsd grade none"):
        evaluate(**SMALL, reward_function="r.py:reward", output_dir="none")
    assert snapshot("none") == before
    assert main(["grade", "none", "--output-dir=all"]) == 0
    found = [(row["protocol"], row["avg"]) for row in compared("none", "all")]
    assert found == [("1", "0.0"), ("2", "100.0")]

    summary = json.loads(Path("none/summary.json").read_text())
    summary.pop("contents")  # as an earlier release wrote it
    Path("none/summary.json").write_text(json.dumps(summary))
    assert [row["seeds"] for row in compared("none", "respelled")] == ["2"]
    assert "no record of the content" in messages.text


def test_runs_with_an_edited_gate_or_other_rows_are_not_seeds_of_one_configuration(messages):
    def run(name, seed, **given):
        train(**TRAINING | FILES | given, seed=seed, max_steps=1, output_dir=name)
        evaluate(adapter=f"{name}/adapter", output_dir=f"{name}/eval")

    run("a", 0)
    run("b", 1, token_weights="./g.py:gate", dataset="./rows.jsonl")
    edit("gate")
    run("c", 2)
    rows = compared("a", "b", "c")
    assert [row["seeds"] for row in rows] == ["2", "1"]
    assert all("token_weights=g.py:gate#" in row["run"] for row in rows)
    edit("template")
    evaluate(adapter="a/adapter", output_dir="again")
    assert "--chat-template t.jinja has changed since the run was trained" in messages.text


def test_a_graded_reward_has_its_mean_and_interval(capsys):
    words = ["--benchmark=rows.jsonl", "--samples=2", "--max-new-tokens=4", "--temperature=3"]
    assert main(["eval", *words, "--reward-function=r.py:reward", "--output-dir=eval"]) == 0
    mean = fmean(row["score"] for row in lines(Path("eval/samples.jsonl")))
    (benchmark,) = json.loads(Path("eval/summary.json").read_text())["benchmarks"].values()
    low, high = benchmark["reward_interval"]
    assert low < benchmark["reward"] == pytest.approx(mean) and mean < high
    assert f"{mean:.3f} [{low:.3f}, {high:.3f}]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("folder", "damage"),
    [
        ("checkpoint-2", lambda at: flip_a_bit(at / "adapter_model.safetensors")),
        ("adapter", lambda at: flip_a_bit(at / "adapter_model.safetensors")),
        ("checkpoint-2", lambda at: (at / "state.json").unlink()),
        (
            "checkpoint-2",
            lambda at: (at / "adapter_config.json").write_text(
                (at / "adapter_config.json").read_text().replace('alpha": ', 'alpha": 1')
            ),
        ),
    ],
    ids=["weights", "final copy", "no checksums", "scale"],
)
def test_no_command_takes_a_damaged_adapter(folder, damage, training_run, capsys):
    run = shutil.copytree(training_run.output_dir, Path("run"))
    damage(run / folder)
    for command in ("eval", "export", "diagnose", "train"):
        assert main([command, f"--adapter={run / folder}", "--output-dir=out"]) == 2
        assert f"{folder} is damaged" in capsys.readouterr().err
    assert not snapshot("out")


def test_a_live_run_may_prune_its_checkpoints_meanwhile(training_run, monkeypatch):
    run = shutil.copytree(training_run.output_dir, Path("run"))
    evaluate(**SMALL, run=run, output_dir="calm")
    opened = samplers.open_source

    def pruning(*arguments):
        for folder in run.glob("checkpoint-*"):
            shutil.rmtree(folder)
        return opened(*arguments)

    monkeypatch.setattr(samplers, "open_source", pruning)
    assert [r.subject.step for r in evaluate(**SMALL, run=run, output_dir="live").results] == [1, 2]
    for name in ("checkpoint-1", "checkpoint-2"):
        live, calm = (lines(Path(root, name, "samples.jsonl")) for root in ("live", "calm"))
        assert sorted(map(str, live)) == sorted(map(str, calm))
