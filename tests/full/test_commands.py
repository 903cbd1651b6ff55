"""The commands that read a run of full weights, with transformers as the oracle."""

import shutil
import subprocess
import weakref

import pyarrow.parquet as pq
import pytest
import torch
import yaml
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from transformers import AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import audit, evaluate, resolve_evaluation, resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.comparison.configuration import configuration_of, labels
from egrsd_ds.comparison.groups import group_results
from egrsd_ds.config.diagnose_settings import resolve_diagnosis
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.diagnostics.folder import EVALUATION, TOKENS
from egrsd_ds.diagnostics.run import diagnose
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation import samplers
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import Subject, read_result
from egrsd_ds.export.run import export
from egrsd_ds.sweeps.cells import unfold
from tests.full.runs import EMA, RUN, stored
from tests.support.runs import ROOT, environment, flags, launch_command

SMALL = {"limit": 2, "samples": 1, "max_new_tokens": 8, "eval_temperature": 0}
TEMPLATE = "brief {problem}"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two steps from a copy of the demo model, with an EMA teacher."""
    root = tmp_path_factory.mktemp("commands")
    base = shutil.copytree(MODEL_FOLDER, root / "base")
    own = {"max_steps": 2, "save_steps": 1, "learning_rate": 3e-3, "student_template": TEMPLATE}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{root.parent / 'mlflow.db'}")
        train(**RUN | EMA | SMALL | own, model=str(base), output_dir=root / "run")
    return root / "run"


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run, tmp_path / "run")


def restate(run, **settings):
    """Edit the run's config.yaml."""
    file = run / "config.yaml"
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | settings))


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def loaded(folder):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)


def sharded(checkpoint, kind, scratch):
    """One kind of tensor in the shards, as torch's own tool reads them."""
    dcp_to_torch_save(checkpoint / "shards", scratch / "shards.pt")
    tensors = torch.load(scratch / "shards.pt")
    return {k.partition("/")[2]: x for k, x in tensors.items() if k.startswith(f"{kind}/")}


def prompt_of(sample):
    turn = [{"role": "user", "content": TEMPLATE.format(problem=sample.problem)}]
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)
    return tokenizer.apply_chat_template(turn, add_generation_prompt=True)["input_ids"]


@torch.no_grad()
def logprobs(model, sample):
    """[T, V] at the sample's tokens, after the student's prompt."""
    ids = torch.tensor([[*prompt_of(sample), *sample.token_ids]])
    return model(ids).logits[0, -len(sample.token_ids) - 1 : -1].log_softmax(-1)


def assert_sampled_by(result, folder):
    model = loaded(folder)
    for sample in read_samples(result.folder):
        assert logprobs(model, sample).argmax(-1).tolist() == list(sample.token_ids)


def test_each_model_of_a_run_is_sampled_from_its_own_weights(run, tmp_path, monkeypatch):
    started, start = [], samplers.start_sampler

    def watched(*args, **kwargs):
        assert not any(each() for each in started), "the last model is still in memory"
        started.append(weakref.ref(sampler := start(*args, **kwargs)))
        return sampler

    monkeypatch.setattr(samplers, "start_sampler", watched)
    base, first, last = evaluate(run=run, base=True, limit=3, output_dir=tmp_path).results
    assert len(started) == 3
    for result, folder in ((base, "../base"), (first, "checkpoint-1"), (last, "model")):
        assert_sampled_by(result, run / folder)
    with pytest.raises(AssertionError):
        assert_sampled_by(last, MODEL_FOLDER)
    subject = last.subject
    assert (subject.step, subject.adapter, subject.training_run) == (2, None, str(run))
    assert subject.model == base.subject.model == str(run.parent / "base")
    assert subject.trained_model == str(run / "checkpoint-2") and subject.training_rows["count"]
    (group,) = group_results([base, first, last])
    assert [(row.label, row.baseline) for row in group.rows] == [
        ("untrained", None),
        ("egrsd step 1", "untrained"),
        ("egrsd step 2", "untrained"),
    ]
    again = evaluate(model=run / "model", limit=3, output_dir=tmp_path / "checkpoint-2")
    assert again.last.scores == last.scores and len(started) == 3
    with pytest.raises(UserError, match="other settings: --model was"):
        evaluate(model=run / "checkpoint-1", limit=3, output_dir=tmp_path / "checkpoint-2")


@pytest.mark.vllm
def test_vllm_samples_each_model_from_its_own_weights(run, tmp_path):
    pytest.importorskip("vllm")
    given = {"checkpoints": [0, 2], "limit": 3, "rollout": "vllm", "output_dir": tmp_path}
    base, last = evaluate(run=run, **given).results
    assert last.environment["rollout"] == "vllm"
    assert_sampled_by(base, MODEL_FOLDER)
    assert_sampled_by(last, run / "model")


@pytest.mark.long
def test_two_ranks_evaluate_a_run(run, tmp_path):
    command = [*launch_command(2, str(ROOT / "eval" / "evaluate.py")), "--base"]
    command += flags(model=run / "model", limit=4, output_dir=tmp_path)
    subprocess.run(command, env=environment(), check=True, timeout=600)
    assert_sampled_by(read_result(tmp_path / "base"), MODEL_FOLDER)
    assert_sampled_by(read_result(tmp_path / "model"), run / "model")


def test_every_way_of_naming_the_model_means_the_same(run, tmp_path):
    settings = resolve_evaluation(model=run / "model")
    assert settings.prompts.student_template == TEMPLATE and settings.grading.reward_funcs
    assert settings.protocol.benchmark == ("demo-test",) and settings.has_full_weights
    (tmp_path / "link").symlink_to(run / "model")
    (tmp_path / "saved.yaml").write_text(settings.to_yaml())
    (tmp_path / "own.yaml").write_text(f"model: {run / 'model'}")
    assert resolve_evaluation(adapter=run / "model") == settings
    assert resolve_evaluation(model=tmp_path / "link") == settings
    assert resolve_evaluation(str(tmp_path / "saved.yaml")) == settings
    assert resolve_evaluation(str(tmp_path / "own.yaml")) == settings
    other = resolve_evaluation(str(tmp_path / "saved.yaml"), model=run / "checkpoint-1")
    assert other.model.adapter == str(run / "checkpoint-1")
    for name in ("model", "adapter"):
        with pytest.raises(UserError, match=f"Use --model {run / 'model'}"):
            resolve_evaluation(**{name: run})


def test_a_copy_is_just_a_model(run, tmp_path):
    folder = shutil.copytree(run / "model", tmp_path / "model")
    settings = resolve_evaluation(model=folder)
    assert (settings.model.model, settings.model.adapter) == (str(folder), None)
    assert settings.prompts.student_template != TEMPLATE
    assert resolve_training(model=folder).prompts.student_template != TEMPLATE
    with pytest.raises(UserError, match=r"is a whole model, not an adapter. Give it as --model"):
        resolve_evaluation(adapter=folder)


def test_the_model_needs_neither_its_base_nor_a_checkpoint(run, copy, tmp_path):
    restate(copy, model=str(tmp_path / "gone"))
    for step in (1, 2):
        shutil.rmtree(copy / f"checkpoint-{step}")
    result = evaluate(run=copy, limit=3, output_dir=tmp_path / "eval").last
    assert (result.subject.step, result.subject.trained_model) == (2, str(copy / "model"))
    assert_sampled_by(result, run / "model")
    with pytest.raises(UserError, match=r"teacher is the run's base model.*--teacher-model"):
        diagnose(resolve_diagnosis(run=copy, limit=3, output_dir=tmp_path / "report"))
    assert export(ExportSettings(model=copy / "model", output_dir=tmp_path / "out")) is None
    assert "could not be measured" in (tmp_path / "out" / "README.md").read_text()
    with pytest.raises(UserError, match=r"There is no .*checkpoint-1. Its run has model."):
        evaluate(model=copy / "checkpoint-1")


def test_only_damage_to_what_is_read_is_refused(copy, tmp_path):
    flip_a_bit(copy / "model" / "model.safetensors")
    flip_a_bit(copy / "checkpoint-1" / "config.json")
    flip_a_bit(next((copy / "checkpoint-2" / "shards").glob("__0*")))
    with pytest.raises(UserError, match=r"model is damaged.*It was a copy of .*checkpoint-2"):
        evaluate(model=copy / "model", limit=3, output_dir=tmp_path / "a")
    with pytest.raises(UserError, match=r"config.json does not match its checksum"):
        export(ExportSettings(adapter=copy / "checkpoint-1", output_dir=tmp_path / "b"))
    with pytest.raises(UserError, match=r"shards/.* does not match its checksum"):
        diagnose(resolve_diagnosis(run=copy, limit=3, output_dir=tmp_path / "c"))
    export(ExportSettings(model=copy / "checkpoint-2", output_dir=tmp_path / "d"))


@pytest.mark.parametrize("named", [(), (1, 2)])
def test_a_checkpoint_that_is_pruned_as_it_loads(copy, tmp_path, monkeypatch, messages, named):
    start = samplers.start_sampler

    def pruning(*args, **kwargs):
        shutil.rmtree(copy / "checkpoint-1", ignore_errors=True)
        return start(*args, **kwargs)

    monkeypatch.setattr(samplers, "start_sampler", pruning)
    given = {"run": copy, "checkpoints": named, "limit": 1, "output_dir": tmp_path / "eval"}
    if named:
        with pytest.raises(UserError, match="checkpoint-1 was deleted while it was in use"):
            evaluate(**given)
    else:
        done = evaluate(**given)
        assert [each.subject.step for each in done.results] == [2] and done.stop_signal is None
        assert f"Left out: {copy / 'checkpoint-1'}" in messages.text


def test_rows_tell_full_weights_from_lora_and_by_nothing_idle():
    def configuration(without=(), **given):
        saved = resolve_training(learning_rate=1e-5, **given).params()
        saved = {name: value for name, value in saved.items() if name not in without}
        return configuration_of(Subject(model="demo", step=2, training_settings=saved))

    lora, full = configuration(), configuration(tuning="full")
    assert list(labels([lora, full]).values()) == ["egrsd tuning=lora", "egrsd tuning=full"]
    assert configuration(without=["tuning"]) == lora
    assert configuration(without=["lora_rank"], tuning="full", seed=1) == full


def test_a_sweep_leaves_loras_settings_out_of_a_cell_of_full_weights():
    cells = unfold(resolve_sweep(None, ["tuning=lora,full", "lora_rank=2,4"]))
    assert [cell.label for cell in cells] == [
        "tuning=lora lora_rank=2",
        "tuning=lora lora_rank=4",
        "tuning=full",
    ]


def assert_scored_by(report, student, teacher):
    table = pq.read_table(report.output_dir / TOKENS).to_pydict()
    samples = list(read_samples(report.output_dir / EVALUATION))
    for column, model in (("student_logprob", student), ("no_context_logprob", teacher)):
        each = (logprobs(model, x)[range(len(x.token_ids)), x.token_ids] for x in samples)
        expected = torch.cat(list(each)).tolist()
        assert sorted(table[column]) == pytest.approx(sorted(expected), abs=1e-4)
    assert table["student_logprob"] != pytest.approx(table["no_context_logprob"], abs=1e-2)


def test_a_diagnosis_has_the_runs_moving_teacher(run, tmp_path):
    report = diagnose(
        resolve_diagnosis(model=run / "model", limit=3, output_dir=tmp_path / "report")
    )
    teacher = loaded(MODEL_FOLDER)
    teacher.load_state_dict(sharded(run / "checkpoint-2", "teacher", tmp_path), strict=False)
    assert_scored_by(report, loaded(run / "model"), teacher)
    page = report.report.read_text()
    assert "adapter" not in page[page.index("<body") : page.index("<script")]
    for given in ({}, {"model": run / "model"}):
        again = resolve_diagnosis(completions=tmp_path / "report" / EVALUATION, **given)
        assert again.evaluation.model.adapter == str(run / "model")
        assert again.method.teacher == "ema" and again.evaluation.run.output_dir is None


@pytest.mark.long
def test_the_base_model_stands_in_for_a_teacher_that_is_gone(copy, tmp_path):
    shutil.rmtree(copy / "checkpoint-2" / "shards")
    given = {"teacher_prompt": "reason_first", "limit": 3, "output_dir": tmp_path / "report"}
    report = diagnose(resolve_diagnosis(run=copy, **given))
    assert_scored_by(report, loaded(copy / "model"), loaded(MODEL_FOLDER))
    assert "The base model stands in" in report.report.read_text()


def test_a_new_run_takes_the_prompts_of_the_model_that_it_starts_from(run, copy):
    for tuning in ("lora", "full"):
        settings = resolve_training(model=run / "checkpoint-1", tuning=tuning)
        assert settings.model.model == str(run / "checkpoint-1")
        assert settings.prompts.student_template == TEMPLATE
        assert settings.data.dataset != "demo"
        with pytest.raises(UserError, match="Give it as --model"):
            resolve_training(adapter=run / "model", tuning=tuning)
    restate(copy, model="demo")
    assert resolve_training(model=copy / "model").data.dataset == "demo"


@pytest.mark.long
def test_an_adapter_that_was_trained_on_the_model_has_that_as_its_base(run, tmp_path):
    start = str(run / "model")
    given = RUN | SMALL | {"tuning": "lora", "max_steps": 1, "student_template": TEMPLATE}
    done = train(**given, model=start, output_dir=tmp_path / "lora")
    base, adapted = evaluate(
        adapter=done.adapter, base=True, limit=3, output_dir=tmp_path / "eval"
    ).results
    assert base.subject.model == adapted.subject.model == start
    assert (base.subject.weights, adapted.subject.weights) == (None, str(done.adapter))
    assert_sampled_by(base, start)
    assert resolve_evaluation(str(base.folder / "config.yaml")).model.adapter is None


def test_the_model_is_the_base_beside_an_adapter_and_in_saved_settings(run, demo_adapter, tmp_path):
    start = str(run / "model")
    settings = resolve_evaluation(model=start, adapter=demo_adapter)
    assert (settings.model.model, settings.has_full_weights) == (start, False)
    (tmp_path / "config.yaml").write_text(resolve_training(model=start).to_yaml())
    untrained = resolve_evaluation(str(tmp_path / "config.yaml")).model
    assert (untrained.model, untrained.adapter) == (start, None)


def rounding_of(exported, exact, base):
    """The share of the update that is lost, and the error, in float64."""
    update = torch.cat([(exact[k].double() - base[k].double()).flatten() for k in exact])
    changes = (exported[k].double() - base[k].to(exported[k].dtype).double() for k in exact)
    change = torch.cat([each.flatten() for each in changes])
    lost = update[change == 0].square().sum() / update.square().sum()
    return pytest.approx((float(lost), float((change - update).norm() / update.norm())), rel=1e-3)


def test_an_export_is_the_model_alone_in_the_chosen_dtype(run, tmp_path):
    given = {"output_dir": tmp_path / "out", "dtype": "bfloat16"}
    rounding = export(ExportSettings(adapter=run / "checkpoint-1", **given))
    exported, exact = stored(tmp_path / "out"), stored(run / "checkpoint-1")
    assert exported.keys() == exact.keys()
    assert all(exported[name].equal(x.bfloat16()) for name, x in exact.items())
    assert (rounding.lost, rounding.error) == rounding_of(exported, exact, stored(MODEL_FOLDER))
    names = {file.name for file in (tmp_path / "out").iterdir()}
    assert names == {"README.md", *(file.name for file in (run / "model").iterdir())}
    assert AutoModelForCausalLM.from_pretrained(tmp_path / "out").dtype == torch.bfloat16
    card = (tmp_path / "out" / "README.md").read_text()
    assert "step: 1" in card and TEMPLATE in card and f"{rounding.error:.1%}" in card
    assert not any(word in card for word in ("adapter", "LoRA", "lora", str(run.parent)))


def test_float32_of_a_bfloat16_run_is_the_optimizers(tmp_path, messages):
    given = RUN | {"max_steps": 1, "learning_rate": 1e-5, "dtype": "bfloat16"}
    run = train(**given, output_dir=tmp_path / "run").output_dir
    exact = sharded(run / "checkpoint-1", "student", tmp_path)
    base = {name: x.bfloat16() for name, x in stored(MODEL_FOLDER).items()}

    def exported(name, dtype):
        settings = ExportSettings(model=run / "model", output_dir=tmp_path / name, dtype=dtype)
        return export(settings), stored(tmp_path / name)

    rounding, wide = exported("wide", "float32")
    assert all(wide[name].equal(x) for name, x in exact.items()) and rounding.error == 0
    rounding, same = exported("same", "auto")
    assert all(same[name].equal(x) for name, x in stored(run / "model").items())
    assert (rounding.lost, rounding.error) == rounding_of(same, exact, base)
    assert rounding.lost > 0.1
    shutil.rmtree(run / "checkpoint-1")
    rounding, widened = exported("widened", "float32")
    assert all(widened[name].equal(x.float()) for name, x in same.items())
    assert rounding is None and "no more exact than the saved model" in messages.text


@pytest.mark.long
def test_an_export_keeps_the_towers(releases, tmp_path):
    base = releases("gemma3")
    done = train(
        **RUN | {"max_steps": 1}, dtype="bfloat16", model=base, output_dir=tmp_path / "run"
    )
    export(ExportSettings(model=done.model, output_dir=tmp_path / "out", dtype="float32"))
    exported, saved = stored(tmp_path / "out"), stored(done.model)
    assert exported.keys() == saved.keys() and any("vis" in name for name in saved)
    assert all(exported[name].to(x.dtype).equal(x) for name, x in saved.items())


@pytest.mark.long
def test_the_trained_model_is_audited_with_its_runs_settings(run, tmp_path):
    sizes = {"audit_problems": 2, "audit_references": ["none"], "output_dir": tmp_path}
    done = audit(recipe=str(run / "config.yaml"), model=run / "model", **sizes)
    assert done.numbers["subject"]["model"] == str(run / "model") and done.references


@pytest.mark.long
@pytest.mark.parametrize("recipe", ["sdpo-authors-full", "rlsd-authors-full"])
def test_the_authors_recipes_run_on_the_demo(recipe, tmp_path):
    done = train(recipe=recipe, max_steps=2, batch_size=8, output_dir=tmp_path)
    before, after = stored(MODEL_FOLDER), stored(done.model)
    assert any(not after[name].equal(x.to(after[name].dtype)) for name, x in before.items())


@pytest.mark.long
def test_a_sweep_trains_evaluates_and_goes_on_with_full_weights(tmp_path, capsys):
    command = ["sweep", "--grid", "tuning=lora,full", f"--output-dir={tmp_path}"]
    command += ["--max-steps=1", "--batch-size=2", "--limit=2", "--learning-rate=1e-5"]
    assert main(command) == 0
    assert "egrsd tuning=full" in capsys.readouterr().out
    log = tmp_path / "cells" / "tuning=full" / "log.txt"
    before = log.read_text()
    assert main(command) == 0 and log.read_text() == before
