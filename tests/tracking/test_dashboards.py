"""`--report-to`, with the real libraries, offline."""

import importlib.util
import json
import shutil
import struct

import pytest

from egrsd_ds import UserError, train
from tests.support.runs import metrics

RUN = {"batch_size": 2, "max_steps": 3, "save_steps": 2, "max_completion_length": 8}


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    for kind in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{kind}_DIR", str(tmp_path / "home"))


def wandb_history(file):
    """It is a LevelDB log: after a header, pieces with a checksum, a length and a kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, at, record, rows = file.read_bytes(), 7, b"", []
    while at + 7 <= len(content):
        if (left := -at % 32768) < 7:
            at += left
        _, size, kind = struct.unpack_from("<IHB", content, at)
        record, at = record + content[at + 7 : at + 7 + size], at + 7 + size
        if kind in (1, 4):  # a whole record, or its last piece
            items, record = Record.FromString(record).history.item, b""
            rows.append({i.key or i.nested_key[0]: json.loads(i.value_json) for i in items})
    return [row for row in rows if "loss" in row]


def test_both_get_every_step_and_continue_their_curves_after_a_resume(tmp_path, messages):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    run, given = tmp_path / "run", RUN | {"report_to": ["tensorboard", "wandb"]}
    train(output_dir=run, **given)
    for name in ("checkpoint-3", "adapter"):  # as if it had died after step 3
        shutil.rmtree(run / name)
    train(output_dir=run, resume=True, **given | {"max_steps": 4, "eval_steps": 4, "limit": 2})
    assert "Reporting to" not in messages.text
    losses = dict(enumerate(metrics(run, "loss"), 1))

    events = EventAccumulator(str(run / "tensorboard")).Reload()
    assert [event.step for event in events.Scalars("loss")] == [1, 2, 3, 4]
    assert [event.value for event in events.Scalars("loss")] == pytest.approx([*losses.values()])
    assert [event.step for event in events.Scalars("eval/avg")] == [4]

    files = sorted(run.glob("wandb/offline-run-*/*.wandb"))
    assert len(files) == 2 and files[0].name == files[1].name
    assert {row["step"]: row["loss"] for file in files for row in wandb_history(file)} == losses


def test_their_failure_does_not_end_the_run(tmp_path, monkeypatch, messages):
    import wandb

    wandb.teardown()  # so that it reads its variables again
    monkeypatch.setenv("WANDB_MODE", "no-such-mode")
    (tmp_path / "tensorboard").write_text("a file where its folder would go")
    assert train(output_dir=tmp_path, report_to=["tensorboard", "wandb"], **RUN).adapter.is_dir()
    for name in ("tensorboard", "wandb"):
        assert messages.text.count(f"Reporting to {name} stopped") == 1


def test_one_that_is_not_installed_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    real = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "wandb" else real(n, *a)
    )
    with pytest.raises(UserError, match="pip install wandb"):
        train(output_dir=tmp_path / "run", report_to="wandb")
    assert not (tmp_path / "run").exists()
