"""Where a reply ends: for each family of chat template, and through every command."""

import importlib.util
import json
import shutil

import pytest
import yaml
from tokenizers import AddedToken
from transformers import AutoModelForCausalLM, AutoTokenizer

from egrsd_ds import evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.prompts import PromptSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import StudentPrompts
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.models.source import open_source
from tests.support.runs import ROOT, assert_same_run, lines, metrics, run_job

EOS = "<|endoftext|>"
SPECIAL = (
    *("<|eot_id|>", "<|start_header_id|>", "<|end_header_id|>", "<start_of_turn>", "<|turn>"),
    *("<turn|>", "<|start|>", "<|message|>", "<|channel|>", "<|end|>", "<|return|>", "<|user|>"),
    *("<|assistant|>", "[INST]", "[/INST]", "</s>"),
)
ADDED = ["<end_of_turn>", "</response>", "\n\n", "User"]  # without the special flag


def template(user, reply, prompt="", *, start="", end=""):
    """Jinja from the text around each kind of turn, where @ stands for its content."""
    user, reply = (part.replace("@", "{{ m.content }}") for part in (user, reply))
    text = (
        f"{start}{{% for m in messages %}}{{% if m.role == 'assistant' %}}{reply}{{% else %}}"
        f"{user}{{% endif %}}{{% endfor %}}{{% if add_generation_prompt %}}{prompt}{{% endif %}}"
    )
    return (text + end).replace("\n", "{{ '\\n' }}")


def symmetric(opening, closing, **more):
    user, reply = opening.replace("ROLE", "user"), opening.replace("ROLE", "assistant")
    return template(f"{user}@{closing}", f"{reply}@{closing}", reply, **more)


def refusing(condition):
    check = f"{{% if {condition} %}}{{{{ raise_exception('no') }}}}{{% endif %}}"
    return symmetric("<|im_start|>ROLE\n", "<|im_end|>\n", start=check)


def harmony(last):
    reply = (
        "{% if m.thinking and loop.last %}<|start|>assistant<|channel|>analysis<|message|>"
        "{{ m.thinking }}<|end|>{% endif %}<|start|>assistant<|channel|>final<|message|>@"
        f"{{% if loop.last %}}{last}{{% else %}}<|end|>{{% endif %}}"
    )
    return template("<|start|>user<|message|>@<|end|>", reply, "<|start|>assistant")


PHI_END = "{% if not add_generation_prompt %}{{ eos_token }}{% endif %}"
TEMPLATES = {
    "chatml": (symmetric("<|im_start|>ROLE\n", "<|im_end|>\n"), "<|im_end|>"),
    "llama3": (
        symmetric("<|start_header_id|>ROLE<|end_header_id|>\n\n", "<|eot_id|>"),
        "<|eot_id|>",
    ),
    "gemma": (symmetric("<start_of_turn>ROLE\n", "<end_of_turn>\n"), "<end_of_turn>"),
    "gemma4": (symmetric("<|turn>ROLE\n", "<turn|>\n"), "<turn|>"),
    "harmony": (harmony("<|return|>"), "<|return|>"),
    "harmony without return": (harmony("<|end|>"), None),
    "phi": (symmetric("<|ROLE|>\n", "<|end|>\n", end=PHI_END), "<|end|>"),
    "glm": (symmetric("<|ROLE|>\n", ""), "<|user|>"),
    "glm that always prompts": (
        template("<|user|>@", "<|assistant|>@", end="<|assistant|>"),
        "<|user|>",
    ),
    "mistral": (template("[INST] @[/INST]", " @ </s>"), "</s>"),
    "tagged reply": (template("Q: @\n", "A: @</response>\n<|im_end|>", "A: "), "<|im_end|>"),
    "plain": (template("User: @\n\n", "Bot: @\n\n", "Bot: "), None),
    "plain words": (template("Q: @\n", "A: @ END\n", "A: "), None),
    "plain that always thinks": (template("Q: @\n", "A: @\n", end="A: <think>"), None),
    "one exchange only": (refusing("messages | length > 2"), "<|im_end|>"),
    "no reply at the end": (refusing("messages[-1].role != 'user'"), "<|im_end|>"),
    "no system message": (refusing("messages[0].role == 'system'"), "<|im_end|>"),
    "needs a system message": (refusing("messages[0].role != 'system'"), "<|im_end|>"),
    "no reply at all": (refusing("messages | length > 1"), None),
    "broken": ("{% if", None),
}
SAMPLED = {"benchmark": "demo-test", "limit": 3, "samples": 2, "max_new_tokens": 96}


def as_base_model(folder):
    """The demo model with an end-of-sequence token that does not close its turns."""
    shutil.copytree(MODEL_FOLDER, folder)
    token = AutoTokenizer.from_pretrained(folder).convert_tokens_to_ids(EOS)
    for name in ("config", "generation_config", "tokenizer_config"):
        file = folder / f"{name}.json"
        change = {"eos_token": EOS} if name == "tokenizer_config" else {"eos_token_id": token}
        file.write_text(json.dumps(json.loads(file.read_text()) | change))
    return folder


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    return as_base_model(tmp_path_factory.mktemp("base") / "model")


@pytest.fixture(scope="module")
def every_token(tmp_path_factory):
    folder = as_base_model(tmp_path_factory.mktemp("every_token") / "model")
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens([AddedToken(token, special=True) for token in SPECIAL])
    tokenizer.add_tokens(ADDED)
    tokenizer.save_pretrained(folder)
    return folder


def target_of(source, solution):
    student = StudentPrompts(source.tokenizer, PromptSettings())
    return source.tokenizer.decode(
        student.target(Problem("Q", solution), source.end_tokens, 500).ids
    )


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_turns_end_is_read_from_the_template(name, every_token, tmp_path):
    text, end = TEMPLATES[name]
    (tmp_path / "chat.jinja").write_text(text)
    source = open_source(ModelSettings(model=every_token), str(tmp_path / "chat.jinja"))
    expected = [end, EOS] if end else [EOS]
    assert source.tokenizer.convert_ids_to_tokens(list(source.end_tokens)) == expected
    if "raise_exception" not in text and name != "broken":
        target = target_of(source, "So 1.")
        assert "So 1." in target and target.endswith(expected[0])
        assert sum(map(target.count, expected)) == 1


def test_qwen3s_own_template_ends_a_base_models_turn(public_data, tmp_path):
    shutil.copy(public_data / "qwen3_8b_config.json", tmp_path / "config.json")
    tokenizer = AutoTokenizer.from_pretrained(public_data / "qwen3_tokenizer", eos_token=EOS)
    tokenizer.save_pretrained(tmp_path)
    source = open_source(ModelSettings(model=tmp_path, stop_token=["\n", "."]))
    assert source.tokenizer.decode(source.end_tokens) == f"<|im_end|>{EOS}\n."
    assert target_of(source, "One.\nTwo.") == "<think>\n\n</think>\n\nOne.\nTwo.<|im_end|>"


@pytest.mark.parametrize("method", ["egrsd", "sft"])
def test_a_base_model_trains_as_the_one_that_names_its_turns_end(method, base, tmp_path):
    for name, model in (("base", base), ("chat", "demo")):
        train(recipe="demo", model=model, method=method, max_steps=1, output_dir=tmp_path / name)
    assert metrics(tmp_path / "base", "truncated") == [0]
    assert_same_run(tmp_path / "base", tmp_path / "chat")


def test_a_base_model_is_evaluated_as_the_one_that_names_its_turns_end(base, tmp_path):
    evaluate(recipe="demo", model=base, output_dir=tmp_path, **SAMPLED)
    found, stored = (
        {sample.key: sample.completion for sample in read_samples(folder)}
        for folder in (tmp_path, ROOT / "tests/stored/v1/eval")
    )
    assert found == stored


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("zebra", r"not one token.*'z' \(id"),
        ("", "not one token"),
        ("\\n", "In bash"),
        ("280", "0 to 279"),
    ],
)
def test_a_stop_token_must_be_one_token(given, said):
    with pytest.raises(UserError, match=said):
        open_source(ModelSettings(stop_token=given))


def test_a_dry_run_shows_the_stop_tokens_and_stays_a_recipe(base, capsys):
    words = ["train", "--recipe=demo", f"--model={base}", "--dry-run"]
    assert main([*words, "--stop-token", "\n", "--stop-token", "5"]) == 0
    out = capsys.readouterr().out
    shown = out.partition("# Stop tokens:\n")[2].strip().splitlines()
    assert shown[:2] == ["#   '<|im_end|>' (id 278)", f"#   '{EOS}' (id 279)"]
    assert "'\\n'" in shown[2] and shown[3].endswith("(id 5)")
    assert yaml.safe_load(out)["stop_token"] == ["\n", "5"]


def test_a_runs_stop_token_reaches_its_evaluation_and_its_export(base, tmp_path):
    run, tokenizer = tmp_path / "run", AutoTokenizer.from_pretrained(base)
    (equals,) = tokenizer.encode("=")
    train(recipe="demo", model=base, stop_token="=", max_steps=1, output_dir=run)
    assert metrics(run, "truncated") == [0]
    assert not any("=" in row["completion"] for row in lines(run / "rollouts.jsonl"))

    given = {"adapter": run / "adapter", "output_dir": tmp_path / "eval", **SAMPLED}
    assert evaluate(**given).last.protocol["stop_token"] == ["="]
    assert {sample.token_ids[-1] for sample in read_samples(tmp_path / "eval")} == {equals}
    with pytest.raises(UserError, match=r"--stop-token was \['='\]"):
        evaluate(**given, stop_token=[])

    assert main(["export", f"--adapter={run / 'adapter'}", f"--output-dir={tmp_path / 'm'}"]) == 0
    exported = AutoModelForCausalLM.from_pretrained(tmp_path / "m")
    assert exported.generation_config.eos_token_id == [278, 279, equals]


def test_what_was_stored_without_stop_tokens_goes_on(tmp_path, messages):
    stored = shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")
    samples, summary = stored / "eval/samples.jsonl", stored / "eval/summary.json"
    protocol = json.loads(summary.read_text())["protocol"]
    summary.unlink()
    samples.write_text("".join(samples.read_text().splitlines(keepends=True)[:2]))
    given = {"recipe": stored / "eval/config.yaml", "output_dir": stored / "eval"}
    with pytest.raises(UserError, match="--stop-token was None"):
        evaluate(**given, stop_token="=")
    assert evaluate(**given).last.protocol == protocol

    run = stored / "run"
    train(recipe=run / "config.yaml", output_dir=run, max_steps=3, resume=True, stop_token="=")
    assert "--stop-token was [] and is now ['=']" in messages.text


@pytest.mark.vllm
@pytest.mark.skipif(not importlib.util.find_spec("vllm"), reason="vLLM is not installed")
def test_vllm_stops_at_a_base_models_turn_end(base, tmp_path):
    settings = {"recipe": "demo", "model": base, "max_steps": 1, "batch_size": 4}
    run_job(tmp_path / "run", rollout="vllm", **settings)
    assert metrics(tmp_path / "run", "truncated") == [0]
    assert not any("<|im_end|>" in r["completion"] for r in lines(tmp_path / "run/rollouts.jsonl"))
