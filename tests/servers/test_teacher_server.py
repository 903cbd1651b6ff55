"""A teacher on a real `vllm serve` gives the update that it gives here."""

import itertools
import json
import shutil

import pytest
from safetensors.torch import load_file, save_file

from egrsd_ds import RunError, UserError, train
from tests.episodes.runs import THREE_TURNS
from tests.servers.runs import (
    RUN,
    assert_matches_plain_torch,
    assert_same_run,
    other_model,
    rows_for,
)
from tests.support.models import small_model
from tests.support.runs import metrics, run_several
from tests.support.vllm_server import Relay

pytestmark = pytest.mark.vllm


@pytest.mark.parametrize(
    "more",
    [
        {"method": "egrsd"},
        {"method": "opd", "group_size": 2},
        THREE_TURNS | {"method": "cl-egrsd", "reference": "hindsight"},
    ],
    ids=lambda more: more["method"],
)
def test_the_update_is_a_local_teachers(more, teacher_server, teacher_folder, tmp_path):
    given = RUN | more | {"teacher_model": str(teacher_folder)}
    train(**given, output_dir=tmp_path / "local")
    train(**given, teacher_server=teacher_server.url, output_dir=tmp_path / "served")
    assert_same_run(tmp_path / "served", tmp_path / "local")
    if "respond" not in more:
        assert_matches_plain_torch(tmp_path / "served", {"": teacher_folder})


def mixed(server, teacher_server, teacher_folder, adapter):
    teachers = [f"far={teacher_server.url}", f"near={adapter}"]
    teachers += [f"named={teacher_folder}@{teacher_server.url}"]
    given = {"teachers": teachers, "teacher_column": "expert", "method": "opd", "max_lag": 1}
    given |= {"dataset": rows_for("far", "near", "named"), "rollout_server": server.url}
    return RUN | given, {"far": teacher_folder, "named": teacher_folder, "near": adapter}


def test_servers_and_an_adapter_teach_side_by_side(
    server, teacher_server, teacher_folder, demo_adapter, tmp_path
):
    given, teachers = mixed(server, teacher_server, teacher_folder, demo_adapter)
    train(**given, output_dir=tmp_path)
    assert_matches_plain_torch(tmp_path, teachers)


@pytest.mark.long
def test_on_three_ranks_too_and_a_failure_on_one_saves_the_run(
    server, teacher_server, teacher_folder, demo_adapter, tmp_path
):
    given, teachers = mixed(server, teacher_server, teacher_folder, demo_adapter)
    rows = tmp_path / "rows.jsonl"
    rows.write_text("\n".join(map(json.dumps, given["dataset"])))
    given |= {"dataset": rows}
    reads = itertools.count()

    def too_long(path, body):
        return 400 if path == "/pooling" and len(body["input"]) > 16 and next(reads) == 5 else None

    with Relay(teacher_server, too_long) as relay:
        failing = RUN | {"method": "opd", "teacher_model": teacher_folder, "deepspeed": "zero3"}
        runs = {"zero2": given, "zero3": given | {"deepspeed": "zero3"}}
        run_several(tmp_path, 3, runs | {"failed": failing | {"teacher_server": relay.url}})
    for name in runs:
        assert_matches_plain_torch(tmp_path / name, teachers)
    assert len(list(tmp_path.glob("failed.error*"))) == 3
    assert (tmp_path / "failed" / "checkpoint-1").is_dir()


def test_another_model_is_refused(server, teacher_server, teacher_folder, tmp_path):
    """The first has the server's very output layer, and differs only further in."""
    inner = shutil.copytree(teacher_folder, tmp_path / "inner")
    tensors = load_file(inner / "model.safetensors")
    tensors["model.layers.1.mlp.up_proj.weight"] *= 1.1
    save_file(tensors, inner / "model.safetensors", {"format": "pt"})
    for model, url, message in [
        (inner, teacher_server.url, "holds another model than the teacher"),
        (
            small_model(tmp_path / "narrow", "qwen3"),
            teacher_server.url,
            "returns 96 values a token",
        ),
        (teacher_folder, server.url, "not started for pooling"),
    ]:
        with pytest.raises(UserError, match=rf"(?s)--teacher-server {url} .*{message}.*vllm serve"):
            train(**RUN, teacher_model=str(model), teacher_server=url, output_dir=tmp_path / "run")


def test_the_output_layer_is_all_that_it_needs(teacher_server, teacher_folder, tmp_path, messages):
    def stripped(folder):
        name = "model.embed_tokens.weight"
        kept = {name: load_file(folder / "model.safetensors")[name].clone()}
        save_file(kept, folder / "model.safetensors", {"format": "pt"})
        return str(folder)

    given = RUN | {"method": "opd", "teacher_server": teacher_server.url}
    same = stripped(shutil.copytree(teacher_folder, tmp_path / "same"))
    train(**given, teacher_model=same, output_dir=tmp_path / "run")
    assert "checked only by what it loaded" in messages.text
    assert_matches_plain_torch(tmp_path / "run", {"": teacher_folder})
    other = stripped(other_model(tmp_path / "other", seed=3))
    with pytest.raises(UserError, match="which is another model"):
        train(**given, teacher_model=other, output_dir=tmp_path / "refused")


@pytest.mark.parametrize("method", ["egrsd", "opd"])
def test_a_lost_teacher_saves_the_run_and_a_local_one_goes_on(
    method, teacher_server, teacher_folder, tmp_path
):
    given, run = RUN | {"method": method, "teacher_model": str(teacher_folder)}, tmp_path / "run"
    with Relay(teacher_server) as relay:

        def lose(step, _):
            relay.fault = lambda path, body: "drop"

        with pytest.raises(RunError, match="No --teacher-server is left"):
            train(
                **given, teacher_server=relay.url, server_timeout=3, callbacks=lose, output_dir=run
            )
    assert metrics(run, "step") == [1] and (run / "checkpoint-1").is_dir()
    train(**given, output_dir=run, resume=True)
    assert_matches_plain_torch(run, {"": teacher_folder})
