"""The flat loop against the trainer."""

import ast
import runpy
import sys

import pytest

import egrsd_ds
from tests.support.runs import ROOT, adapter_weights, relative_distance

SCRIPT = ROOT / "examples" / "flat_loop.py"


@pytest.mark.parametrize("changes", ["", "window: 3\ngamma: 1.0\nseed: 2"])
def test_it_ends_with_the_trainers_adapter(changes, tmp_path, monkeypatch):
    recipe = tmp_path / "recipe.yaml"
    recipe.write_text(f"extends: demo\nbatch_size: 6\nadvantage_warmup: 2\n{changes}")
    flags = [f"--recipe={recipe}", "--max-steps=4", f"--output-dir={tmp_path}"]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), *flags])
    runpy.run_path(str(SCRIPT))
    trained = egrsd_ds.train(recipe=recipe, max_steps=4, output_dir=tmp_path / "run").adapter
    assert relative_distance(*map(adapter_weights, (tmp_path / "adapter", trained))) < 1e-4


def test_it_uses_only_public_names():
    used = set()
    for node in ast.walk(ast.parse(SCRIPT.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("egrsd_ds"):
            used |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "egrsd_ds":
            used.add(f"egrsd_ds.{node.attr}")
    assert len(used) > 8
    assert used - {f"egrsd_ds.{name}" for name in (*egrsd_ds.__all__, "__file__")} == set()
