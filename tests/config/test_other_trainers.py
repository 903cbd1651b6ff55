"""Habits that people bring from TRL and ms-swift."""

import json
import re

import pytest

from egrsd_ds import TrainSettings, UserError, resolve_training, train
from egrsd_ds.cli import eval as eval_command
from egrsd_ds.cli.train import parser
from egrsd_ds.config.other_trainers import DIFFERENT, SAME
from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.sweeps.cells import unfold
from tests.support.runs import metrics


def test_a_command_line_for_trl_gives_our_settings():
    theirs = (
        "--model_name_or_path org/m --dataset_name=a_b.csv --lr 1e-4 --num_train_epochs 2 "
        "--num_generations 4 --lora_r 8 --report_to none --gradient_checkpointing false"
    )
    ours = {"model": "org/m", "dataset": "a_b.csv", "learning_rate": 1e-4, "epochs": 2}
    ours |= {
        "group_size": 4,
        "lora_rank": 8,
        "report_to": "none",
        "activation_checkpointing": False,
    }
    assert resolve_training(**parser().given(theirs.split())) == resolve_training(**ours)
    assert eval_command.parser().given(["--model_name_or_path=m"]) == {"model": "m"}


def test_the_tables_name_only_flags_that_we_have_and_shadow_none():
    declared = TrainSettings.declared().keys()
    assert set(SAME.values()) <= declared and declared.isdisjoint({*SAME, *DIFFERENT})
    named = {name for text in DIFFERENT.values() for name in re.findall(r"`--([a-z-]+)", text)}
    assert {name.replace("-", "_") for name in named} - declared == {"recipe"}


def test_a_flag_that_differs_is_refused_with_the_difference(tmp_path):
    with pytest.raises(UserError, match=r"--batch-size.* over all ranks"):
        parser().given(["--per_device_train_batch_size", "4"])
    (tmp_path / "recipe.yaml").write_text("lora_r: 8")
    with pytest.raises(UserError, match="Here it is called lora_rank"):
        resolve_training(tmp_path / "recipe.yaml")


@pytest.fixture
def ten_rows(tmp_path):
    rows = [{"problem": f"{n}+1", "solution": f"\\boxed{{{n + 1}}}"} for n in range(10)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return {"dataset": str(tmp_path / "rows.jsonl"), "batch_size": 4, "method": "sft"}


def test_epochs_become_steps_and_a_run_can_be_extended_by_more(ten_rows, tmp_path):
    run = tmp_path / "run"
    assert train(output_dir=run, epochs=1, lora_targets="all-linear", **ten_rows).step == 3
    assert resolve_training(run / "config.yaml").optimizer.max_steps == 3
    train(recipe=run / "config.yaml", output_dir=run, resume=True, epochs=1.6)
    assert metrics(run, "step") == [1, 2, 3, 4]


def test_the_later_of_epochs_and_steps_wins_and_both_at_once_are_refused(tmp_path):
    (tmp_path / "recipe.yaml").write_text(resolve_training(epochs=2).to_yaml())
    assert resolve_training(tmp_path / "recipe.yaml").in_steps(64).optimizer.max_steps == 4
    assert (
        resolve_training(tmp_path / "recipe.yaml", max_steps=7).in_steps(64).optimizer.max_steps
        == 7
    )
    with pytest.raises(UserError, match="not both"):
        resolve_training(epochs=2, max_steps=7)


def test_a_sweep_evaluates_the_step_at_which_the_epochs_end(ten_rows):
    cells = unfold(resolve_sweep(None, ["epochs=1,2"], **ten_rows))
    assert [cell.steps for cell in cells] == [(3,), (5,)]
