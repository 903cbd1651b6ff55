"""Training on architectures that the package was not written for."""

import json
import logging
import re
import subprocess
import sys

import pytest

from tests.architectures.tiny import save_tiny
from tests.architectures.trial import trial
from tests.support.policies import open_policy
from tests.support.runs import ROOT, environment


@pytest.mark.long
@pytest.mark.parametrize("flags", ["", "--tuning full"])
def test_nine_in_ten_architectures_train_and_the_others_are_refused(flags):
    command = [sys.executable, "-m", "tests.architectures.walk", *flags.split()]
    done = subprocess.run(command, cwd=ROOT, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr  # no traceback, and no wrong numbers
    trained, built = map(int, re.search(r"^(\d+) of the (\d+) ", done.stdout, re.M).groups())
    assert built > 250 and trained >= 0.9 * built, done.stdout


@pytest.mark.parametrize(
    ("name", "outcome", "detail"),
    [
        ("gemma4_unified", "trains", "Packed path"),  # its mask looks tokens up in image blocks
        ("laguna", "trains", "Packed path"),  # PEFT would drop the adapter of its shared experts
        ("nemotron_h_omni", "trains", ""),  # only its inner model names an output layer
        ("qwen2_audio", "trains", "Packed path"),  # it asks its tower for the device
        ("xlm", "trains", "General path"),  # it always makes a cache, which a replay would extend
        ("deepseek_ocr2", "refused", "the adapter would do nothing"),
        ("qwen2_5_omni", "refused", "no forward pass of its own"),
        ("reformer", "refused", "no linear layer that a gradient reaches"),
        ("rwkv", "refused", "changes its own weights"),
    ],
)
def test_an_odd_architecture_trains_rightly_or_is_refused(name, outcome, detail, tmp_path):
    result = trial(name, tmp_path)
    assert result.outcome == outcome and detail in result.detail, result.detail


def test_projections_that_only_select_keys_get_no_adapter(tmp_path):
    result = trial("deepseek_v32", tmp_path)
    assert result.outcome == "trains", result.detail
    config = json.loads((tmp_path / "run" / "adapter" / "adapter_config.json").read_text())
    assert not [target for target in config["target_modules"] if "indexer" in target]
    assert "No gradient reaches" not in result.detail


def test_taking_a_tower_out_draws_no_warning(tmp_path, caplog, monkeypatch):
    save_tiny("llava", tmp_path)
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    assert open_policy(tmp_path)[1].towers and "sub-config" not in caplog.text
