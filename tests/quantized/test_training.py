"""Runs on a 4-bit base, and the commands that read them."""

import json
import shutil

import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM

from egrsd_ds import UserError, evaluate, resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.demo import MODEL_FOLDER
from tests.quantized.plain import RUN, assert_plain_peft_trains_alike, plain_model, save_checkpoint
from tests.support.models import default_adapter
from tests.support.runs import adapter_weights, assert_same_run, lines, metrics, run_job

IDS = torch.arange(40, 70)[None]
SHORT = {"limit": 3, "samples": 1, "max_new_tokens": 8}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Every 4-bit layer is made as on a CPU with AVX512-BF16, whichever CPU this is."""
    folder = tmp_path_factory.mktemp("nf4")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
        patch.setattr("bitsandbytes.nn.modules.has_avx512bf16", lambda: True)
        train(**RUN, quantize="nf4", output_dir=folder / "run")
    return folder / "run"


def test_the_steps_are_those_of_plain_peft(run):
    assert_plain_peft_trains_alike(run)


@pytest.mark.long
def test_the_steps_on_two_ranks_are_those_of_plain_peft(run, tmp_path):
    run_job(tmp_path / "two", ranks=2, **RUN, quantize="nf4")
    assert_plain_peft_trains_alike(tmp_path / "two")
    assert_same_run(tmp_path / "two", run)


@pytest.mark.long
def test_an_offloaded_optimizer_changes_nothing_and_bfloat16_little(run, tmp_path):
    train(**RUN, quantize="nf4", deepspeed="zero2_offload", output_dir=tmp_path / "offloaded")
    assert_same_run(tmp_path / "offloaded", run)
    train(**RUN | {"dtype": "bfloat16"}, quantize="nf4", output_dir=tmp_path / "narrow")
    assert max(metrics(tmp_path / "narrow", "logprob_gap")) < 0.05
    assert all(x.any() for x in adapter_weights(tmp_path / "narrow" / "adapter").values())


def test_a_run_resumes_on_the_same_base_only(run, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    for name in ("checkpoint-2", "adapter"):
        shutil.rmtree(folder / name)
    with pytest.raises(UserError, match="--quantize was 'nf4' and is now 'none'"):
        train(**RUN, output_dir=folder, resume=True)
    train(**RUN, quantize="nf4", output_dir=folder, resume=True)
    assert_same_run(folder, run, tolerance=1e-6)


def test_a_checkpoint_in_4_bits_trains_as_the_flag_does(run, tmp_path):
    given = RUN | {"model": save_checkpoint(tmp_path / "model")}
    for other in ({"tuning": "full"}, {"rollout": "vllm"}, {"deepspeed": "zero3"}):
        with pytest.raises(UserError, match=r"is stored in 4 bits, and .* does not work with"):
            train(**given | other, output_dir=tmp_path / "refused")
    train(**given, output_dir=tmp_path / "run")
    assert_same_run(tmp_path / "run", run, tolerance=1e-6)


def test_an_evaluation_or_a_run_that_starts_from_the_adapter_keeps_its_base(run):
    assert resolve_evaluation(adapter=str(run / "adapter")).model.quantize == "nf4"
    assert resolve_training(adapter=run / "adapter").model.quantize == "nf4"


@pytest.mark.long
def test_an_evaluation_takes_the_runs_base_and_is_told_from_one_on_another(run, tmp_path, capsys):
    greedy = SHORT | {"temperature": 0, "max_new_tokens": 20, "dtype": "float32"}
    evaluate(adapter=run / "adapter", output_dir=tmp_path / "four", **greedy)
    with pytest.raises(UserError, match="--quantize was 'nf4'"):
        evaluate(adapter=run / "adapter", output_dir=tmp_path / "four", quantize="none", **greedy)
    evaluate(adapter=run / "adapter", output_dir=tmp_path / "wide", quantize="none", **greedy)
    assert len(lines(tmp_path / "four" / "samples.jsonl")) == 3
    capsys.readouterr()
    assert main(["compare", str(tmp_path / "four"), str(tmp_path / "wide")]) == 0
    printed = capsys.readouterr().out
    assert "in nf4" in printed and "unquantized" in printed


def assert_exported(folder, adapted):
    assert "quantization_config" not in json.loads((folder / "config.json").read_text())
    with torch.no_grad():
        found, expected = (
            m(IDS).logits for m in (AutoModelForCausalLM.from_pretrained(folder), adapted)
        )
    assert (found - expected).norm() < 1e-5 * expected.norm()


def test_an_export_has_the_logits_of_the_adapter_on_its_4_bit_base(run, tmp_path):
    assert main(["export", f"--adapter={run / 'adapter'}", f"--output-dir={tmp_path / 'out'}"]) == 0
    base = plain_model()
    assert_exported(
        tmp_path / "out", PeftModel.from_pretrained(base, run / "adapter", is_trainable=True)
    )
    assert "4-bit" in (tmp_path / "out" / "README.md").read_text()


@pytest.mark.long
def test_a_gpt2_that_is_stored_in_4_bits_is_exported_in_its_own_layout(small_models, tmp_path):
    options = {"bnb_4bit_use_double_quant": True, "bnb_4bit_quant_type": "fp4"}
    base = plain_model(small_models("gpt2"), **options)
    base.save_pretrained(stored := tmp_path / "model")
    for file in small_models("gpt2").glob("tokenizer*"):
        shutil.copy(file, stored)
    adapter = default_adapter(tmp_path / "adapter", stored)
    words = [f"--adapter={adapter}", f"--model={stored}", f"--output-dir={tmp_path / 'out'}"]
    assert main(["export", *words]) == 0
    assert_exported(tmp_path / "out", PeftModel.from_pretrained(base, adapter, is_trainable=True))


@pytest.mark.long
def test_the_audit_and_the_diagnosis_run_in_4_bits(run, tmp_path):
    words = ["--quantize=nf4", "--audit-problems=8", f"--output-dir={tmp_path / 'audit'}"]
    assert main(["audit", *words]) == 0
    words = [f"--adapter={run / 'adapter'}", "--limit=4", f"--output-dir={tmp_path / 'report'}"]
    assert main(["diagnose", *words]) == 0
    assert (tmp_path / "report" / "report.html").is_file()


@pytest.mark.long
def test_the_demo_learns(tmp_path):
    adapter = train(quantize="nf4", output_dir=tmp_path / "run").adapter
    assert max(metrics(tmp_path / "run", "logprob_gap")) < 1e-4
    before = evaluate(quantize="nf4", samples=1, output_dir=tmp_path / "before").last
    after = evaluate(adapter=adapter, samples=1, output_dir=tmp_path / "after").last
    print(f"{before.avg:.1f}% before, {after.avg:.1f}% after")
    assert after.avg >= before.avg + 5 and after.avg_len < before.avg_len


def test_a_loaded_model_is_quantized_from_its_files_and_a_quantized_one_is_refused():
    with pytest.raises(UserError, match=r"quantized already.*Give its path"):
        resolve_training(model=plain_model())
    model = AutoModelForCausalLM.from_pretrained(MODEL_FOLDER)
    assert resolve_training(model=model, quantize="nf4").model.model == str(MODEL_FOLDER)
