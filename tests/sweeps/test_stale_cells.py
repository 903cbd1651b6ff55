"""A sweep's cells and its table follow the content of its files and today's grader."""

import csv
import json
from pathlib import Path

import pytest

from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.evaluation.summary_file import read_result
from egrsd_ds.sweeps.cells import unfold
from egrsd_ds.sweeps.folders import place
from egrsd_ds.sweeps.results import report
from egrsd_ds.sweeps.tasks import tasks_of
from tests.comparison.made_up import write_result
from tests.support.runs import lines
from tests.support.workspace import EDITS, FILES, edit

pytestmark = pytest.mark.usefixtures("workspace")


def cell(**given):
    sweep = resolve_sweep(None, ["gamma=0.5"], dataset=given.pop("dataset", "rows.jsonl"), **given)
    (placed,) = place(unfold(sweep), Path("sweep"))
    return placed


@pytest.mark.parametrize("name", EDITS)
def test_a_cell_is_kept_under_another_spelling_and_not_after_an_edit(name):
    cell(**FILES).claim()
    assert cell(**{k: f"./{path}" for k, path in FILES.items()}, dataset="./rows.jsonl").started
    edit(name)
    assert not cell(**FILES).started


def test_a_cells_epoch_is_over_the_rows_that_fit():
    long = json.dumps({"problem": "1+" * 400, "solution": "\\boxed{1}"}) + "\n"
    Path("rows.jsonl").write_text(Path("rows.jsonl").read_text() + 6 * long)
    assert cell(epochs=1, batch_size=2, max_length=200).cell.steps == (3,)


def test_the_table_has_the_verdicts_of_todays_grader():
    untrained, _ = tasks = tasks_of([cell()], Path("sweep"))
    folder = untrained.eval_folder
    write_result(folder, right=0)
    right = {"gold": "2", "completion": "\\boxed{2}", "grader_version": 1}
    rows = [json.dumps(row | right) + "\n" for row in lines(folder / "samples.jsonl")]
    (folder / "samples.jsonl").write_text("".join(rows))
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | {"grader_version": 1}))
    for _ in range(2):
        report(tasks, {}, Path("results"))
        with open("results/main.csv", newline="") as file:
            assert [row["avg"] for row in csv.DictReader(file)] == ["100.0"]
    assert read_result(folder).avg == 0
