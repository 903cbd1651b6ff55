"""The counts behind `mfu/`, against torch's own counter, and the traces of `--profile`."""

import gzip
import json

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

from egrsd_ds import train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.training import throughput
from egrsd_ds.training.throughput import Operations
from tests.support.policies import open_policy
from tests.support.runs import adapter_weights, lines, metrics, relative_distance

RUN = {"max_steps": 1, "batch_size": 2, "max_completion_length": 5, "guard": False}


def counted(folder, length, scored=0, backward=False):
    """By torch, less the half of eager attention that lies after each token."""
    given = {"attn_implementation": "eager", "experts_implementation": "eager"}
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **given)
    with FlopCounterMode(display=False) as counter:
        logits = model(torch.arange(length)[None] % 30, logits_to_keep=scored).logits
        if backward:
            logits.sum().backward()
    attention = counter.get_flop_counts()["Global"][torch.ops.aten.bmm]
    return counter.get_total_flops() - attention / 2


@pytest.mark.parametrize("name", ["demo", "mixtral"])
def test_the_operations_of_a_pass_are_those_that_torch_counts(name, releases):
    folder = MODEL_FOLDER if name == "demo" else releases(name)
    found = Operations.of(open_policy(folder)[1]).forward([(40, 40)])
    assert found == pytest.approx(counted(folder, 40), rel=0.03)


def test_a_step_logs_the_rates_of_what_each_phase_read(tmp_path, monkeypatch):
    monkeypatch.setattr(throughput, "peak_operations", lambda *_: 1e9)
    train(**RUN, tuning="full", save_rollouts=True, output_dir=tmp_path)
    (logged,), rows = metrics(tmp_path), lines(tmp_path / "rollouts" / "step-1.jsonl")
    sampled = [sum(row["loss_mask"]) for row in rows]
    expected = {
        "sample": sum(sampled),
        "teacher": sum(len(row["teacher_prompt"]) for row in rows) + sum(sampled),
        "backward": sum(len(row["tokens"]) for row in rows),
    }
    for phase, tokens in expected.items():
        assert logged[f"throughput/{phase}"] * logged[f"time/{phase}"] == pytest.approx(tokens)
    operations = sum(
        counted(MODEL_FOLDER, len(row["tokens"]), sum(row["loss_mask"]), True) for row in rows
    )
    found = logged["mfu/backward"] * logged["time/backward"] * 1e9
    assert found == pytest.approx(operations, rel=0.03)


def test_a_profile_names_the_phases_and_changes_nothing(tmp_path):
    plain, traced = (
        train(**RUN | {"max_steps": 4}, profile=on, output_dir=tmp_path / str(on))
        for on in (False, True)
    )
    assert relative_distance(adapter_weights(traced.adapter), adapter_weights(plain.adapter)) == 0
    files = sorted(tmp_path.glob("*/profile/*"))
    assert files == [traced.output_dir / "profile" / f"step-{n}.json.gz" for n in (2, 3)]
    names = {
        x.get("name") for x in json.loads(gzip.decompress(files[0].read_bytes()))["traceEvents"]
    }
    assert {"phase/sample", "phase/teacher", "phase/backward", "phase/update", "aten::mm"} <= names


def test_a_profile_that_cannot_be_written_costs_no_step(tmp_path, messages):
    def block(step, _):
        (tmp_path / "profile").write_text("in the way")

    run = train(**RUN | {"max_steps": 2}, profile=True, callbacks=block, output_dir=tmp_path)
    assert run.adapter.is_dir() and "Cannot write the profile" in messages.text
