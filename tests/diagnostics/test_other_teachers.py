"""The report with another model as the teacher, and with a user's gate."""

import json

import pyarrow.parquet as pq
import pytest

from egrsd_ds import train
from egrsd_ds.cli.main import main
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.reports.gate_figures import decile_figure
from tests.support import oracle
from tests.support.runs import lines
from tests.training.test_step import chat

FEW = ["--limit=2", "--samples=1"]


def test_an_opd_runs_report_scores_with_its_teacher(small_models, tmp_path, capsys):
    teacher, run, report = small_models("gpt2"), tmp_path / "run", tmp_path / "report"
    done = train(method="opd", teacher_model=teacher, max_steps=1, batch_size=2, output_dir=run)
    assert main(["diagnose", f"--run={run}", *FEW, f"--output-dir={report}"]) == 0
    assert "the two models differ by" in " ".join(capsys.readouterr().out.split())
    table = pq.read_table(report / "tokens.parquet").to_pydict()
    samples = sorted(lines(report / "evaluation/samples.jsonl"), key=lambda s: s["problem_index"])
    for column, model in (
        ("teacher_logprob", oracle.plain_model(teacher)),
        ("student_logprob", oracle.plain_model(MODEL_FOLDER, done.adapter)),
    ):
        expected = []
        for sample in samples:
            logs = oracle.log_distribution(model, chat(sample["problem"]), sample["token_ids"])
            expected += oracle.picked(logs, sample["token_ids"]).tolist()
        assert table[column] == pytest.approx(expected, abs=1e-4)


def test_a_users_weights_are_the_reports_gate(tmp_path):
    (tmp_path / "own.py").write_text("def gate(s): return 2 / (1 + s.entropy.cumsum(0))")
    flags = [f"--token-weights={tmp_path}/own.py:gate", f"--output-dir={tmp_path / 'report'}"]
    assert main(["diagnose", *FEW, *flags]) == 0
    table = pq.read_table(tmp_path / "report/tokens.parquet").to_pandas()
    expected = 2 / (1 + table.groupby("problem_index").entropy.cumsum())
    assert table.gate.tolist() == pytest.approx(expected.tolist(), rel=1e-5)
    numbers = json.loads((tmp_path / "report/diagnostics.json").read_text())
    assert f"mean weight is {expected.mean():.3f}" in numbers["findings"][0]
    panel = decile_figure(numbers).axes[1]
    assert panel.get_title() == "Your token weights"
    assert panel.get_ylim()[1] > max(row["gate"] for row in numbers["deciles"]) > 1.02
