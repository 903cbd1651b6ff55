import json
import logging
from statistics import fmean

import pytest
from transformers import AutoConfig, AutoTokenizer

from egrsd_ds import evaluate, train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.build import build
from egrsd_ds.demo.task import chains, demo_problems
from tests.support.runs import metrics


def test_the_held_out_problems_are_in_neither_training_set_and_their_answers_are_right():
    held_out = set(chains("test"))
    assert len(held_out) == 600 and not held_out & {*chains("train"), *chains("pretrain")}
    for problem in demo_problems("test"):
        assert problem.answer == str(eval(problem.problem))


def test_the_script_builds_the_shipped_architecture_and_tokenizer(tmp_path):
    build(tmp_path, steps=1)
    sizes = [
        {path.name: path.stat().st_size for path in folder.glob("*.safetensors")}
        for folder in (tmp_path, MODEL_FOLDER)
    ]
    assert sizes[0] == sizes[1]
    assert sum(path.stat().st_size for path in MODEL_FOLDER.iterdir()) < 4_000_000
    assert AutoConfig.from_pretrained(MODEL_FOLDER).architectures == ["Qwen3ForCausalLM"]
    built, shipped = map(AutoTokenizer.from_pretrained, (tmp_path, MODEL_FOLDER))
    assert (built.get_vocab(), built.chat_template) == (shipped.get_vocab(), shipped.chat_template)
    assert shipped.decode(shipped.encode("Größe 数学 12+19\n")) == "Größe 数学 12+19\n"


@pytest.mark.parametrize("seeds", [[0], pytest.param([0, 1, 2], marks=pytest.mark.long)], ids=str)
def test_training_makes_held_out_answers_better_and_shorter(seeds, tmp_path, messages):
    before = evaluate(samples=1, output_dir=tmp_path / "before").last
    after = []
    for seed in seeds:
        messages.clear()
        adapter = train(seed=seed, output_dir=tmp_path / str(seed)).adapter
        assert not [record for record in messages.records if record.levelno >= logging.WARNING]
        after.append(
            evaluate(adapter=adapter, samples=1, output_dir=tmp_path / f"after{seed}").last
        )
    assert 30 <= before.avg <= 65
    assert fmean(result.avg for result in after) >= before.avg + 5
    assert fmean(result.avg_len for result in after) < before.avg_len


def accuracy(folder, adapter=None):
    """On the held-out problems, under the demo's own protocol."""
    given = {"adapter": adapter} if adapter else {}
    return evaluate(**given, benchmark="demo-test", samples=2, output_dir=folder).last.avg


@pytest.mark.long
def test_siblings_teach_where_no_solution_is_written(tmp_path):
    rows = [{"problem": p.problem, "answer": p.answer} for p in demo_problems("train")]
    file = tmp_path / "answers.jsonl"
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    run = train(dataset=file, reference="sibling", advantage="group", output_dir=tmp_path / "run")
    assert max(metrics(run.output_dir, "no_reference")) < 0.5
    assert accuracy(tmp_path / "after", run.adapter) >= accuracy(tmp_path / "before") + 8


@pytest.mark.long
def test_forced_answers_bring_reward_back_under_a_cap_that_cuts_rollouts_off(tmp_path):
    cut = train(max_completion_length=22, max_steps=5, output_dir=tmp_path / "cut").output_dir
    assert fmean(metrics(cut, "truncated")) > 0.9 and fmean(metrics(cut, "reward")) < 0.02
    run = train(max_completion_length=22, force_answer=4, output_dir=tmp_path / "forced")
    assert fmean(metrics(run.output_dir, "accuracy")[:5]) > 0.1
    assert accuracy(tmp_path / "after", run.adapter) >= accuracy(tmp_path / "before") + 5
