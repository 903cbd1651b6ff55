"""`--steps-per-generation` and its importance weights."""

import json
import os
import shutil
import signal
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file

from egrsd_ds import UserError, resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.comparison.configuration import deciding_settings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.rollout.decoding import Row
from egrsd_ds.rollout.hybrid import HybridSampler
from egrsd_ds.training.step import Stepper
from tests.support import oracle
from tests.support.runs import (
    assert_same_run,
    lines,
    metrics,
    relative_distance,
    run_several,
    several_command,
    started,
)
from tests.training.test_axes import plain_loss

# With no momentum and no clip, Adam's first moment in each checkpoint is the step's gradient.
BARE = {"adam_beta1": 0, "max_grad_norm": 0, "save_steps": 1, "max_completion_length": 40}
GROUPS = {"batch_size": 2, "group_size": 3}
CASES = {
    "egrsd": {},
    "forced": {"force_answer": 4, "max_completion_length": 24},
    "mask": {"sampling_mask": True, "temperature": 2.5, "top_k": 4},
    "grpo_mask": GROUPS | {"method": "grpo", "sampling_mask": True, "temperature": 1.5},
    "hotter": {"score_temperature": 2.0},
    "opsd_hotter": {"method": "opsd", "score_temperature": 1.1},
    "sdpo": GROUPS | {"method": "sdpo", "teacher": "frozen"},
}


@pytest.fixture
def sampled(monkeypatch):
    """How many rollouts each call of the sampler was asked for."""
    counts, generate = [], HybridSampler._generate

    def counted(self, requests, *args, **kwargs):
        counts.append(len(requests))
        generate(self, requests, *args, **kwargs)

    monkeypatch.setattr(HybridSampler, "_generate", counted)
    return counts


def gradient_at(run, step, names):
    moments = load_file(run / f"checkpoint-{step}" / "optimizer.safetensors")
    return {name: moments[f"{name}.exp_avg"] for name in names}


@pytest.mark.parametrize("name", CASES)
def test_stale_steps_match_the_full_logits_algorithm(
    name, demo_adapter, tmp_path, outcomes, messages
):
    given = BARE | {"batch_size": 4, "micro_batch_size": 3, "importance_cap": 1.02} | CASES[name]
    given |= {"adapter": demo_adapter, "steps_per_generation": 3, "max_steps": 3}
    settings = resolve_training(**given, output_dir=tmp_path)
    train(settings)

    outcome, logged = outcomes[2], metrics(tmp_path)[2]
    student = oracle.plain_model(MODEL_FOLDER, tmp_path / "checkpoint-2")
    sampler = oracle.plain_model(MODEL_FOLDER, demo_adapter)
    loss, _ = plain_loss(settings, outcome, student, oracle.plain_model(MODEL_FOLDER), 3, sampler)
    loss.backward()
    expected = oracle.lora_gradient(student)
    assert logged["loss"] == pytest.approx(loss.item(), rel=1e-4, abs=1e-7)
    assert relative_distance(gradient_at(tmp_path, 3, expected), expected) < 1e-4

    ratios, temperature = [], settings.method.score_temperature
    for own in (outcome.rollouts[index] for index in outcome.trained):
        both = [
            oracle.log_distribution(model, own.prompt, own.tokens, temperature)
            for model in (student, sampler)
        ]
        ratios += oracle.importance_ratios(*both, own.tokens).tolist()
    ratios = torch.tensor(ratios)
    assert logged["importance/truncated"] == pytest.approx((ratios > 1.02).double().mean().item())
    assert logged["importance/truncated"] > 0
    weight = ratios.clamp(max=1.02).mean().item()
    assert logged["importance/weight"] == pytest.approx(weight, rel=1e-5)
    assert metrics(tmp_path, "staleness") == [0, 1, 2]
    assert ["logprob_gap" in row for row in metrics(tmp_path)] == [True, False, False]
    assert "stale weights" not in messages.text


def test_a_model_that_stands_still_gets_the_rollouts_and_losses_of_fresh_steps(tmp_path, sampled):
    given = {"learning_rate": 0, "batch_size": 3, "max_steps": 5, "teacher_prompt": "reason_first"}
    train(**given, steps_per_generation=3, output_dir=tmp_path / "ahead")
    assert sampled == [9, 9, 6, 6]  # rollouts and analyses, and none for a sixth step
    train(**given, output_dir=tmp_path / "fresh")
    ahead, fresh = (lines(tmp_path / name / "rollouts.jsonl") for name in ("ahead", "fresh"))
    assert ahead == fresh
    assert_same_run(tmp_path / "ahead", tmp_path / "fresh")


@pytest.mark.parametrize(("gap", "weight"), [(0.5, 0.60653066), (-1, 2)])
def test_a_gap_to_the_sampler_is_corrected_on_request(gap, weight, tmp_path, monkeypatch):
    completion = Row.completion

    def shifted(*args):
        done = completion(*args)
        return done and replace(done, logprobs=tuple(x + gap for x in done.logprobs))

    monkeypatch.setattr(Row, "completion", shifted)
    for on in (False, True):
        train(max_steps=1, batch_size=2, correct_sampler_gap=on, output_dir=tmp_path / str(on))
    (plain,), (corrected,) = metrics(tmp_path / "False"), metrics(tmp_path / "True")
    assert corrected["grad_norm"] == pytest.approx(weight * plain["grad_norm"], rel=1e-4)
    assert corrected["importance/truncated"] == (gap < 0) and "importance/weight" not in plain
    assert corrected["logprob_gap"] == pytest.approx(abs(gap), rel=1e-4)


def test_rollouts_that_are_too_stale_draw_a_warning(tmp_path, messages):
    given = {"steps_per_generation": 3, "max_steps": 3, "batch_size": 2}
    train(**given, learning_rate=0.05, output_dir=tmp_path)
    assert "Lower --steps-per-generation" in messages.text


def test_preflight_samples_a_whole_generation(capsys, sampled):
    assert main(["train", "--preflight", "--steps-per-generation=3", "--batch-size=2"]) == 0
    assert sampled[-1] == 6 and "was for 3 steps" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"method": "sft", "steps_per_generation": 2}, "does not sample"),
        ({"method": "sft", "correct_sampler_gap": True}, "does not sample"),
        ({"correct_sampler_gap": True, "score_temperature": 1.1}, "at no other temperature"),
        ({"steps_per_generation": 0}, "at least 1"),
    ],
)
def test_what_cannot_work_is_refused(given, reason):
    with pytest.raises(UserError, match=reason):
        resolve_training(**given)


def test_the_cap_tells_runs_apart_only_where_it_acts():
    def deciding(**given):
        return deciding_settings(resolve_training(**given).params())

    assert deciding(importance_cap=3) == deciding() != deciding(steps_per_generation=2)
    assert deciding(steps_per_generation=2, importance_cap=3) != deciding(steps_per_generation=2)


# Every part of a rollout is in use: its mask, its forced answer and its scores at a temperature.
RUN = {"steps_per_generation": 4, "max_steps": 6, "batch_size": 3, "resume": True}
RUN |= {"sampling_mask": True, "force_answer": 4, "max_completion_length": 28}
RUN |= {"score_temperature": 1.5, "advantage_warmup": 1, "adam_epsilon": 1e-5}


@pytest.mark.xdist_group("generations")
class TestResuming:
    @pytest.fixture(scope="class")
    @staticmethod
    def whole(tmp_path_factory):
        folder = tmp_path_factory.mktemp("whole")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
            train(**RUN, save_steps=1, output_dir=folder)
        return folder

    @staticmethod
    def killed_after(step, whole, folder):
        later = [f"checkpoint-{n}" for n in range(step + 1, 7)]
        return shutil.copytree(whole, folder, ignore=shutil.ignore_patterns("adapter", *later))

    def test_only_a_checkpoint_within_a_generation_has_the_extra_file(self, whole):
        files = sorted(whole.glob("*/queue.safetensors"))
        assert [file.parent.name[-1] for file in files] == list("12356")
        has_adapter = [any("lora_" in name for name in load_file(file)) for file in files]
        assert has_adapter == [False, False, False, True, True]
        assert json.loads((files[0].parent / "state.json").read_text())["format_version"] == 1

    def test_it_goes_on_bit_for_bit_and_samples_nothing_twice(self, whole, tmp_path, sampled):
        run = self.killed_after(2, whole, tmp_path / "run")
        train(**RUN, output_dir=run)
        assert sampled[::2] == [6]  # each call is followed by one for the forced answers
        assert_same_run(run, whole, tolerance=0)
        assert lines(run / "rollouts.jsonl") == lines(whole / "rollouts.jsonl")

    def test_a_signal_stops_it_between_two_steps(self, whole, tmp_path, monkeypatch):
        learn = Stepper._accumulate_gradient

        def interrupted(self, rollouts, statistics, timer):
            if statistics.staleness == 1:
                os.kill(os.getpid(), signal.SIGUSR1)
            return learn(self, rollouts, statistics, timer)

        with monkeypatch.context() as patch:
            patch.setattr(Stepper, "_accumulate_gradient", interrupted)
            assert train(**RUN, output_dir=tmp_path).step == 2
        train(**RUN, output_dir=tmp_path)
        assert_same_run(tmp_path, whole, tolerance=0)

    def test_a_run_that_ended_within_a_generation_can_be_extended(self, whole, tmp_path, sampled):
        for steps in (2, 3, 6):
            train(**RUN | {"max_steps": steps}, output_dir=tmp_path)
        assert sampled[::2] == [6, 3, 3, 6]
        assert_same_run(tmp_path, whole)

    def test_it_can_be_shortened_and_extended_again(self, whole, tmp_path):
        run = self.killed_after(1, whole, tmp_path / "run")
        for steps in (2, 6):
            train(**RUN | {"max_steps": steps}, output_dir=run)
        assert_same_run(run, whole, tolerance=0)

    @pytest.mark.parametrize(
        ("change", "staleness"),
        [
            ({"steps_per_generation": 3}, [0, 1, 0, 1, 2, 0]),
            ({"batch_size": 2}, [0, 1, 0, 1, 2, 3]),
        ],
    )
    def test_other_sampling_starts_a_new_generation(
        self, change, staleness, whole, tmp_path, messages
    ):
        run = self.killed_after(2, whole, tmp_path / "run")
        train(**RUN | change, output_dir=run)
        assert metrics(run, "staleness") == staleness and "a new generation" in messages.text

    @pytest.mark.long
    def test_three_ranks_take_it_up_and_hand_it_back(self, whole, tmp_path):
        runs = {}
        for stage in ("zero2", "zero3", "zero3_offload"):
            self.killed_after(2, whole, tmp_path / f"killed_{stage}")
            train(**RUN | {"max_steps": 2}, output_dir=tmp_path / f"extended_{stage}")
            runs |= {f"{how}_{stage}": RUN | {"deepspeed": stage} for how in ("killed", "extended")}
        runs["back"] = RUN | {"deepspeed": "zero3", "max_steps": 3, "micro_batch_size": 1}
        run_several(tmp_path, 3, runs)
        train(**RUN, output_dir=tmp_path / "back")
        for name in runs:
            assert_same_run(tmp_path / name, whole)

    @pytest.mark.long
    def test_a_kill_during_a_save_loses_nothing(self, whole, tmp_path):
        command = several_command(tmp_path, 1, {"run": RUN | {"save_steps": 1, "die_in_save": 15}})
        with started(command, tmp_path / "log") as job:
            assert job.wait(600) != 0 and (tmp_path / "run" / ".checkpoint-3.partial").exists()
        train(**RUN, output_dir=tmp_path / "run")
        assert_same_run(tmp_path / "run", whole, tolerance=0)
