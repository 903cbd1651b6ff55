import csv
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from egrsd_ds.cli import compare
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.mlflow_run import evaluation_tracker, log_result
from egrsd_ds.evaluation.resume import write_state
from egrsd_ds.evaluation.summary_file import Subject
from egrsd_ds.reports.frontier import Point, pareto
from egrsd_ds.tracking.tracker import Tracker
from tests.comparison.made_up import UNTRAINED, trained, write_result


def table(path):
    with path.open(newline="") as file:
        return {row["run"]: row for row in csv.DictReader(file)}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_tables_hold_the_papers_figures_and_marks_without_torch(tmp_path):
    write_result(tmp_path / "in/base", UNTRAINED, {"a": 4, "b": 8}, 2000)
    write_result(tmp_path / "in/x/sft", trained(method="sft"), {"a": 5, "b": 8}, 500)
    write_result(tmp_path / "in/x/egrsd", trained(), {"a": 18, "b": 20}, 1000)
    program = "import sys; from egrsd_ds.cli.main import main; status = main(sys.argv[1:]); "
    program += "sys.exit(status or 'torch' in sys.modules)"
    command = [sys.executable, "-c", program, "compare", "in", "--output-dir", "out"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = table(tmp_path / "out/efficiency.csv")
    assert {
        name: [(float(row[key]), row[f"{key}_rank"]) for key in ("avg", "avg_len", "eff")]
        for name, row in rows.items()
    } == {
        "untrained": [(30, ""), (2000, ""), (15, "")],
        "egrsd": [(95, "best"), (1000, "runner-up"), (95, "best")],
        "sft": [(32.5, "runner-up"), (500, "best"), (65, "runner-up")],
    }
    gains = table(tmp_path / "out/differences.csv")
    assert [(row["avg"], row["avg_within_noise"]) for row in gains.values()] == [
        ("65.0", "false"),
        ("2.5", "true"),
    ]
    assert re.search(r"sft +untrained +\+2\.50 \[\S+ \S+\] within noise", printed)
    assert "| egrsd | 1 | **90.00** | **100.00** |" in (tmp_path / "out/comparison.md").read_text()
    latex = (tmp_path / "out/efficiency.tex").read_text()
    assert r"sft & 1 & \underline{32.50} & \textbf{500.0} & \underline{65.00} \\" in latex
    assert (tmp_path / "out/frontier.png").read_bytes().startswith(b"\x89PNG")


def test_quick_is_said_everywhere_and_users_text_stays_text(tmp_path, capsys):
    names = ["=1+1", "[red]a|b_ <b>*c* [d](e)", r"$\nosuch{$ 5% & #^~", "\x1b[2Jx"]
    for number, name in enumerate(names):
        write_result(tmp_path / f"in/{number}", Subject(graded_from=name), number, quick=True)
    compare.main(["in", "--baseline", "in/0", "--output-dir", "out"])
    out, printed = tmp_path / "out", capsys.readouterr().out
    assert names[1] in printed and "\x1b" not in printed and "QUICK" in printed
    assert list(table(out / "main.csv")) == ["'=1+1", *names[1:3], "?[2Jx"]
    assert {row["quick"] for file in out.glob("*.csv") for row in table(file).values()} == {"true"}
    assert all("QUICK" in file.read_text() for file in [*out.glob("*.tex"), out / "comparison.md"])
    parsed = MarkdownIt().enable("table").parse((out / "comparison.md").read_text())
    assert set(names[:3]) <= {t.children[0].content for t in parsed if len(t.children or ()) == 1}
    escaped = r"\$\textbackslash{}nosuch\{\$ 5\% \& \#\textasciicircum{}\textasciitilde{} & "
    assert escaped in (out / "main.tex").read_text()
    assert "\n{[}red]" in (out / "main.tex").read_text()

    compare.main(["in/0", "--output-dir", "out"])
    assert not (out / "differences.csv").exists()


def test_mlflow_runs_and_experiments_give_what_folders_give(tmp_path):
    experiment = f"it's `ours' or 1=1 {tmp_path.name}"
    tags = {"egrsd.kind": "train"}
    write_result(tmp_path / "run/eval-50", trained(50), 11)
    with Tracker(tmp_path / "run", experiment=experiment, name="run", tags=tags) as training:
        training.log_artifact(tmp_path / "run/eval-50")
    settings, ids = resolve_evaluation(experiment=experiment), []
    for name, subject, right in (("base", UNTRAINED, 10), ("last", trained(), 13)):
        subject = replace(subject, training_run_id=training.run_id)
        result = write_result(tmp_path / "run" / name, subject, right)
        with evaluation_tracker(result.folder, settings, subject) as tracker:
            log_result(tracker, result, settings)
        ids.append(tracker.run_id)
    ways = [["run"], [training.run_id, ids[1], "run"], ["--experiment", experiment]]
    for number, sources in enumerate(ways):
        compare.main([*sources, "--output-dir", str(number)])
    expected = table(tmp_path / "0/main.csv")
    assert [row["avg"] for row in expected.values()] == ["50.0", "55.0", "65.0"]
    assert table(tmp_path / "1/main.csv") == table(tmp_path / "2/main.csv") == expected
    with pytest.raises(UserError, match="not found"):
        compare.main(["0" * 32])
    with pytest.raises(UserError, match="no experiment"):
        compare.main(["--experiment", "x' or name != '"])


def test_what_is_not_a_finished_evaluation_is_named(tmp_path, messages):
    write_state(tmp_path / "in/half", {}, logged=False)
    (tmp_path / "in/other").mkdir()
    (tmp_path / "in/other/summary.json").write_text("[]")
    with pytest.raises(UserError, match="no finished evaluation"):
        compare.main(["in"])
    assert "half has not finished" in messages.text and "other/summary.json" in messages.text
    with pytest.raises(UserError, match="neither a folder nor an MLflow run id"):
        compare.main(["x' OR 1=1"])
    with pytest.raises(UserError, match="Give result folders"):
        compare.main([])


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(0, 6)), min_size=1, unique=True))
def test_the_frontier_is_each_new_best_accuracy_in_order_of_length(pairs):
    expected = []
    for length, accuracy in sorted(pairs, key=lambda pair: (pair[0], -pair[1])):
        if not expected or accuracy > expected[-1][1]:
            expected.append((length, accuracy))
    found = pareto([Point("", *pair, (0, 6)) for pair in pairs])
    assert [(point.length, point.accuracy) for point in found] == expected
