import importlib.util
import itertools
import json
import shutil

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F

from egrsd_ds.cli.main import main
from egrsd_ds.doctor.outcomes import Skipped
from egrsd_ds.doctor.sandbox import check_sandbox
from egrsd_ds.head import logprobs
from egrsd_ds.models import packed_path
from egrsd_ds.models.attention import packed_attention
from egrsd_ds.models.full import FullWeights
from egrsd_ds.models.kv_cache import KVCache
from egrsd_ds.rollout import recording
from egrsd_ds.rollout.vllm_sampler import VllmSampler
from egrsd_ds.tracking.store import client
from egrsd_ds.training.engine import Engine
from tests.support.runs import ROOT, free_port, launch_command, started

HAS_VLLM = importlib.util.find_spec("vllm") is not None


@pytest.fixture
def doctor(capsys):
    """`doctor(*flags)`: the exit status, and what it printed with its spaces squeezed."""

    def run(*flags):
        status = main(["doctor", *flags])
        printed = capsys.readouterr()
        return status, " ".join((printed.out + printed.err).split())

    return run


def test_a_sound_machine_passes_and_each_skip_has_its_reason(doctor):
    status, text = doctor()
    assert status == 0, text
    assert f"torch {torch.__version__.partition('+')[0]}" in text and "1 × " in text
    for name in ("head", "attention", "replay", "hybrid", "mlflow", "sandbox"):
        assert f"passed {name}" in text
    assert "skipped all-reduce one rank" in text
    assert text.count("with full weights, an update moved") == 1 + HAS_VLLM
    assert ("passed vllm" if HAS_VLLM else "skipped vllm vLLM is not installed") in text


def test_a_missing_sandbox_fails_only_when_it_is_asked_for(doctor, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    status, text = doctor("--check=sandbox")
    assert status == 1 and "FAILED sandbox" in text and "apt-get install bubblewrap" in text
    with pytest.raises(Skipped, match="not installed"):
        check_sandbox(False, None)


def test_a_sandbox_that_shares_the_network_fails(doctor, monkeypatch, tmp_path):
    leaky = 'for x; do shift; [ "$x" = --unshare-net ] || set -- "$@" "$x"; done'
    (tmp_path / "bwrap").write_text(f'#!/bin/sh\n{leaky}\nexec {shutil.which("bwrap")} "$@"\n')
    (tmp_path / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    status, text = doctor("--check=sandbox")
    assert status == 1 and "may be able to reach the network" in text


def test_a_wrong_gradient_in_the_head_fails(doctor, monkeypatch):
    real = logprobs.with_gradient
    monkeypatch.setattr(logprobs, "with_gradient", lambda h, v, g: real(h, v, 1.05 * g))
    status, text = doctor("--check=head")
    assert status == 1 and "FAILED head values and gradients differ" in text
    assert "--dtype float32" in text


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize(("beyond", "sign"), [(0, "left the packed path"), (99, "over the limit")])
def test_attention_that_leaks_between_sequences_fails(beyond, sign, dtype, doctor, monkeypatch):
    """Also where it leaks only `beyond` the length that is checked as a model loads."""

    def leaking(q, k, v, *rest, **options):
        if q.shape[2] <= beyond:
            return packed_attention(q, k, v, *rest, **options)
        whole = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True)
        return whole.transpose(1, 2)

    monkeypatch.setattr(packed_path, "packed_attention", leaking)
    status, text = doctor("--check", "head", "attention", "--dtype", dtype)
    assert status == 1 and "passed head" in text and sign in text
    assert "FAILED attention" in text and "Failed: attention." in text


def test_a_sampler_that_scores_otherwise_fails(doctor, monkeypatch):
    real = KVCache._mask
    monkeypatch.setattr(KVCache, "_mask", lambda self, window, dtype: real(self, 24, dtype))
    status, text = doctor("--check=hybrid")
    assert status == 1 and "FAILED hybrid sampler and trainer differ" in text


@pytest.mark.parametrize(("sound", "sign"), [(0, "not replayed"), (2, "over the limit")])
def test_a_replay_that_goes_stale_fails(sound, sign, doctor, monkeypatch):
    """Also where it does so only after so many `sound` steps, once the sampler trusts it."""
    real, calls = recording._play, itertools.count()

    def stale(steps, output):
        return real(steps, output) if not sound <= next(calls) < sound + 10 else output

    monkeypatch.setattr(recording, "_play", stale)
    status, text = doctor("--check=replay")
    assert status == 1 and "FAILED replay" in text and sign in text


def test_an_update_that_moves_nothing_fails(doctor, monkeypatch):
    real = Engine.update
    monkeypatch.setattr(Engine, "update", lambda self, rate: real(self, 0.0))
    status, text = doctor("--check=hybrid")
    assert status == 1 and "moved the log-probabilities by only" in text


@pytest.mark.long
def test_a_file_that_full_weights_refuse_is_tried_with_an_adapter_alone(doctor, tmp_path):
    config = json.loads((ROOT / "ds_configs" / "zero3.json").read_text())
    config["zero_optimization"]["offload_optimizer"] = {"device": "none", "ratio": 0.0}
    (tmp_path / "own.json").write_text(json.dumps(config))
    status, text = doctor("--check=hybrid", f"--deepspeed={tmp_path / 'own.json'}")
    assert status == 0 and "with an adapter, an update moved" in text, text
    assert "not tried with full weights" in text and "offload_optimizer.ratio" in text


@pytest.mark.vllm
@pytest.mark.skipif(not HAS_VLLM, reason="vLLM is not installed")
@pytest.mark.long
def test_vllm_fails_if_it_gets_adapters_but_keeps_stale_full_weights(doctor, monkeypatch):
    monkeypatch.setattr(FullWeights, "stream", _first_stream(FullWeights.stream))
    status, text = doctor("--check=vllm")
    assert status == 1 and "FAILED vllm sampler and trainer differ" in text
    assert "with full weights" in text


def _first_stream(stream):
    first = {}

    def stale(self):
        if not first:
            first.update((name, tensor.clone()) for name, tensor in stream(self))
        yield from first.items()

    return stale


@pytest.mark.vllm
@pytest.mark.skipif(not HAS_VLLM, reason="vLLM is not installed")
def test_vllm_passes_only_if_it_gets_the_update(doctor, monkeypatch):
    status, text = doctor("--check=vllm")
    assert status == 0 and "passed vllm" in text
    monkeypatch.setattr(VllmSampler, "_adopt", lambda *_: None)
    status, text = doctor("--check=vllm")
    assert status == 1 and "FAILED vllm sampler and trainer differ" in text
    assert "--rollout hybrid" in text


def test_mlflow_is_written_in_an_experiment_of_its_own_even_a_deleted_one(doctor):
    assert doctor("--check=mlflow")[0] == 0
    experiment = client().get_experiment_by_name("egrsd-doctor").experiment_id
    client().delete_experiment(experiment)
    assert doctor("--check=mlflow")[0] == 0
    newest = client().search_runs([experiment])[0]
    assert newest.info.status == "FINISHED" and newest.data.metrics


def test_a_store_that_is_away_fails_and_its_password_stays_hidden(doctor, monkeypatch):
    uri = f"http://ada:hunter2secret@127.0.0.1:{free_port()}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    status, text = doctor("--check=mlflow", "--verbose")
    assert status == 1 and "FAILED mlflow" in text and "MLFLOW_TRACKING_URI" in text
    assert "Traceback" in text and "hunter2secret" not in text


@pytest.mark.parametrize("flag", ["--check=haed", "--deepspeed=absent.json", "--model=gpt2"])
def test_a_bad_flag_is_a_mistake_and_no_finding(flag, doctor):
    status, text = doctor(flag)
    assert status == 2 and "FAILED" not in text


@pytest.mark.long
def test_two_ranks_pass_and_a_wrong_sum_on_one_of_them_fails_both(tmp_path):
    variables = {"CUDA_VISIBLE_DEVICES": "", "PYTHONPATH": str(ROOT)}
    with started(launch_command(2, __file__), tmp_path / "log", **variables) as job:
        status = job.wait(300)
    text = " ".join((tmp_path / "log").read_text().split())
    assert status == 0, text
    assert text.count("passed all-reduce 2 ranks agree over gloo") == 1
    assert "2 × CPU" in text and "passed hybrid" in text
    assert "FAILED all-reduce on rank 1: 1 of" in text
    assert "skipped hybrid it needs the all-reduce" in text


if __name__ == "__main__":  # one rank of the test above
    checks, all_reduce = ["doctor", "--check", "all-reduce", "hybrid"], dist.all_reduce
    assert main(checks) == 0

    def faulty(values, **options):
        running = all_reduce(values, **options)
        values[1000:1001] += dist.get_rank()
        return running

    dist.all_reduce = faulty
    assert main(checks) == 1
