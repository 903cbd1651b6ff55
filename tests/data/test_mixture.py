"""`--datasets` and `--dataset-weights`."""

import itertools
import json
import shutil
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from egrsd_ds import UserError, resolve_training, train, training_batches
from egrsd_ds.data.mixture import mixture_indices
from egrsd_ds.data.problem import Problem, Source
from tests.support.runs import assert_same_run, metrics

SMALL = {"method": "reinforce", "batch_size": 4, "max_completion_length": 4}


@given(
    st.lists(st.tuples(st.integers(1, 9), st.floats(0.01, 50)), min_size=1, max_size=5),
    st.integers(0, 150),
    st.integers(1, 20),
)
def test_any_stretch_is_part_of_one_order_that_keeps_the_shares(sets, position, size):
    problems = [
        Problem("", source=Source(n, "")) for n, (k, _) in enumerate(sets) for _ in range(k)
    ]
    weights = [weight for _, weight in sets]
    whole = mixture_indices(problems, weights, 0, position + size, 0)
    assert mixture_indices(problems, weights, position, size, 0) == whole[position:]
    for number, (count, weight) in enumerate(sets):
        own = [index for index in whole if problems[index].source.number == number]
        assert abs(len(own) - len(whole) * weight / sum(weights)) <= len(sets) / 2
        assert len(set(own[:count])) == len(own[:count])  # none comes twice before all came once


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"problem": f"{n}+1+1", "answer": n + 2} for n in range(12)]
    (tmp_path / "sums.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    (tmp_path / "other.csv").write_text("ask,result\n9-1-1,7\n8-1-1,6\n")
    (tmp_path / "minus.yaml").write_text(
        "dataset: other.csv\nname: minus\nproblem_column: ask\nanswer_column: result\n"
    )
    return {"datasets": ["sums.jsonl", "minus.yaml"], **SMALL}


def drawn(**given):
    batches = training_batches(resolve_training(**given))
    return [problem.problem for problem in itertools.chain.from_iterable(batches)]


def test_weights_set_each_batchs_shares_and_without_them_sizes_do(files):
    weighted = drawn(**files, dataset_weights=[1, 3], max_steps=3)
    assert [sum("-" in x for x in weighted[at : at + 4]) for at in (0, 4, 8)] == [3, 3, 3]
    assert set(Counter(drawn(**files | {"batch_size": 7}, epochs=2)).values()) == {2}


def test_a_run_logs_each_set_and_resumes_only_with_the_same_mixture(files, tmp_path):
    given = files | {"dataset_weights": [3, 1], "max_steps": 3, "save_steps": 1}
    train(**given, output_dir="run")
    logged = metrics("run")[0]
    assert (logged["dataset/sums/share"], logged["dataset/minus/share"]) == (0.75, 0.25)
    assert logged["dataset/minus/accuracy"] == 0
    shutil.copytree("run", "cut", ignore=shutil.ignore_patterns("adapter", "checkpoint-[23]"))
    stored = {"recipe": "cut/config.yaml", "output_dir": "cut", "resume": True}
    with pytest.raises(UserError, match="--dataset-weights was"):
        train(**stored, dataset_weights=[1, 1])
    with pytest.raises(UserError, match="the data changed"):
        train(**stored, datasets=["minus.yaml", "sums.jsonl"])
    train(**stored)
    assert_same_run("cut", "run")
    assert resolve_training("run/config.yaml", dataset="demo").data.datasets == ()


def test_sets_may_be_objects_by_name(tmp_path):
    sets = {"a": [{"problem": "1+1", "answer": 2}], "b": [{"problem": "2+2", "answer": 4}]}
    train(datasets=sets, dataset_weights=(1, 1), **SMALL, max_steps=1, output_dir=tmp_path)
    assert metrics(tmp_path, "dataset/a/share") == [0.5]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dataset_weights": [1]}, "has 1 weights, but --datasets has 2"),
        ({"dataset_weights": [1, 0]}, "must be above 0"),
        ({"dataset": "demo"}, "--dataset or --datasets, not both"),
        ({"datasets": ["sums.jsonl", "other.csv"]}, "other.csv has no problem column"),
        ({"datasets": ["bad.yaml"]}, "bad.yaml: Unknown setting 'colum'"),
        (
            {"datasets": ["long.jsonl", "demo"], "dataset_weights": [1, 1], "max_length": 40},
            "set 1",
        ),
    ],
)
def test_a_mistake_is_named(given, message, files, tmp_path):
    (tmp_path / "bad.yaml").write_text("dataset: sums.jsonl\ncolum: x")
    (tmp_path / "long.jsonl").write_text(json.dumps({"problem": "1+" * 99, "answer": 1}))
    with pytest.raises(UserError, match=message):
        train(**files | given)
