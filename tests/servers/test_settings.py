"""Servers' addresses and commands, and what is refused before any server is asked for work."""

import shlex

import pytest
import torch
from transformers import AutoModelForCausalLM

from egrsd_ds import UserError, evaluate, resolve_training, train
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.servers import TeacherSpec, named_teachers
from egrsd_ds.head.output import Head
from egrsd_ds.models.lone_output_layer import load_output_layer
from egrsd_ds.models.source import open_source
from tests.servers.conftest import printed
from tests.support.models import small_model
from tests.support.runs import free_port


def test_an_address_has_one_spelling():
    given = ["node:8000", "http://node:8000/v1/", "https://[::1]:9/proxy/"]
    urls = resolve_training(rollout_server=given).rollout.rollout_server
    assert urls == ("http://node:8000", "https://[::1]:9/proxy")
    assert named_teachers(["a=http://n:1", "b=org/m@http://n:2/v1", "c=runs/x@y"]) == [
        TeacherSpec("a", None, "http://n:1"),
        TeacherSpec("b", "org/m", "http://n:2"),
        TeacherSpec("c", "runs/x@y"),
    ]


@pytest.mark.parametrize(
    "address",
    ["http://me:hunter2@n:1", "n:1?key=hunter2", "ftp://n", "n:hunter2", "a:1,b:2", "http://"],
)
def test_a_bad_address_is_refused_and_not_repeated(address):
    served = {"teacher_model": "demo", "teacher_server": address}
    for given in ({"rollout_server": address}, served):
        with pytest.raises(UserError, match="-server") as refusal:
            resolve_training(**given)
        assert "hunter2" not in str(refusal.value)


def test_a_teachers_server_needs_its_model():
    with pytest.raises(UserError, match=r"--teacher-server .* needs --teacher-model"):
        resolve_training(teacher_server="n:1")


def test_a_flag_takes_a_stored_run_off_its_servers(tmp_path):
    servers = {"rollout_server": "n:1", "teacher_model": "demo", "teacher_server": "n:2"}
    (recipe := tmp_path / "config.yaml").write_text(resolve_training(**servers).to_yaml())
    assert resolve_training(recipe).rollout.wanted == "server"
    local = resolve_training(recipe, rollout="hybrid", teacher_server="")
    assert local.rollout.wanted == "hybrid" and local.other_teachers[0].server is None
    with pytest.raises(UserError, match="does not work with --rollout hybrid"):
        resolve_training(rollout="hybrid", rollout_server="n:1")


@pytest.mark.parametrize("command", [train, evaluate])
def test_a_server_that_is_not_there_is_refused_with_its_command(command, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(UserError, match=rf"(?s){address} cannot be reached.*vllm serve"):
        command(rollout_server=address, output_dir=tmp_path)


def test_the_command_follows_the_run_and_quotes_its_paths(tmp_path):
    model = small_model(tmp_path / "a $(model)", "qwen3")
    words = shlex.split(printed("--model", model, "--lora-rank=20", "--max-lag=3"))
    assert words[:4] == ["VLLM_ALLOW_RUNTIME_LORA_UPDATING=1", "vllm", "serve", str(model)]
    assert words[-4:] == ["--max-lora-rank", "32", "--max-loras", "5"]
    full = printed("--tuning=full", "--max-length=300")
    assert full.startswith("VLLM_SERVER_DEV_MODE=1") and "--max-model-len 300" in full
    assert "--enable-lora" not in full


@pytest.mark.parametrize(
    ("architecture", "sizes"),
    [
        ("qwen3", {"tie_word_embeddings": False}),
        ("gpt2", {}),
        ("phi", {}),
        ("gemma2", {"final_logit_softcapping": 0.5}),
        ("granite", {"logits_scaling": 4.0}),
        ("cohere", {}),
    ],
)
def test_an_output_layer_alone_gives_the_models_logits(architecture, sizes, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(small_model(tmp_path, architecture, **sizes))
    model.save_pretrained(tmp_path, max_shard_size="40KB")
    (tmp_path / "model.safetensors").unlink(missing_ok=True)
    output = load_output_layer(open_source(ModelSettings(model=str(tmp_path))), torch.float32)
    ids = torch.arange(9)[None]
    with torch.no_grad():
        found = output(model.base_model(ids).last_hidden_state[0], Head.logits)
        torch.testing.assert_close(found, model(ids).logits[0])
    assert {name for name, _ in output.named_parameters()} <= {"weight", "bias"}
