"""examples/experts on real servers: one samples, and another runs one of the two experts."""

import runpy

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from tests.servers.conftest import printed
from tests.support.runs import ROOT
from tests.support.vllm_server import VllmServer

pytestmark = [pytest.mark.vllm, pytest.mark.long]

EXAMPLE = ROOT / "examples" / "experts"


def accuracies(run):
    result = evaluate(adapter=run.adapter, output_dir=run.output_dir / "eval").last
    found = {name.removesuffix("-test"): x.accuracy.value for name, x in result.benchmarks.items()}
    print(run.output_dir.name, found)
    return found


def test_the_student_comes_within_five_points_of_each_expert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLE / "make_data.py"), run_name="__main__")
    experts = {
        task: train(
            recipe=EXAMPLE / "expert.yaml",
            dataset=f"runs/experts-data/{task}-train.jsonl",
            output_dir=tmp_path / task,
        )
        for task in ("reverse", "sort")
    }
    assert main(["export", "--adapter=sort/adapter", "--dtype=float32", "--output-dir=merged"]) == 0
    with (
        VllmServer(printed("--max-lag=1", "--lora-rank=16"), tmp_path / "rollout.log") as server,
        VllmServer(printed("--for=teacher", "--teacher-model=merged"), tmp_path / "log") as served,
    ):
        student = train(
            recipe=EXAMPLE / "student.yaml",
            teachers={"reverse": experts["reverse"].adapter, "sort": served.ready().url},
            teacher_column="task",
            rollout_server=server.ready().url,
            max_lag=1,
            output_dir=tmp_path / "student",
        )
    found, (reversing, sorting) = accuracies(student), map(accuracies, experts.values())
    assert min(reversing["reverse"], sorting["sort"]) > 90 > 10 > reversing["sort"]
    assert found["reverse"] > reversing["reverse"] - 5 and found["sort"] > sorting["sort"] - 5
