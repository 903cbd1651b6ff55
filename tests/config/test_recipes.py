"""Each named recipe against the paper's values, and a step of each on a small model."""

import functools

import pytest
from transformers import AutoTokenizer

from egrsd_ds import resolve_training, train
from egrsd_ds.cli.recipes import main
from egrsd_ds.config.eval_settings import resolve_evaluation
from egrsd_ds.config.recipes import named_recipes, recipe_layers
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.models.source import open_source
from egrsd_ds.training.prompt_builder import make_prompt_builder
from tests.support.models import small_model
from tests.support.runs import metrics

MODELS = {
    "qwen3-4b": "Qwen/Qwen3-4B",
    "qwen3-8b": "Qwen/Qwen3-8B",
    "acereason-7b": "nvidia/AceReason-Nemotron-7B",
    "olmo3-7b": "allenai/Olmo-3-1025-7B",
}
OURS = {
    "qwen3.5-4b": "Qwen/Qwen3.5-4B",
    "qwen3.5-9b": "Qwen/Qwen3.5-9B",
    "gemma3-4b": "google/gemma-3-4b-it",
    "gemma4-e4b": "google/gemma-4-E4B-it",
}
TRAINING = {
    "dataset": "siyanzhao/Openthoughts_math_30k_opsd",
    "learning_rate": 5e-6,
    "adam_beta1": 0.9,
    "adam_beta2": 0.999,
    "max_grad_norm": 0.1,
    "batch_size": 32,
    "max_steps": 100,
    "save_steps": 25,
    "max_length": 20_000,
    "temperature": 1.1,
    "top_p": 0.95,
    "top_k": 20,
    "max_completion_length": 1024,
    "thinking": True,
    "lora_rank": 64,
    "lora_alpha": 128,
}
GATED = {"epsilon": 0.2, "length_bonus": 0.5, "advantage_warmup": 10, "group_size": 1}
EGRSD = GATED | {"method": "egrsd", "gamma": 0.3, "window": 0, "teacher": "frozen"}
LOOKAHEAD = GATED | {"method": "cl-egrsd", "teacher": "frozen"}
BASELINES = {
    "sft": {"teacher": None},
    "grpo": {"teacher": None, "group_size": 8, "length_bonus": 0.5},
    "opsd": {"teacher": "frozen", "divergence": "forward_kl"},
    "crisp": {"teacher": "copy", "copy_every": 50, "divergence": "reverse_kl"},
}
ROWS = {
    **{(m, name): own | {"method": name} for m in MODELS for name, own in BASELINES.items()},
    ("qwen3-4b", "egrsd"): EGRSD,
    ("qwen3-8b", "egrsd"): EGRSD,
    ("qwen3-4b", "cl-egrsd"): LOOKAHEAD | {"gamma": 0.3, "window": 3},
    ("qwen3-8b", "cl-egrsd"): LOOKAHEAD | {"gamma": 1.0, "window": 5},
    ("acereason-7b", "cl-egrsd"): LOOKAHEAD | {"gamma": 0.5, "window": 5},
    ("olmo3-7b", "cl-egrsd"): LOOKAHEAD | {"gamma": 0.3, "window": 5},
    ("qwen3-8b", "egrsd-ema"): EGRSD | {"teacher": "ema", "ema_alpha": 0.99},
    ("qwen3-8b", "egrsd-copy20"): EGRSD | {"teacher": "copy", "copy_every": 20},
    ("qwen3-8b", "egrsd-copy50"): EGRSD | {"teacher": "copy", "copy_every": 50},
}
# It behaves as AceReason's does: it opens <think>, and drops the reasoning of earlier turns.
OPENS_THINK = (
    "{% for m in messages %}{% if m.role == 'user' %}[User]{{ m.content }}{% else %}[Assistant]"
    "{{ m.content.split('</think>')[-1] }}{{ eos_token }}{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}[Assistant]<think>{{ '\\n' }}{% endif %}"
)


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory, small_models):
    """`stand_in(model)`: a small model with that one's architecture and kind of template."""

    @functools.cache
    def build(model):
        if model.startswith("qwen3"):
            return small_models("qwen3")
        folder = tmp_path_factory.mktemp(model)
        small_model(folder, {"acereason-7b": "qwen2", "olmo3-7b": "olmo3"}[model])
        (folder / "chat_template.jinja").unlink()
        if model == "acereason-7b":
            (folder / "chat_template.jinja").write_text(OPENS_THINK)
        return folder

    return build


def test_every_row_of_the_paper_is_listed_and_the_rest_is_marked_as_ours(capsys):
    assert main([]) == 0
    rows = capsys.readouterr().out.partition("\n\n")[0].splitlines()[1:]
    listed = {row.split()[0]: row for row in rows}
    papers = {*MODELS, *map("-".join, ROWS)}
    ours = {"demo", *(model + end for model in OURS for end in ("", "-egrsd", "-cl-egrsd"))}
    flagships = (f"qwen3-{size}-{name}" for size in ("4b", "8b") for name in ("egrsd", "cl-egrsd"))
    ours |= {f"qwen3-{size}{end}" for size in ("0.6b", "1.7b") for end in ("", "-24gb")}
    ours |= {"rlsd-authors-full", "sdpo-authors-full"}
    ours |= {"rlsd-authors", *(f"{name}-forced" for name in flagships)}
    origins = dict.fromkeys(papers, "paper") | dict.fromkeys(ours, "ours")
    assert {name: row.split()[2] for name, row in listed.items()} == origins
    assert listed["qwen3-8b-cl-egrsd"].endswith("cl-egrsd gamma=1.0 window=5")
    assert "untrained" in listed["olmo3-7b"] and "untrained" in listed["qwen3.5-4b"]


@pytest.mark.parametrize("model", OURS)
def test_our_recipes_give_another_model_the_papers_settings(model):
    for own in (EGRSD, LOOKAHEAD | {"gamma": 0.3, "window": 5}):
        expected = TRAINING | own | {"model": OURS[model]}
        resolved = resolve_training(f"{model}-{own['method']}").flat()
        assert {name: resolved[name] for name in expected} == expected
    assert resolve_evaluation(model).model.model == OURS[model]


@pytest.mark.parametrize(("model", "row"), ROWS)
def test_a_recipe_resolves_to_the_papers_values(model, row):
    expected = TRAINING | ROWS[model, row] | {"model": MODELS[model]}
    resolved = resolve_training(f"{model}-{row}").flat()
    assert {name: resolved[name] for name in expected} == expected


@pytest.mark.parametrize("model", MODELS)
def test_an_untrained_row_is_evaluated_by_the_papers_protocol(model):
    settings = resolve_evaluation(model)
    protocol = settings.protocol
    assert (settings.model.model, settings.model.adapter) == (MODELS[model], None)
    assert (protocol.k, protocol.token_limit, protocol.benchmark) == (4, 32_768, ())
    assert (protocol.eval_temperature, protocol.eval_top_p) == (1.0, 0.95)
    assert settings.prompts.thinking


@pytest.mark.parametrize("name", ["-".join(row) for row in ROWS])
def test_a_recipe_states_nothing_that_it_would_inherit(name):
    *parents, (_, own) = recipe_layers(name)
    inherited = {key: value for _, values in parents for key, value in values.items()}
    without = TrainSettings.from_flat(inherited).flat()
    assert "extends" in named_recipes()[name]
    assert [key for key, value in own.items() if without[key] == value] == []


def prompts_of(recipe, folder):
    """The student's prompt, the teacher's and the reference as a target, and their decoder."""
    settings = resolve_training(recipe, model=folder, student_template="{problem}")
    source = open_source(settings.model)
    prompt_builder = make_prompt_builder(settings, source.tokenizer, 1000)
    problem = Problem("1+1", "<think>add</think>two")
    student, teacher = (
        prompt_builder.student.prompt(problem),
        prompt_builder.teacher.prompt(problem, 500),
    )
    target = prompt_builder.student.target(problem, source.end_tokens, 500)
    texts = [source.tokenizer.decode(list(part.ids)) for part in (student, teacher, target)]
    return student.reasoning_open, *texts


def test_a_template_that_opens_think_keeps_the_reference_and_opens_it_once(stand_in):
    opened, student, teacher, target = prompts_of("acereason-7b-opsd", stand_in("acereason-7b"))
    end = AutoTokenizer.from_pretrained(MODEL_FOLDER).eos_token
    assert opened and student == "[User]1+1[Assistant]<think>\n"
    assert f"[Assistant]add\ntwo{end}" in teacher and teacher.count("<think>") == 1
    assert target == f"add</think>two{end}"


def test_a_base_model_with_no_template_gets_plain_text(stand_in):
    opened, student, teacher, _ = prompts_of("olmo3-7b-opsd", stand_in("olmo3-7b"))
    assert not opened and student == "1+1\n\n"
    assert teacher.startswith("1+1\n\nadd\ntwo\n\nNow solve")


@pytest.mark.parametrize(("model", "row"), ROWS)
def test_a_recipe_takes_a_step_on_a_small_model_of_its_architecture(model, row, stand_in, tmp_path):
    data, method = tmp_path / "data.jsonl", ROWS[model, row]["method"]
    data.write_text('{"problem": "1+1", "solution": "It is \\\\boxed{2}"}')
    sizes = {"max_steps": 1, "batch_size": 1, "max_completion_length": 3}
    done = train(
        recipe=f"{model}-{row}",
        model=stand_in(model),
        dataset=data,
        output_dir=tmp_path / "run",
        **sizes,
    )
    (step,) = metrics(done.output_dir)
    assert (done.adapter / "adapter_model.safetensors").is_file()
    assert step.get("gamma") == ROWS[model, row].get("gamma")
    # A random model gets a whole group wrong, and GRPO learns nothing from equal rewards.
    assert step["grad_norm"] == 0 if method == "grpo" else step["grad_norm"] > 0
