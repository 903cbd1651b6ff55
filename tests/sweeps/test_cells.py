import pytest

from egrsd_ds.cli import sweep as command
from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.errors import UserError
from egrsd_ds.sweeps.cells import unfold
from egrsd_ds.sweeps.folders import place
from egrsd_ds.sweeps.tasks import tasks_of


def cells(*axes, source=None, **given):
    return unfold(resolve_sweep(source, axes, **given))


def methods(found):
    return [(m.method, m.gamma, m.window) for m in (cell.settings.method for cell in found)]


def test_the_named_sweeps_are_the_papers():
    gamma = cells(source="gamma")
    assert methods(gamma) == [("egrsd", tenths / 10, 0) for tenths in range(10)]
    assert {(c.settings.model.model, c.steps) for c in gamma} == {
        ("Qwen/Qwen3-8B", (25, 50, 75, 100))
    }
    assert methods(cells(source="gamma-window")) == [
        ("cl-egrsd" if w else "egrsd", g, w) for g in (0.3, 0.5, 1.0) for w in (0, 1, 3, 5, 7)
    ]
    assert methods(cells(source="window")) == methods(cells(source="gamma-window"))[:5]
    demo = {(c.settings.method.method, c.settings.run.seed) for c in cells(source="demo-methods")}
    compared = ("sft", "grpo", "reinforce", "opsd", "crisp", "sdpo", "rlsd", "egrsd", "cl-egrsd")
    assert demo == {(method, seed) for method in compared for seed in range(3)}


def test_a_method_leaves_out_what_it_does_not_read_and_runs_once():
    assert methods(cells("method=sft,rlsd,egrsd,cl-egrsd", "gamma=0,0.5,.50", window=3)) == [
        ("sft", None, None),
        ("rlsd", 0, 0),
        *[("egrsd", 0, 0), ("egrsd", 0.5, 0)],
        *[("cl-egrsd", 0, 3), ("cl-egrsd", 0.5, 3)],
    ]
    assert len(cells("teacher=frozen,ema", "ema-alpha=0.9,0.99")) == 3
    assert len(cells("window=0,3", "entropy_max=raw,lookahead")) == 3


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("", "Give a sweep's name"),
        ("gama", "Did you mean gamma"),
        ("--grid gama=1", "Did you mean gamma"),
        ("--grid gamma", "a setting and its values"),
        ("--grid gamma=0,-1", "at least 0"),
        ("--grid gamma=0,1 --gamma 1", "both fixed and in a --grid"),
        ("--grid gamma=0,1 --method sft", "No cell would use --gamma"),
        ("--grid window=0,3 --method egrsd", "No cell would use --window 3"),
        ("--grid group_size=2,1 --method grpo", "The cell group_size=1: grpo compares"),
        ("--grid samples=1,2", "needs no new training"),
        ("--grid experiment=a,b", "cannot be swept"),
        ("--grid seed=0 --checkpoints 30", "would not exist"),
        (
            "--grid seed=0 --max-steps 100 --checkpoints 25 --keep-checkpoints 2",
            "keeps the steps 75, 100",
        ),
        ("--grid seed=0 --jobs 2 --devices 0", "one for each job"),
        ("--grid seed=0 --launcher no-such-program", "no program"),
        ("--grid seed=0 --launcher python", "must end with"),
        ("--grid model=demo,./absent", "neither a folder"),
        ("--grid seed=0 --benchmark absent", "no benchmark or file"),
    ],
)
def test_a_mistake_is_refused_before_anything_trains(tmp_path, words, said):
    with pytest.raises(UserError, match=said):
        command.main([*words.split(), f"--output-dir={tmp_path}"])
    assert not (tmp_path / "cells").exists()


def test_flags_replace_what_a_file_says(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: demo\nlearning-rate: 5e-4\nmax_steps: 100\n")
    file = tmp_path / "sweep.yaml"
    file.write_text(
        "recipe: mine.yaml\nepsilon: 0.1\ncheckpoints: [50, last]\n"
        "grid:\n  lora-targets: [[q_proj], [q_proj, v_proj]]\n  seed: [0, 1]\n"
    )
    found = cells("epsilon=0.3", source=str(file), seed="7")
    assert [cell.settings.lora.lora_targets for cell in found] == [
        ("q_proj",),
        ("q_proj", "v_proj"),
    ]
    assert {
        (
            c.settings.optimizer.learning_rate,
            c.settings.method.epsilon,
            c.settings.run.seed,
            c.steps,
        )
        for c in found
    } == {(5e-4, 0.3, 7, (50, 100))}


def test_a_dry_run_lists_the_cells_and_writes_nothing(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command.main(["window", "--dry-run"]) == 0
    assert "5 cells on Qwen/Qwen3-8B" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())


def claimed(root, *axes, **given):
    placed = place(cells(*axes, **given), root)
    for each in placed:
        each.claim()
    return [each.folder.name for each in placed]


def test_a_wider_grid_and_another_layout_find_the_earlier_cells(tmp_path):
    assert claimed(tmp_path, "gamma=0.3") == ["gamma=0.3"]
    wider = claimed(tmp_path, "gamma=0,0.3", "seed=0,1", micro_batch_size=1, samples=2)
    assert wider == ["gamma=0,seed=0", "gamma=0,seed=1", "gamma=0.3", "gamma=0.3,seed=1"]
    assert len(set(claimed(tmp_path, "micro_batch_size=2,4"))) == 2


def test_other_settings_or_other_data_never_take_an_earlier_cell(tmp_path, messages):
    data = tmp_path / "rows.jsonl"
    data.write_text("first")
    assert claimed(tmp_path, "seed=0", dataset=data) == ["seed=0"]
    assert claimed(tmp_path, "seed=0", dataset=data, max_steps=7) == ["seed=0-2"]
    assert "--max-steps was 50" in messages.text
    assert claimed(tmp_path, "seed=0", dataset=data) == ["seed=0"]
    data.write_text("second")
    assert claimed(tmp_path, "seed=0", dataset=data) == ["seed=0-3"]


def test_the_untrained_model_is_evaluated_once_for_each_protocol(tmp_path):
    def untrained(*axes, **given):
        tasks = tasks_of(place(cells(*axes, **given), tmp_path), tmp_path)
        return {task.eval_folder for task in tasks if task.placed is None}

    usual = untrained("method=sft,grpo", "seed=1,2", "thinking=true,false")
    assert len(usual) == 1
    assert untrained("seed=0", samples=2).isdisjoint(usual)
    assert len(untrained("system_prompt=none,brief")) == 2
