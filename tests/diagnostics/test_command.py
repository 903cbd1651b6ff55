"""`egrsd diagnose` from flags to files, against full logits in fp64."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from matplotlib.figure import Figure
from pytest import approx
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

from egrsd_ds.cli.diagnose import main
from egrsd_ds.config.diagnose_settings import resolve_diagnosis
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.prompts import PromptSettings, TeacherPromptSettings
from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.data.prompts import StudentPrompts, TeacherPrompts
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.diagnostics import report
from egrsd_ds.diagnostics.gating import choose_gate
from egrsd_ds.diagnostics.source_run import find_origin
from egrsd_ds.diagnostics.traces import fit_traces
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.samples_file import Sample
from egrsd_ds.models.source import open_source
from egrsd_ds.reports.curves import curves_figure
from egrsd_ds.tracking.tracker import Tracker, client, run_id_of
from egrsd_ds.training.prompt_builder import PromptBuilder
from tests.support import oracle, runs
from tests.support.models import SMALL, mini_qwen3, random_adapter, small_model

TINY = {"limit": 3, "samples": 2}
ROW = {"problem": "3+4-2+6", "answer": "11", "completion": "<think>3+4=7\n</think>\\boxed{11}"}


def diagnose(folder, **settings):
    assert main(runs.flags(output_dir=folder, **settings)) == 0
    numbers = json.loads((folder / "diagnostics.json").read_text())
    return numbers, pq.read_table(folder / "tokens.parquet").to_pydict()


@pytest.fixture
def blank_figures(monkeypatch):
    """Drawing takes most of a small report's time, and one test looks at it."""
    for name in ("decile_figure", "regime_figure", "trace_figure", "curves_figure"):
        monkeypatch.setattr(report, name, lambda *_: Figure(figsize=(1, 1)))


def trained(folder, adapter, steps=(2,), **settings):
    """A run's folder as training leaves it, with `adapter` as the weights of each step."""
    folder.mkdir(parents=True)
    config = resolve_training(**{"max_steps": max(steps)} | settings)
    (folder / "config.yaml").write_text(config.to_yaml())
    rows = [{"step": step, "reward": step / 10, "entropy_max": 2.5} for step in steps]
    (folder / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    for name, step in [*((f"checkpoint-{step}", step) for step in steps), ("adapter", max(steps))]:
        shutil.copytree(adapter, folder / name)
        file = folder / name / "adapter_model.safetensors"
        save_file(load_file(adapter / file.name), file, {"step": str(step)})
    return folder


def written(path, *rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def expected(model, turns, tokens, temperature=1.0):
    """Log-probabilities and entropy of `tokens` after the demo's chat of `turns`."""
    roles = ("user", "assistant", "user")
    text = "".join(f"<|im_start|>{r}\n{t}<|im_end|>" for r, t in zip(roles, turns, strict=False))
    prompt = AutoTokenizer.from_pretrained(MODEL_FOLDER).encode(text + "<|im_start|>assistant\n")
    with torch.no_grad():
        logs = oracle.log_distribution(model, prompt, tokens, temperature)
    return oracle.picked(logs, tokens).tolist(), (-(logs.exp() * logs).sum(-1)).tolist()


def close(values):
    return approx(values, abs=2e-4)


def test_a_run_is_scored_as_in_training_and_logged_beside_it(tmp_path, demo_adapter, capsys):
    run = trained(tmp_path / "run", demo_adapter, (2, 10), gamma=0.7, window=3, epsilon=0.1)
    with Tracker(run, experiment="egrsd", name="training"):
        pass
    out = tmp_path / "out"
    numbers, table = diagnose(out, run=run, **TINY)
    assert [numbers[name] for name in ("gamma", "window", "epsilon")] == [0.7, 3, 0.1]
    assert (numbers["completions"], numbers["subject"]["step"]) == (6, 10)
    assert "median in this run was 2.50" in numbers["notes"][-1]
    assert "the gate removes" in capsys.readouterr().out

    base, student = (oracle.plain_model(MODEL_FOLDER, adapter) for adapter in (None, demo_adapter))
    samples = runs.lines(out / "evaluation" / "samples.jsonl")
    samples.sort(key=lambda sample: (sample["problem_index"], sample["sample_index"]))
    columns = {name: [] for name in ("teacher", "no_context", "student")}
    entropies = []
    for sample in samples:
        problem, tokens = sample["problem"], sample["token_ids"]
        logprobs, entropy = expected(base, [problem, sample["solution"], "again"], tokens)
        entropies.append(entropy)
        columns["teacher"] += logprobs
        columns["no_context"] += expected(base, [problem], tokens)[0]
        columns["student"] += expected(student, [problem], tokens)[0]
    assert table["token_id"] == [token for sample in samples for token in sample["token_ids"]]
    assert table["position"] == [t for sample in samples for t in range(sample["length"])]
    assert table["correct"] == [s["correct"] for s in samples for _ in s["token_ids"]]
    for name, values in columns.items():
        assert table[f"{name}_logprob"] == close(values)
    largest = max(1, *map(max, entropies))
    ahead = [min(row[t : t + 4]) for row in entropies for t in range(len(row))]
    assert table["gate"] == close([max(1 - 0.7 * h / largest, 0.1) for h in ahead])
    context = np.subtract(columns["teacher"], columns["no_context"])
    assert numbers["context"]["mean_abs"] == close(np.abs(context).mean())

    figures = {
        f"{n}.{s}" for n in ("deciles", "regimes", "trace", "curves") for s in ("png", "pdf")
    }
    assert (out / "figures" / "curves.pdf").read_bytes().startswith(b"%PDF")
    store, run_id = client(), run_id_of(out)
    logged = store.get_run(run_id).data
    assert logged.tags["mlflow.parentRunId"] == run_id_of(run)
    assert logged.metrics["weight_removed"] == approx(numbers["weight_removed"])
    assert {file.path for file in store.list_artifacts(run_id, "figures")} == {
        f"figures/{name}" for name in figures
    }
    top = {file.path for file in store.list_artifacts(run_id)}
    assert top == {"report.html", "diagnostics.json", "tokens.parquet", "figures"}

    # The evaluation's folder alone says which model, adapter and run its samples are of.
    again = resolve_diagnosis(completions=out / "evaluation")
    assert again.evaluation.model.adapter == str(run / "checkpoint-10")
    assert again.method.gamma == 0.7


def test_the_demo_needs_no_arguments_and_its_samples_are_reused(
    tmp_path, monkeypatch, blank_figures
):
    monkeypatch.chdir(tmp_path)
    assert main(runs.flags(**TINY)) == 0
    (out,) = (tmp_path / "runs").iterdir()
    samples = (out / "evaluation" / "samples.jsonl").read_bytes()
    numbers, table = diagnose(out, gamma=1, **TINY)
    assert (out / "evaluation" / "samples.jsonl").read_bytes() == samples
    assert (numbers["gamma"], numbers["window"], numbers["regime_window"]) == (1, 0, 5)
    assert numbers["adapter"]["mean_abs"] == 0 < numbers["context"]["mean_abs"]

    part, rows = diagnose(tmp_path / "part", completions=out / "evaluation", limit=2, samples=1)
    assert part["completions"] == 2 and not any("tokenised" in note for note in part["notes"])
    assert rows["entropy"][:10] == close(table["entropy"][:10])
    with pytest.raises(UserError, match="gsm8k is not among the completions"):
        diagnose(tmp_path / "none", completions=out / "evaluation", benchmark="gsm8k")


def test_a_moving_teacher_is_read_from_its_checkpoint(tmp_path, demo_adapter, blank_figures):
    run = trained(tmp_path / "run", demo_adapter, teacher="ema", score_temperature=1.5)
    moved = random_adapter(tmp_path / "moved", seed=7)
    shutil.copy(moved / "adapter_model.safetensors", run / "checkpoint-2" / "teacher.safetensors")
    file = written(tmp_path / "made.jsonl", ROW)
    numbers, table = diagnose(tmp_path / "out", adapter=run / "adapter", completions=file)
    teacher, tokens = oracle.plain_model(MODEL_FOLDER, moved), table["token_id"]
    turns = [ROW["problem"], "\\boxed{11}", "again"]  # with no solution, the answer
    logprobs, entropy = expected(teacher, turns, tokens, 1.5)
    assert table["teacher_logprob"] == close(logprobs) and table["entropy"] == close(entropy)
    assert table["no_context_logprob"] == close(expected(teacher, turns[:1], tokens, 1.5)[0])
    student = oracle.plain_model(MODEL_FOLDER, demo_adapter)
    assert table["student_logprob"] == close(expected(student, turns[:1], tokens, 1.5)[0])
    assert numbers["accuracy"] == 1

    shutil.rmtree(run / "checkpoint-2")
    assert "base model stands in" in find_origin(resolve_diagnosis(run=run)).notes[0]


def test_crisps_teacher_is_asked_to_be_brief(tmp_path, demo_adapter, blank_figures):
    run = trained(tmp_path / "run", demo_adapter, method="crisp", teacher="frozen")
    numbers, table = diagnose(tmp_path / "out", run=run, completions=written(tmp_path / "c", ROW))
    brief = expected(oracle.plain_model(MODEL_FOLDER), ["brief 3+4-2+6"], table["token_id"])
    assert table["teacher_logprob"] == close(brief[0])
    assert numbers["gamma"] == 0.3 and "crisp has no gate" in numbers["notes"][0]


def test_reason_first_shows_the_teacher_the_base_models_analysis(
    tmp_path, demo_adapter, blank_figures
):
    run = trained(tmp_path / "run", demo_adapter, teacher_prompt="reason_first", top_k=1)
    _, table = diagnose(tmp_path / "out", run=run, completions=written(tmp_path / "c", ROW))
    base, tokenizer = oracle.plain_model(MODEL_FOLDER), AutoTokenizer.from_pretrained(MODEL_FOLDER)
    asked = "3+4-2+6 hint \\boxed{11}\n\nwhy"
    prompt = tokenizer.apply_chat_template(
        [{"role": "user", "content": asked}],
        add_generation_prompt=True,
        enable_thinking=False,
        return_tensors="pt",
    )["input_ids"]
    reply = base.generate(prompt, max_new_tokens=16, do_sample=False)[0, prompt.shape[1] :]
    analysis = tokenizer.decode(reply).removesuffix("<|im_end|>")
    analysis = analysis.replace("<think>", "").replace("</think>", "\n").strip()
    logprobs, _ = expected(base, [asked, analysis, "again"], table["token_id"])
    assert analysis and table["teacher_logprob"] == close(logprobs)


def test_real_traces_are_cut_to_the_models_limit_and_the_report_says_so(
    tmp_path, public_data, blank_figures
):
    model = small_model(tmp_path / "gpt2", "gpt2", n_positions=600)
    file = public_data / "completions" / "math_thinking_traces.json"
    numbers, table = diagnose(tmp_path / "out", model=model, completions=file)
    notes = " ".join(numbers["notes"])
    assert "4 of 5 completions were cut to the limit of 600 tokens" in notes
    assert "1 of 5 completions are left out" in notes  # a byte is a token, and its problem is long
    assert "were cut to" in (tmp_path / "out" / "report.html").read_text()
    assert 300 < max(table["position"]) < 600
    assert "".join(table["token"]).startswith("<think>\n")


def test_a_long_completion_leaves_the_teacher_its_reference(public_data, tmp_path):
    source = open_source(ModelSettings(model=str(mini_qwen3(tmp_path, public_data, **SMALL))))
    student = StudentPrompts(source.tokenizer, PromptSettings())
    teacher = TeacherPrompts(student, TeacherPromptSettings(teacher_prompt="single_turn"))
    sample = Sample(
        benchmark="b",
        problem_index=0,
        sample_index=0,
        problem="?",
        gold="7",
        completion="so " * 999,
    )
    samples = [sample, replace(sample, sample_index=1, solution="word " * 999)]
    prompt_builder = PromptBuilder(student, teacher, 400)
    (short, long), _ = fit_traces(samples, source, prompt_builder, None)
    shown = teacher.prompt(short.problem, 400 - len(short.tokens))
    assert not shown.cut and len(shown.ids) + len(short.tokens) == 400
    assert len(long.tokens) == approx(0.75 * prompt_builder.room(long.problem), abs=1)


@pytest.mark.long
def test_two_ranks_write_the_report_of_one(tmp_path, demo_adapter, blank_figures):
    rows = [ROW | {"completion": "<think>" + "3+4=7\n" * count} for count in (3, 1, 5)]
    settings = {"adapter": demo_adapter, "completions": written(tmp_path / "c.jsonl", *rows)}
    script = str(runs.ROOT / "eval" / "diagnose.py")
    runs.run_job(tmp_path / "two", ranks=2, script=script, **settings)
    _, one = diagnose(tmp_path / "one", **settings)
    two = pq.read_table(tmp_path / "two" / "tokens.parquet").to_pydict()
    assert two["token_id"] == one["token_id"] and two["log_ratio"] == close(one["log_ratio"])


@pytest.mark.parametrize(
    ("training", "flags", "gate"),
    [
        ({"method": "grpo"}, {}, (0.3, 0, 0.2)),
        ({"method": "sft"}, {"window": 2}, (0.3, 2, 0.2)),
        ({"method": "rlsd", "epsilon": 0.3}, {}, (0, 0, 0.3)),
        ({"method": "cl-egrsd", "gamma": 1}, {"window": 0, "gamma": 0}, (0, 0, 0.2)),
        ({"gamma_schedule": "linear", "gamma_final": 0.7, "max_steps": 5}, {}, (0.4, 0, 0.2)),
    ],
)
def test_the_gate_is_the_runs_unless_flags_say_otherwise(
    tmp_path, demo_adapter, training, flags, gate
):
    settings = resolve_diagnosis(run=trained(tmp_path / "run", demo_adapter, **training), **flags)
    chosen = choose_gate(settings, find_origin(settings).subject.step)
    assert (chosen.gamma, chosen.window, chosen.epsilon) == approx(gate)
    assert settings.teacher_prompts.teacher_request == "again"


def test_several_runs_curves_are_overlaid_with_their_clips(tmp_path, demo_adapter):
    first = trained(tmp_path / "a" / "run", demo_adapter, (1, 2))
    second = trained(tmp_path / "b" / "run", demo_adapter, (1, 2, 3), max_grad_norm=0.5)
    curves = find_origin(resolve_diagnosis(run=first, overlay=[second, first])).curves
    figure = curves_figure(curves)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["a/run", "b/run", "gradient clip 0.1", "gradient clip 0.5"]
    assert [list(line.get_ydata()) for line in figure.axes[0].lines] == [
        [0.1, 0.2],
        [0.1, 0.2, 0.3],
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--gamma -1", "--gamma must be at least 0"),
        ("--tau-low 0.5", "must be below --tau-high"),
        ("--run .", "has no config.yaml"),
        ("--overlay .", "is not a training run"),
        ("--completions missing.json", "no such file"),
        ("--completions rows.jsonl --temperature 0.5", "nothing is sampled"),
        ("--completion-column text", "needs --completions"),
        ("--completions rows.jsonl --max-length 8", "no prompt fits"),
        ("--completions bare.jsonl", "--problem-column"),
        ("--output-dir .", "already holds report.html"),
    ],
)
def test_mistakes_are_explained(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "rows.jsonl", ROW)
    written(tmp_path / "bare.jsonl", {"completion": "2", "answer": "2"})
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(UserError, match=message):
        main(flags.split())
    assert (tmp_path / "report.html").read_text() == "mine"
