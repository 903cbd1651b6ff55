"""The demo model with its think tags renamed, through every command."""

import json
import shutil

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.diagnose_settings import resolve_diagnosis
from egrsd_ds.config.prompts import PromptSettings
from egrsd_ds.data.prompts import StudentPrompts
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.diagnostics.traces import fit_traces, saved_samples
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from egrsd_ds.models.source import open_source
from egrsd_ds.training.prompt_builder import PromptBuilder
from tests.support.runs import ROOT, metrics

SAMPLED = {"recipe": "demo", "limit": 3, "samples": 2}
STORED = ROOT / "tests/stored/v1/eval"
FLAGS = ["--reasoning-start=[THINK]", "--reasoning-end=[/THINK]"]


def renamed(folder, end):
    """Its template knows [THINK] and [/THINK], and it ends its reasoning with `end`."""
    shutil.copytree(MODEL_FOLDER, folder)
    for name, closing in (("tokenizer.json", end), ("chat_template.jinja", "[/THINK]")):
        text = (folder / name).read_text()
        (folder / name).write_text(text.replace("<think>", "[THINK]").replace("</think>", closing))
    return folder


@pytest.fixture(scope="module")
def finishes(tmp_path_factory):
    return renamed(tmp_path_factory.mktemp("finishes") / "model", "[/THINK]")


@pytest.fixture(scope="module")
def never_finishes(tmp_path_factory):
    return renamed(tmp_path_factory.mktemp("never_finishes") / "model", "[more]")


@pytest.fixture
def file(tmp_path):
    rows = [
        {"completion": r"[THINK]\boxed{2}"},
        {"completion": r"[THINK]Hm[/THINK]\boxed{2}"},
        {"completion": "<think>\nHm\n</think>\n\n\\boxed{2}"},
    ]
    lines = (json.dumps({"problem": "1+1", "answer": "2"} | row) for row in rows)
    (tmp_path / "rows.jsonl").write_text("\n".join(lines))
    return tmp_path / "rows.jsonl"


def verdicts(folder):
    return [sample.correct for sample in sorted(read_samples(folder), key=lambda s: s.key)]


def test_training_credits_only_finished_reasoning(finishes, never_finishes, tmp_path):
    accuracy = {}
    for name, model in (("demo", "demo"), ("finishes", finishes), ("never", never_finishes)):
        train(recipe="demo", model=model, max_steps=1, batch_size=8, output_dir=tmp_path / name)
        (accuracy[name],) = metrics(tmp_path / name, "accuracy")
    assert accuracy["finishes"] == accuracy["demo"] > accuracy["never"] == 0


def test_another_format_scores_alike_and_compares_with_a_stored_result(finishes, tmp_path):
    result = evaluate(model=finishes, output_dir=tmp_path, **SAMPLED).last
    assert verdicts(tmp_path) == verdicts(STORED) and any(verdicts(STORED))
    assert result.protocol == read_result(STORED).protocol


def test_stored_samples_are_graded_again_by_their_own_marks(never_finishes, tmp_path):
    first, again, other = (tmp_path / name for name in ("first", "again", "other"))
    evaluate(model=never_finishes, output_dir=first, **SAMPLED)
    assert main(["grade", str(first), f"--output-dir={again}"]) == 0
    assert verdicts(first) == verdicts(again) == [False] * 6
    flags = ["--reasoning-start=[THINK]", "--reasoning-end=[more]"]
    assert main(["grade", str(first), f"--output-dir={other}", *flags]) == 0
    assert verdicts(other) == verdicts(STORED)
    marks = {"reasoning_start": "[THINK]", "reasoning_end": "[more]"}
    given = evaluate(model=never_finishes, output_dir=tmp_path / "given", **SAMPLED, **marks).last
    assert verdicts(given.folder) == verdicts(STORED)
    assert given.protocol == read_result(other).protocol == read_result(first).protocol | marks


def test_a_file_is_graded_by_the_flags_or_by_its_model(file, finishes, tmp_path):
    for name, flags in (("flags", FLAGS), ("model", [f"--model={finishes}"])):
        assert main(["grade", str(file), f"--output-dir={tmp_path / name}", *flags]) == 0
        assert verdicts(tmp_path / name) == [False, True, True]


def test_a_diagnosis_grades_and_scores_a_file_in_its_models_marks(file, finishes):
    settings = resolve_diagnosis(model=str(finishes), completions=str(file))
    source = open_source(settings.evaluation.model)
    prompt_builder = PromptBuilder(StudentPrompts(source.tokenizer, PromptSettings()), None, 500)
    traces, _ = fit_traces(saved_samples(file, settings), source, prompt_builder, None)
    assert [trace.correct for trace in traces] == [False, True, True]
    assert source.text(traces[2].tokens.tolist()) == r"[THINK]Hm[/THINK]\boxed{2}"


def test_a_dry_run_shows_the_marks(finishes, capsys):
    assert main(["train", "--recipe=demo", f"--model={finishes}", "--dry-run"]) == 0
    assert "starts at '[THINK]' and ends at '[/THINK]'" in capsys.readouterr().out
