"""`train` and `evaluate` with objects, against the same runs from files."""

import functools
import json
import threading

import datasets
import pandas as pd
import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainerCallback

from egrsd_ds import UserError, evaluate, resolve_training, train
from egrsd_ds.cli.main import main
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from tests.support.runs import adapter_weights, assert_same_run, lines, metrics, relative_distance

ROWS = [
    {"problem": p.problem, "solution": p.solution, "answer": p.answer}
    for p in demo_problems("train")[:8]
]
RUN = {"recipe": "demo", "max_steps": 2, "batch_size": 3, "max_completion_length": 36}
SCORING = {"recipe": "demo", "samples": 2, "limit": 3}
IDS = torch.tensor([[16, 10, 17, 28]])


def loaded(**options):
    return AutoModelForCausalLM.from_pretrained(MODEL_FOLDER, **options)


def changed(factor=1.1):
    model = loaded()
    with torch.no_grad():
        model.model.layers[1].mlp.up_proj.weight[-1].mul_(factor)
    return model


def new_peft(**options):
    return get_peft_model(loaded(), LoraConfig(target_modules=["q_proj", "up_proj"], **options))


def completions(result):
    return sorted(row["completion"] for row in lines(result.last.folder / "samples.jsonl"))


@pytest.fixture(scope="module")
def from_files(tmp_path_factory, demo_adapter):
    folder = tmp_path_factory.mktemp("files")
    (folder / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    given = RUN | {"dataset": folder / "rows.jsonl"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
        train(**given, output_dir=folder / "new")
        train(**given, adapter=demo_adapter, output_dir=folder / "adapted")
    return folder


@pytest.mark.parametrize(
    "dataset",
    [
        lambda: ROWS,
        lambda: (
            datasets.Dataset.from_list(ROWS[::-1]).select(range(7, -1, -1)).with_format("torch")
        ),
        lambda: datasets.DatasetDict(
            train=datasets.Dataset.from_list(ROWS), test=datasets.Dataset.from_list(ROWS[:1])
        ),
        lambda: pd.DataFrame(ROWS),
    ],
    ids=["list", "Dataset", "DatasetDict", "DataFrame"],
)
def test_rows_give_the_run_of_their_file(dataset, from_files, tmp_path):
    train(**RUN, dataset=dataset(), output_dir=tmp_path)
    assert_same_run(tmp_path, from_files / "new", tolerance=0)


def test_a_loaded_model_trains_as_its_files_do_and_is_left_as_it_was(from_files, tmp_path):
    model, tokenizer = loaded().train(), AutoTokenizer.from_pretrained(MODEL_FOLDER)
    tokenizer.pad_token, model.config.use_cache = tokenizer.eos_token, False
    before, layout = model(IDS).logits, str(model)
    settings = resolve_training(
        **RUN, model=model, tokenizer=tokenizer, dataset=ROWS, output_dir=tmp_path / "run"
    )
    adapter = train(settings).adapter
    assert_same_run(tmp_path / "run", from_files / "new", tolerance=0)
    assert model(IDS).logits.equal(before) and str(model) == layout and model.training
    assert all(weight.requires_grad for weight in model.parameters())
    # The run names the model's files, so the commands need no object.
    assert main(["export", f"--adapter={adapter}", f"--output-dir={tmp_path}/merged"]) == 0
    assert main(["eval", f"--adapter={adapter}", "--limit=1", f"--output-dir={tmp_path}/eval"]) == 0


@pytest.mark.parametrize("wrapped", [True, False], ids=["PeftModel", "load_adapter"])
def test_a_peft_model_is_the_start_and_gets_the_result(wrapped, from_files, demo_adapter, tmp_path):
    model = PeftModel.from_pretrained(loaded(), demo_adapter) if wrapped else loaded()
    if not wrapped:
        model.load_adapter(demo_adapter)
    given = RUN | {"model": model, "dataset": ROWS, "output_dir": tmp_path / "run", "resume": True}
    for steps in (1, 2):
        adapter = train(**given | {"max_steps": steps}).adapter
    assert_same_run(tmp_path / "run", from_files / "adapted", tolerance=0)
    assert model(IDS).logits.equal(PeftModel.from_pretrained(loaded(), adapter)(IDS).logits)
    as_object = evaluate(**SCORING, model=model, dataset=ROWS, output_dir=tmp_path / "a")
    files = {"adapter": adapter, "benchmark": from_files / "rows.jsonl"}
    named = evaluate(**SCORING, model=model, benchmark={"rows": ROWS}, output_dir=tmp_path / "b")
    assert completions(named) == completions(
        evaluate(**SCORING, **files, output_dir=tmp_path / "c")
    )
    assert list(as_object.last.benchmarks) == ["dataset"]


def test_a_model_that_was_changed_in_memory_is_never_taken_for_its_files(tmp_path, capsys):
    model, tokenizer = changed(30), AutoTokenizer.from_pretrained(MODEL_FOLDER)
    tokenizer.chat_template = "1{{ messages[-1].content }}" + tokenizer.chat_template
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "saved")
    train(**RUN, model=tmp_path / "saved", output_dir=tmp_path / "files")
    run = train(**RUN, model=model, tokenizer=tokenizer, output_dir=tmp_path / "run")
    assert_same_run(tmp_path / "run", tmp_path / "files", tolerance=0)
    assert main(["eval", f"--adapter={run.adapter}", f"--output-dir={tmp_path}/eval"]) == 2
    assert "Pass it again from Python as model=" in capsys.readouterr().err
    with pytest.raises(UserError, match="as tokenizer="):
        evaluate(adapter=run.adapter, model=model, output_dir=tmp_path / "eval")
    found = evaluate(
        **SCORING, adapter=run.adapter, model=model, tokenizer=tokenizer, output_dir=tmp_path / "a"
    )
    expected = evaluate(
        **SCORING,
        adapter=tmp_path / "files" / "adapter",
        model=tmp_path / "saved",
        output_dir=tmp_path / "b",
    )
    assert completions(found) == completions(expected)


def test_a_model_made_from_a_configuration_needs_its_tokenizer(tmp_path):
    model, teacher = (
        AutoModelForCausalLM.from_config(type(loaded().config)(**loaded().config.to_diff_dict()))
        for _ in "st"
    )
    given = RUN | {"max_completion_length": 3, "model": model.bfloat16(), "output_dir": tmp_path}
    with pytest.raises(UserError, match="pass its tokenizer="):
        train(**given)
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)
    train(**given, tokenizer=tokenizer, method="opd", teacher_model=teacher)
    assert min(metrics(tmp_path, "grad_norm")) > 0 and model.dtype == torch.bfloat16


def test_a_reward_function_and_a_gate_may_be_closures(tmp_path):
    (tmp_path / "own.py").write_text(
        "def reward(text, row): return text.count(row['answer']) / 4\n"
        "def gate(s): return 0.25 * s.gate"
    )
    share = 0.25
    closures = {"reward_function": lambda text, row: text.count(row["answer"]) * share}
    closures["token_weights"] = lambda scores: share * scores.gate
    train(**RUN, **closures, output_dir=tmp_path / "objects")
    files = {
        "reward_function": f"{tmp_path}/own.py:reward",
        "token_weights": f"{tmp_path}/own.py:gate",
    }
    train(**RUN, **files, output_dir=tmp_path / "files")
    assert_same_run(tmp_path / "objects", tmp_path / "files", tolerance=0)


def test_a_callback_sees_each_step_and_its_failure_loses_none(tmp_path):
    seen = []

    def failing(step, logged):
        logged.clear()
        if step == 2:
            raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        callbacks = [failing, lambda *given: seen.append(given)]
        train(**RUN | {"max_steps": 9}, callbacks=callbacks, output_dir=tmp_path)
    train(
        resolve_training(**RUN | {"max_steps": 3}, output_dir=tmp_path, resume=True),
        callbacks=callbacks,
    )
    assert seen == [(1, metrics(tmp_path)[0]), (3, metrics(tmp_path)[2])]


def counting_reward(scale, letters=("1",)):
    calls = []

    def reward(completions, **kwargs):
        calls.append(len(completions))
        return [scale * sum(map(text.count, letters)) for text in completions]

    return reward


class TestResuming:
    @staticmethod
    def objects():
        torch.manual_seed(0)
        model = get_peft_model(changed(), LoraConfig(target_modules=["q_proj"]))
        return RUN | {"model": model, "dataset": ROWS, "reward_funcs": [counting_reward(0.1)]}

    @pytest.fixture(scope="class")
    @staticmethod
    def stopped(tmp_path_factory):
        folder = tmp_path_factory.mktemp("stopped")
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder.parent / 'mlflow.db'}")
            train(**TestResuming.objects() | {"max_steps": 1}, output_dir=folder)
        return folder

    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            (lambda: {"dataset": ROWS[1:]}, "the data changed"),
            (lambda: {"reward_funcs": [counting_reward(0.2)]}, "`scale`, in function 1"),
            (lambda: {"reward_funcs": [counting_reward(0.1, ["2"])]}, "`letters`"),
            (lambda: {"reward_funcs": [lambda completions, **_: [0]]}, "its code"),
            (lambda: {"reward_funcs": [counting_reward(0.1)] * 2}, "the number of functions"),
            (lambda: {"reward_funcs": []}, "is now missing"),
            (lambda: {"reward_weights": [2]}, "--reward-weights"),
            (
                lambda: {
                    "model": get_peft_model(changed(1.2), LoraConfig(target_modules=["q_proj"]))
                },
                "weights changed",
            ),
            (
                lambda: {
                    "model": get_peft_model(
                        changed(), LoraConfig(target_modules=["q_proj"], use_rslora=True)
                    )
                },
                "its scaling",
            ),
            (
                lambda: {
                    "model": get_peft_model(
                        changed(), LoraConfig(target_modules=["q_proj"], init_lora_weights=False)
                    )
                },
                "its weights",
            ),
        ],
    )
    def test_other_objects_are_refused_and_nothing_is_touched(self, change, cause, stopped):
        before = {file: file.read_bytes() for file in stopped.rglob("*") if file.is_file()}
        with pytest.raises(UserError, match=f"{cause}.*from Python, with the same model="):
            train(**self.objects() | change(), output_dir=stopped, resume=True)
        assert {file: file.read_bytes() for file in stopped.rglob("*") if file.is_file()} == before

    def test_the_command_line_says_what_it_lacks(self, stopped, capsys):
        flags = [f"--recipe={stopped}/config.yaml", f"--output-dir={stopped}", "--resume"]
        assert main(["train", *flags]) == 2
        assert "was handed over as an object" in capsys.readouterr().err

    def test_objects_that_were_made_again_go_on(self, stopped, tmp_path):
        again = self.objects()
        again["reward_funcs"][0](["so that it has been called"])
        train(**again, reward_weights=[1], output_dir=stopped, resume=True)
        train(**self.objects(), output_dir=tmp_path)
        assert (
            relative_distance(*(adapter_weights(run / "adapter") for run in (stopped, tmp_path)))
            == 0
        )


def test_an_evaluation_is_not_reused_for_another_closure(tmp_path):
    given = SCORING | {"dataset": ROWS, "output_dir": tmp_path}
    first = evaluate(**given, reward_funcs=counting_reward(0.1))
    assert evaluate(**given, reward_funcs=counting_reward(0.1)).last == first.last
    with pytest.raises(UserError, match="other settings: --reward-funcs"):
        evaluate(**given, reward_funcs=counting_reward(0.2))


def merged():
    model = new_peft()
    model.merge_adapter()
    return model


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: {"model": torch.nn.Linear(1, 1)}, "not a Linear"),
        (lambda: {"model": new_peft(use_dora=True)}, "only plain LoRA"),
        (lambda: {"model": merged()}, "merged or switched off"),
        (lambda: {"model": new_peft(), "adapter": "somewhere"}, "has an adapter already"),
        (lambda: {"model": loaded().to("meta")}, "offloaded"),
        (lambda: {"tokenizer": object()}, "transformers tokenizer"),
        (lambda: {"dataset": iter(ROWS)}, "must know all of them"),
        (
            lambda: {"dataset": datasets.Dataset.from_list(ROWS).to_iterable_dataset()},
            "must know all",
        ),
        (lambda: {"dataset": ["1+1"]}, "row 1: a row must be a dictionary"),
        (lambda: {"dataset": []}, "has no rows"),
        (lambda: {"callbacks": [TrainerCallback()]}, "function of .step, metrics."),
        (lambda: {"callbacks": [lambda step: None]}, "function of .step, metrics."),
        (
            lambda: {"reward_function": functools.partial(print, end=threading.Lock())},
            "use reward_funcs=",
        ),
    ],
)
def test_an_object_that_cannot_be_used_is_named(given, message, tmp_path):
    with pytest.raises(UserError, match=message):
        train(**RUN | given(), output_dir=tmp_path)
