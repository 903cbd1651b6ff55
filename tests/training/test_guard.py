"""The guard: on made-up metrics whose truth is known, and on real runs that go wrong.

tests/demo/test_demo.py and tests/examples check that it is silent on runs that learn.
"""

import logging
import math
import shutil

import numpy as np
import pytest

from egrsd_ds import evaluate, resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.run_folder import checkpoint_folders
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.tracking.tracker import client, run_id_of
from egrsd_ds.training.guard import probe
from egrsd_ds.training.guard.findings import Guard
from tests.support import oracle
from tests.support.runs import adapter_weights, metrics, relative_distance
from tests.training.test_step import TOKENIZER


def made_up(chances, problems=32, seed=0, **series):
    """A line for each step, in which each problem is solved with that step's chance."""
    rng = np.random.default_rng(seed)
    for at, chance in enumerate(chances):
        rewards = rng.random(problems) < chance
        yield {
            "step": at + 1,
            **dict.fromkeys(("reward", "accuracy"), float(rewards.mean())),
            **{"reward_std": float(rewards.std()), "graded": 1.0, "advantage/zero": 0.0},
            **{"completion_length": 100.0, "truncated": 0.0, "kept_mass": 0.95},
            **{name: values[at] for name, values in series.items()},
        }


def watched(rows, problems=32, **given):
    """The step at which each cause was first found, and the guard after the last step."""
    guard, found = Guard(resolve_training(batch_size=problems, **given)), {}
    for row in rows:
        guard.observe(row)
        found = dict.fromkeys(guard.harms, row["step"]) | found
    return found, guard


@pytest.mark.parametrize("problems", [6, 32])
@pytest.mark.parametrize("shape", ["flat", "rising", "solved"])
def test_chance_alone_raises_no_alarm(shape, problems):
    chances = {"flat": [0.6] * 200, "rising": np.linspace(0.4, 0.95, 200), "solved": [1] * 200}
    for seed in range(5):
        assert watched(made_up(chances[shape], problems, seed), problems)[0] == {}


def test_the_climb_to_the_best_level_is_no_fall_from_it():
    climb = [*np.linspace(0.15, 0.3, 20), *[0.95] * 20]
    assert watched(made_up(climb, kept_mass=climb))[0] == {}


@pytest.mark.parametrize(("problems", "before", "after"), [(32, 0.6, 0.2), (6, 0.85, 0.1)])
def test_a_fall_is_found_within_five_steps_and_dated(problems, before, after):
    for seed in range(10):
        found, guard = watched(made_up([before] * 20 + [after] * 40, problems, seed), problems)
        assert 21 <= found["collapse"] <= 25
        harm = guard.harms["collapse"]  # it still holds, long after the low level became usual
        assert 10 < harm.since <= 22 and harm.sound == harm.since - 2


def test_a_slow_decline_is_found_and_a_recovery_is_noticed():
    found, guard = watched(made_up([*np.linspace(0.7, 0.2, 150), *[0.7] * 10]))
    assert found["collapse"] < 130 and not guard.harms


def test_rewards_of_any_scale_are_judged_by_their_spread():
    def rows(means):
        return made_up([0.5] * len(means), reward=means, reward_std=[10.0] * len(means))

    assert watched(rows([-200.0] * 10 + [-203.0] * 10))[0] == {}
    assert watched(rows([-2.0] * 10 + [-22.0] * 10))[0] == {"collapse": 11}


@pytest.mark.parametrize(
    ("cause", "series"),
    [
        ("collapse", {"kept_mass": [0.9] * 10 + [0.5] * 10}),
        ("collapse", {"student_entropy": [1.0] * 10 + [5.0] * 10}),
        ("runaway length", {"completion_length": [100.0] * 10 + [300.0] * 10}),
        ("runaway length", {"truncated": [0.05] * 10 + [0.6] * 10}),
        ("drift", {"ordinary_kl": [0.1] * 10 + [1.5] * 10}),
        ("drift", {"retain_kl": [0.1] * 10 + [1.5] * 10}),
        ("drift", {"base_kl": [0.1] * 10 + [1.5] * 10}),
    ],
    ids=str,
)
def test_each_sign_names_its_cause(cause, series):
    found, guard = watched(made_up([0.5] * 20, **series))
    assert list(found) == [cause] and 11 <= found[cause] <= 15
    assert guard.harms[cause].sound == 9


def test_longer_rollouts_and_drift_on_the_task_are_no_harm_while_the_reward_rises():
    series = {"completion_length": [100.0] * 10 + [300.0] * 10, "base_kl": [0.1] * 10 + [3.0] * 10}
    assert watched(made_up([0.2] * 10 + [0.8] * 10, **series))[0] == {}


def test_length_that_runs_away_after_the_gains_have_ended_is_harm():
    rows = made_up([0.2] * 5 + [0.8] * 45, completion_length=[100.0] * 40 + [300.0] * 10)
    found, guard = watched(rows)
    assert found == {"runaway length": 41} and guard.harms


def test_drift_counts_from_a_starting_adapter_and_can_be_allowed(demo_adapter):
    rows = list(made_up([0.5] * 4, ordinary_kl=[2.0, 2.1, 3.1, 3.2]))
    assert watched(rows, adapter=demo_adapter)[0] == {"drift": 4}
    assert watched(rows, max_drift=0)[0] == watched(rows, max_drift=4)[0] == {}


def test_one_step_over_the_limit_of_drift_counts_only_if_it_is_far_over():
    assert watched(made_up([0.5] * 3, ordinary_kl=[0.0, 1.3, 0.4]))[0] == {}
    assert watched(made_up([0.5] * 3, ordinary_kl=[0.0, 2.3, 0.4]))[0] == {"drift": 2}


def test_stale_rollouts_vouch_only_for_the_weights_that_sampled_them():
    rows = made_up([0.5] * 8, staleness=[0, 1, 2, 3] * 2, ordinary_kl=[0.0] * 7 + [2.0])
    assert watched(rows)[1].harms["drift"].sound == 4


def test_a_worse_teacher_is_cleared_by_lasting_gains_and_not_by_a_lucky_step():
    check = {"teacher_check/teacher": 0.05, "teacher_check/student": 0.4, "teacher_check/z": -4.0}

    def after(chances):
        first, *rest = made_up(chances)
        return watched([first | check, *rest], method="opsd")[1].harms

    harm = after([0.3, 0.8, *[0.5] * 12])["worse teacher"]
    assert (harm.since, harm.sound) == (1, 0) and not after([0.3] * 5 + [0.8] * 10)


def test_five_steps_with_no_signal_are_harm_until_a_reward_comes():
    found, guard = watched(made_up([0] * 7, 6), 6)
    assert found == {"no signal": 5} and guard.harms["no signal"].since == 1
    assert not watched(made_up([0] * 7 + [1], 6), 6)[1].harms


def warnings(messages):
    return [record.getMessage() for record in messages.records if record.levelno >= logging.WARNING]


def tags(folder):
    return client().get_run(run_id_of(folder)).data.tags


# The warm-up raises the rate until the model breaks, some steps into the run.
BREAKING = {"learning_rate": 0.1, "warmup_steps": 40, "max_completion_length": 48}


def test_a_crash_is_named_at_once_and_the_weights_from_before_it_are_kept(tmp_path, messages):
    run, kept = tmp_path / "run", {}

    def copy_checkpoint(step, _):
        kept[step] = adapter_weights(run / f"checkpoint-{step}")

    given = BREAKING | {"save_steps": 1, "keep_checkpoints": 1, "output_dir": run}
    done = train(**given, max_steps=12, callbacks=copy_checkpoint)
    accuracy, harmed = metrics(run, "accuracy"), metrics(run, "harmed")
    fell = next(at for at, share in enumerate(accuracy) if max(accuracy[at:]) < 0.3)
    assert fell > 2 and harmed.index(1) - fell < 5 and harmed[-1]
    assert "the model is collapsing: the reward fell" in messages.text
    assert "ended harmed" in warnings(messages)[-1] and done.harm in warnings(messages)[-1]
    assert "collapse" in tags(run)["egrsd.harm"]

    sound = min(checkpoint_folders(run))
    assert sound < fell and f"checkpoint-{sound}" in done.harm and 12 in checkpoint_folders(run)
    assert relative_distance(adapter_weights(run / f"adapter-{sound}"), kept[sound]) == 0
    few = {"limit": 40, "samples": 1, "output_dir": tmp_path / "eval"}
    assert evaluate(adapter=run / f"adapter-{sound}", **few).last.avg > 25
    assert accuracy[-1] < 0.1

    assert train(**given, max_steps=13, resume=True).harm  # which remembers the earlier level
    assert sound in checkpoint_folders(run)


def test_a_worse_teacher_stops_the_run_at_step_1_and_nothing_is_lost(tmp_path, capsys):
    flags = ["train", "--method=sdpo", "--batch-size=8", f"--output-dir={tmp_path}"]
    assert main([*flags, "--max-steps=2", "--stop-on-harm"]) == 1
    *earlier, last = capsys.readouterr().err.splitlines()
    assert "--stop-on-harm ended the run after step 1" in last and "teacher is worse" in last
    assert "--sibling-reasoning true" in "\n".join(earlier)
    (logged,) = metrics(tmp_path)
    assert logged["teacher_check/teacher"] < 0.25 < 0.4 < logged["teacher_check/student"]
    assert not (tmp_path / "adapter").exists() and tags(tmp_path)["egrsd.harm"] == "worse teacher"

    assert main([*flags, "--max-steps=2", "--resume"]) == 0
    assert "ended harmed" in capsys.readouterr().err.splitlines()[-1]
    assert (tmp_path / "adapter").exists()


def test_a_sound_run_is_unchanged_by_the_guard_and_keeps_no_more_than_it_is_asked(tmp_path):
    given = {"method": "opsd", "teacher": "ema", "max_steps": 3, "batch_size": 6}
    given |= {"save_steps": 1, "keep_checkpoints": 1, "steps_per_generation": 2}
    on, off = (
        train(**given, guard=flag, output_dir=tmp_path / str(flag)) for flag in (True, False)
    )
    assert relative_distance(adapter_weights(on.adapter), adapter_weights(off.adapter)) == 0
    assert on.harm is None and tags(on.output_dir)["egrsd.harm"] == "none"
    assert metrics(on.output_dir)[0]["teacher_check/teacher"] > 0.9
    assert "harmed" not in metrics(off.output_dir)[0]
    assert [path.name for path in on.output_dir.glob("*-[0-9]")] == ["checkpoint-3"]


def test_a_moving_teacher_is_checked_with_the_adapter_that_it_starts_from(tmp_path):
    ruined = train(**BREAKING | {"warmup_steps": 0}, max_steps=2, output_dir=tmp_path / "ruined")
    start = shutil.copytree(ruined.adapter, tmp_path / "start")
    given = {"method": "opsd", "adapter": start, "max_steps": 1, "batch_size": 6}
    for teacher, solves in (("frozen", True), ("ema", False)):
        run = train(**given, teacher=teacher, output_dir=tmp_path / teacher).output_dir
        assert (metrics(run)[0]["teacher_check/teacher"] > 0.5) == solves


def test_a_reward_that_fails_on_the_teachers_replies_does_not_end_the_run(tmp_path, messages):
    calls = []

    def reward(completions, **_):
        calls.append(len(completions))
        return [1 / (len(calls) != 2)] * len(completions)

    given = {"method": "opsd", "batch_size": 5, "max_steps": 2, "max_completion_length": 4}
    assert train(**given, reward_funcs=reward, output_dir=tmp_path).adapter
    assert "could not be checked" in messages.text and metrics(tmp_path, "reward") == [1, 1]


def test_rewards_that_stay_0_end_the_run_harmed_with_their_cause(tmp_path, messages):
    rows = [{"problem": each.problem, "answer": "99"} for each in demo_problems("train")[:4]]
    done = train(dataset=rows, method="reinforce", batch_size=2, max_steps=5, output_dir=tmp_path)
    first, last = warnings(messages)
    assert first.startswith("Step 5: there is no signal") and "every answer is wrong" in first
    assert "go back to those it started from" in last and done.adapter.exists()


def test_the_drift_on_ordinary_questions_is_the_plain_divergence(
    demo_adapter, tmp_path, monkeypatch
):
    given = {"adapter": demo_adapter, "max_steps": 1, "batch_size": 1, "max_completion_length": 2}
    train(**given, output_dir=tmp_path / "mute")
    assert "ordinary_kl" not in metrics(tmp_path / "mute")[0]  # the demo model knows no English

    monkeypatch.setattr(probe, "_FLUENT", math.inf)
    train(**given, system_prompt="brief", output_dir=tmp_path / "run")
    models, terms = [oracle.plain_model(MODEL_FOLDER, x) for x in (demo_adapter, None)], []
    for question, opening in probe._QUESTIONS.items():
        asked = [{"role": "user", "content": question}]
        text = TOKENIZER.apply_chat_template(
            asked, add_generation_prompt=True, tokenize=False, enable_thinking=False
        )
        ids = [TOKENIZER.encode(each, add_special_tokens=False) for each in (text, opening)]
        logs = (oracle.log_distribution(model, *ids) for model in models)
        terms += oracle.divergence_terms(*logs, "forward_kl").tolist()
    assert metrics(tmp_path / "run", "ordinary_kl") == pytest.approx([np.mean(terms)], rel=1e-3)
