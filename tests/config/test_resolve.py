import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from egrsd_ds import TrainSettings, UserError, resolve_training
from egrsd_ds.config.method_types import METHODS

MODEL = {"model": "org/model"}


@pytest.fixture
def write(tmp_path):
    def written(content, name="recipe.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return written


def test_with_a_model_the_defaults_are_the_papers():
    values = resolve_training(**MODEL).flat()
    paper = {"learning_rate": 5e-6, "max_grad_norm": 0.1, "batch_size": 32, "max_steps": 100}
    paper |= {"temperature": 1.1, "top_p": 0.95, "top_k": 20, "max_completion_length": 1024}
    paper |= {"lora_rank": 64, "lora_alpha": 128, "max_length": 20_000, "save_steps": 25}
    paper |= {"gamma": 0.3, "window": 0, "epsilon": 0.2, "length_bonus": 0.5, "teacher": "frozen"}
    assert {name: values[name] for name in paper} == paper
    assert resolve_training().data.dataset == "demo" != values["dataset"]


def test_flags_beat_the_recipe_which_beats_its_parent(write):
    write("model: org/model\nseed: 1\ngamma: 0.5\nmax-steps: 7", "parent.yaml")
    settings = resolve_training(write("extends: parent.yaml\nseed: 2\ngamma: 0.6"), seed="3")
    assert (settings.optimizer.max_steps, settings.method.gamma, settings.run.seed) == (7, 0.6, 3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("other", METHODS)
def test_a_saved_configuration_is_a_recipe_and_takes_another_method(method, other, write):
    first, second = (
        {"method": name, **({"teacher_model": "demo"} if name == "opd" else {})}
        for name in (method, other)
    )
    settings = resolve_training(**first, system_prompt="null", lora_targets=["q_proj"])
    saved = write(settings.to_yaml())
    assert resolve_training(saved) == settings
    if method == "opd" and METHODS[other].teacher_output:  # the teacher model was the user's choice
        second["teacher_model"] = "demo"
    changed = resolve_training(saved, **second if other == "opd" else {"method": other})
    assert changed.method == resolve_training(**second).method


@given(st.text(min_size=1), st.floats(0, 1e9))
def test_any_text_and_number_survive_the_saved_configuration(tmp_path_factory, text, number):
    settings = resolve_training(system_prompt=text, learning_rate=number)
    path = tmp_path_factory.getbasetemp() / "saved.yaml"
    path.write_text(settings.to_yaml(), encoding="utf-8")
    assert resolve_training(path) == settings


def test_a_window_selects_cl_egrsd_unless_the_method_is_given_with_it():
    assert resolve_training(window=3).method.method == "cl-egrsd"
    assert resolve_training(window=0).method.method == "egrsd"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"method": "grpo", "group_size": 1}, "every advantage is 0"),
        ({"method": "cl-egrsd", "window": 0}, "no lookahead"),
        ({"method": "egrsd", "window": 3}, "setting of cl-egrsd"),
        ({"method": "sft", "teacher": "ema"}, "sft does not use it"),
        ({"method": "sft", "teacher_prompt": "single_turn"}, "sft has no teacher"),
        ({"method": "rlsd", "gamma": 0.3}, "rlsd is defined by --gamma 0"),
        ({"ema_alpha": 0.9}, "needs --teacher ema"),
        ({"gamma_schedule": "linear"}, "needs --gamma-final"),
        ({"gamma": -1}, "--gamma must be at least 0"),
        ({"top_p": "nan"}, "--top-p must be a number"),
        ({"max_steps": "2.5"}, "--max-steps must be a whole number"),
        ({"method": "dpo"}, "must be one of egrsd"),
        ({"gama": 1}, "Did you mean gamma"),
        ({"student_template": "Solve {question}"}, r"must contain \{problem\}"),
        ({"resume": True}, "--resume needs --output-dir"),
        ({"recipe": "qwen3-8b-egsrd"}, "Did you mean qwen3-8b-egrsd"),
        ({"deepspeed": "elsewhere/zero2.json"}, "no file elsewhere/zero2.json"),
    ],
)
def test_senseless_settings_are_refused_with_the_reason(given, cause):
    with pytest.raises(UserError, match=cause):
        resolve_training(**given)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_recipes_are_read_as_people_type_and_save_them(encoding, write):
    text = (
        "# mine\r\nlearning-rate: 5e-6\r\nthinking: No\r\nmax_length: 20_000\r\nrun_name: 007\r\n"
    )
    settings = resolve_training(write(text.encode(encoding)))
    assert (settings.optimizer.learning_rate, settings.batch.max_length) == (5e-6, 20_000)
    assert (settings.prompts.thinking, settings.run.run_name) == (False, "007")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 1\ngamma: 1\nseed: 2", "line 3: the key 'seed' is given twice"),
        ("max_steps: 1\nmax-steps: 2", "'max_steps' is given twice"),
        (
            "learnig_rate: 1",
            r"recipe\.yaml: Unknown setting 'learnig_rate'. Did you mean learning_",
        ),
        ("seed: !!python/object/apply:os.getpid []", "is not allowed"),
        ("seed: 1\n\tgamma: 2", "line 2: not valid YAML"),
        ("", "is empty"),
        ("seed:\xa01\ngamma: 2", "no-break spaces"),
        ("- seed", "must hold keys"),
        ("extends: recipe.yaml", "extends itself"),
        ("student_template: {problem}", "put it in quotes"),
        ("seed: " + "[" * 5000, "nested too deeply"),
        ("a: &a [*a]", "levels"),
        ("system_prompt: café".encode("cp1252"), "line 1: not UTF-8"),
    ],
)
def test_a_faulty_recipe_is_refused_with_its_cause(text, cause, write):
    with pytest.raises(UserError, match=cause):
        resolve_training(write(text))


def deepspeed_json(write, **keys):
    return write("\ufeff" + json.dumps({"zero_optimization": {"stage": 2}} | keys), "ds.json")


def test_values_in_the_deepspeed_json_apply_where_no_flag_is_given(write):
    file = deepspeed_json(
        write,
        bf16={"enabled": True},
        train_batch_size=8,
        gradient_accumulation_steps=4,
        gradient_clipping="auto",
        optimizer={"type": "AdamW", "params": {"lr": 2e-5, "betas": [0.8, 0.9]}},
        scheduler={"type": "WarmupDecayLR", "params": {"warmup_num_steps": 5}},
    )
    values = resolve_training(deepspeed=file, batch_size=8, max_grad_norm=2).flat()
    expected = {
        "dtype": "bfloat16",
        "micro_batch_size": 2,
        "learning_rate": 2e-5,
        "adam_beta1": 0.8,
    }
    expected |= {"lr_schedule": "linear", "warmup_steps": 5, "max_grad_norm": 2}
    assert {name: values[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("keys", "given", "cause"),
    [
        ({"gradient_clipping": 1.0}, {"max_grad_norm": 0.5}, "--max-grad-norm is 0.5.*gradient_cl"),
        (
            {"bf16": {"enabled": False}},
            {"dtype": "bfloat16"},
            r"--dtype is bfloat16.*bf16\.enabled",
        ),
        (
            {"gradient_accumulation_steps": 4},
            {"batch_size": 8, "micro_batch_size": 4},
            "--micro-batch-size is 4.*gradient_accumulation_steps",
        ),
        ({"gradient_accumulation_steps": 3}, {"batch_size": 8}, "gradient_acc.*--batch-size 8"),
        ({"gradient_cliping": 1}, {}, "Did you mean gradient_clipping"),
        ({"optimizer": {"params": {"learning_rate": 1}}}, {}, r"optimizer\.params\.learning_rate"),
        ({"optimizer": {"type": "Lamb"}}, {}, r"optimizer\.type is 'Lamb'"),
        ({"fp16": {"enabled": True}}, {}, r"fp16\.enabled"),
    ],
)
def test_a_deepspeed_json_that_contradicts_is_refused_naming_both(keys, given, cause, write):
    with pytest.raises(UserError, match=cause):
        resolve_training(deepspeed=deepspeed_json(write, **keys), **given)


def test_a_repeated_or_misspelt_key_in_the_deepspeed_json_is_named(write, tmp_path):
    from egrsd_ds import train

    with pytest.raises(UserError, match="'stage' is given twice"):
        resolve_training(
            deepspeed=write('{"zero_optimization": {"stage": 2, "stage": 3}}', "a.json")
        )
    file = deepspeed_json(write, zero_optimization={"stage": 2, "overlap_com": True})
    with pytest.raises(UserError, match="overlap_com"):
        train(deepspeed=file, output_dir=tmp_path / "run")
    assert not (tmp_path / "run" / "config.yaml").exists()


def test_no_two_sections_declare_one_name():
    sections = TrainSettings.sections().values()
    assert len(TrainSettings.declared()) == sum(len(s.__dataclass_fields__) for s in sections)
