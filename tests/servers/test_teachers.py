"""`--teachers`: each row is scored by its own model or adapter."""

import json
import shutil

import pytest

from egrsd_ds import UserError, audit, train
from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.training.inputs import training_problems
from tests.servers.runs import FULL, RUN, assert_matches_plain_torch, other_model, rows_for
from tests.support.models import random_adapter
from tests.support.runs import metrics
from tests.training.replay import saved


@pytest.fixture(scope="module")
def experts(tmp_path_factory, teacher_folder):
    root = tmp_path_factory.mktemp("experts")
    wide = random_adapter(root / "wide", rank=16, seed=2)
    config = json.loads((wide / "adapter_config.json").read_text())
    scaled = {"use_rslora": True, "alpha_pattern": {"q_proj": 4}}
    (wide / "adapter_config.json").write_text(json.dumps(config | scaled))
    return {"small": random_adapter(root / "small", rank=2), "wide": wide, "big": teacher_folder}


def given(experts, **more):
    taught = {"teachers": experts, "teacher_column": "expert", "dataset": rows_for(*experts)}
    return RUN | {"batch_size": 6, "shuffle": False} | taught | more


@pytest.mark.parametrize(
    "more",
    [{"method": "opd"}, {"method": "egrsd", "deepspeed": "zero3"}, FULL | {"method": "opd"}],
    ids=str,
)
def test_the_update_is_that_of_each_rows_own_teacher(more, experts, tmp_path):
    train(**given(experts, **more), output_dir=tmp_path)
    assert [row["teacher"] for row in saved(tmp_path, "step-1")] == [*experts] * 2
    assert_matches_plain_torch(tmp_path, experts)
    first, rows = metrics(tmp_path)[0], saved(tmp_path, "step-1")
    tokens = {k: sum(sum(x["loss_mask"]) for x in rows if x["teacher"] == k) for k in experts}
    parts = sum(first[f"teacher/{name}/loss"] * count for name, count in tokens.items())
    assert parts / sum(tokens.values()) == pytest.approx(first["loss"], rel=1e-5)
    assert first["teacher/wide/share"] == pytest.approx(1 / 3)


def test_a_resume_knows_each_teacher_by_its_weights(experts, tmp_path):
    run, two = tmp_path / "run", {name: experts[name] for name in ("small", "big")}
    train(**given(two, max_steps=1), output_dir=run)
    moved = two | {"small": shutil.copytree(two["small"], tmp_path / "moved")}
    train(**given(moved, max_steps=2), output_dir=run, resume=True)
    with pytest.raises(UserError, match="the teacher small of --teachers is not the one"):
        train(**given(two | {"small": experts["wide"]}), output_dir=run, resume=True)
    with pytest.raises(UserError, match="the data changed"):
        train(**given(two, dataset=rows_for("big", "small")), output_dir=run, resume=True)
    other = other_model(tmp_path / "other", seed=5)
    with pytest.raises(UserError, match=r"--teachers mine: .* was trained on another model"):
        train(**given({"mine": run / "adapter"}, model=str(other)), output_dir=tmp_path / "new")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dataset": rows_for("small", "smal")}, "12 of 24 rows .* 'smal'. Did you mean small"),
        ({"dataset": rows_for("small", None)}, "12 of 24 rows .* has no teacher"),
        ({"teacher_column": "other"}, "No row has a teacher in a column 'other'"),
        ({"teacher_column": None}, "--teachers needs --teacher-column"),
        ({"teachers": ["demo"]}, "must be NAME=MODEL"),
        ({"teachers": ["a b=demo"]}, "must be NAME=MODEL"),
        ({"teachers": ["a=demo", "a=demo"]}, "two that are called a"),
        ({"method": "grpo"}, "grpo does not use it"),
    ],
)
def test_a_mistake_is_refused_before_a_model_loads(change, message, experts, tmp_path, monkeypatch):
    monkeypatch.setattr("egrsd_ds.training.run.open_prompting", None)
    with pytest.raises(UserError, match=message):
        train(**given(experts) | change, output_dir=tmp_path)


def test_an_audit_is_refused_by_name(experts):
    with pytest.raises(UserError, match="does not work with --teachers"):
        audit(**given(experts))


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "csv"])
def test_the_column_is_read_from_any_file_and_a_number_is_a_name(kind, tmp_path):
    import pandas

    table, file = pandas.DataFrame(rows_for(1, 2)), tmp_path / f"rows.{kind}"
    if kind == "jsonl":
        table.to_json(file, orient="records", lines=True)
    else:
        getattr(table, f"to_{kind}")(file, index=False)
    taught = {"teachers": ["1=demo", "2=demo"], "teacher_column": "expert"}
    data = training_problems(resolve_training(dataset=str(file), **taught))
    assert [x.teacher for x in data.problems] == ["1", "2"] * 12 and not data.unread


def test_a_set_of_a_mixture_may_name_the_teacher():
    taught = {"teachers": ["demo=demo", "demo-test=demo"], "teacher_column": "dataset"}
    data = training_problems(resolve_training(datasets=["demo", "demo-test"], **taught))
    assert [data.problems[at].teacher for at in (0, -1)] == ["demo", "demo-test"]
