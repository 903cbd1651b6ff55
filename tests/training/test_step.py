"""Whole steps through the DeepSpeed engine against the plain formulas."""

import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

from egrsd_ds import train
from egrsd_ds.demo import MODEL_FOLDER
from tests.support import oracle
from tests.support.runs import adapter_weights, metrics, relative_distance

STEPS, CAP = 3, 40  # a cap that cuts some rollouts off
TOKENIZER = AutoTokenizer.from_pretrained(MODEL_FOLDER)


def chat(*turns):
    messages = [{"role": ("user", "assistant")[i % 2], "content": t} for i, t in enumerate(turns)]
    text = TOKENIZER.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
    return TOKENIZER.encode(text, add_special_tokens=False)


def teacher_prompt(problem, case):
    if case["method"] == "crisp":
        return chat(f"brief {problem.problem}")
    if case.get("teacher_prompt") == "single_turn":
        return chat(f"{problem.problem} hint {problem.solution}\n\nagain")
    return chat(problem.problem, problem.solution, "again")


def token_losses(case, student_model, teacher_model, problems, tokens, advantages, step):
    method, temperature = case["method"], case.get("score_temperature", 1.0)
    student = [
        oracle.log_distribution(student_model, chat(p.problem), y, temperature)
        for p, y in zip(problems, tokens, strict=True)
    ]
    if method in ("sft", "reinforce", "grpo"):
        weights = [1.0] * len(tokens) if method == "sft" else advantages
        return [-a * oracle.picked(s, y) for a, s, y in zip(weights, student, tokens, strict=True)]
    with torch.no_grad():
        teacher = [
            oracle.log_distribution(teacher_model, teacher_prompt(p, case), y, temperature)
            for p, y in zip(problems, tokens, strict=True)
        ]
    if method in ("opsd", "crisp"):
        kind = case.get("divergence", "forward_kl" if method == "opsd" else "reverse_kl")
        return [
            oracle.divergence_terms(s, t, kind, case.get("jsd_beta"), case.get("entry_clip"))
            for s, t in zip(student, teacher, strict=True)
        ]
    gamma = case.get("gamma", 0.0 if method == "rlsd" else 0.3)
    gamma += (case.get("gamma_final", gamma) - gamma) * (step - 1) / (STEPS - 1)
    after = case.get("entropy_max") == "lookahead"
    window = case.get("window", 0)
    return oracle.egrsd_terms(student, teacher, tokens, advantages, gamma, window, after)


def moved_teacher(case, teacher, student, step):
    if case.get("teacher") == "ema":
        alpha = case["ema_alpha"]
        return {name: alpha * teacher[name] + (1 - alpha) * student[name] for name in teacher}
    return student if step % case["copy_every"] == 0 else teacher


CASES = [
    {"method": "egrsd"},
    {"method": "egrsd", "gamma": 2.0, "gamma_schedule": "linear", "gamma_final": 0.5},
    {"method": "egrsd", "teacher": "ema", "ema_alpha": 0.6, "teacher_prompt": "single_turn"},
    {"method": "cl-egrsd", "gamma": 1.0, "window": 3, "score_temperature": 3.0},
    {
        "method": "cl-egrsd",
        "gamma": 1.0,
        "window": 2,
        "score_temperature": 3.0,
        "entropy_max": "lookahead",
    },
    {"method": "rlsd"},
    {"method": "reinforce"},
    {"method": "grpo", "group_size": 3},
    {"method": "sft"},
    {"method": "opsd", "score_temperature": 1.1, "entry_clip": 0.05},
    {"method": "opsd", "divergence": "jsd", "jsd_beta": 0.3},
    {"method": "crisp", "copy_every": 2},
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_loss_and_gradient_match_the_full_logits_algorithm(case, tmp_path, demo_adapter, outcomes):
    running = case["method"] in ("egrsd", "cl-egrsd", "rlsd", "reinforce")
    run = tmp_path / "run"
    # With no momentum and no clip, Adam's first moment in each checkpoint is the step's gradient.
    train(
        **case,
        **({"advantage_warmup": 1} if running else {}),
        adapter=demo_adapter,
        output_dir=run,
        max_steps=STEPS,
        save_steps=1,
        batch_size=3 if case["method"] == "grpo" else 7,
        micro_batch_size=3,
        max_completion_length=CAP,
        adam_beta1=0,
        max_grad_norm=0,
    )

    moving = "ema_alpha" in case or "copy_every" in case
    teacher_folder = shutil.copytree(demo_adapter, tmp_path / "teacher")
    before, teacher, history = demo_adapter, adapter_weights(demo_adapter), []
    for step, (outcome, logged) in enumerate(zip(outcomes, metrics(run), strict=True), 1):
        tokens = [rollout.tokens for rollout in outcome.rollouts]
        if case["method"] == "sft":
            tokens = [TOKENIZER.encode(p.solution + "<|im_end|>") for p in outcome.problems]
        rewards = [
            oracle.demo_reward(TOKENIZER.decode(list(y)), problem.answer, len(y), CAP)
            for problem, y in zip(outcome.problems, tokens, strict=True)
        ]
        if case["method"] == "grpo":
            groups = [rewards[at : at + 3] for at in range(0, len(rewards), 3)]
            advantages = [a for group in groups for a in oracle.whitened(group, group)]
        else:
            advantages = (
                oracle.whitened(rewards, history) if history else [r - 0.5 for r in rewards]
            )
        history += rewards

        save_file(teacher, teacher_folder / "adapter_model.safetensors")
        student_model = oracle.plain_model(MODEL_FOLDER, before)
        teacher_model = oracle.plain_model(MODEL_FOLDER, teacher_folder if moving else None)
        loss = torch.cat(
            token_losses(
                case, student_model, teacher_model, outcome.problems, tokens, advantages, step
            )
        ).mean()
        loss.backward()
        expected = oracle.lora_gradient(student_model)

        before = run / f"checkpoint-{step}"
        moments = load_file(before / "optimizer.safetensors")
        gradient = {name: moments[f"{name}.exp_avg"] for name in expected}
        norm = torch.cat([value.flatten() for value in expected.values()]).norm().item()
        assert logged["loss"] == pytest.approx(loss.item(), rel=1e-4, abs=1e-7)
        assert logged["grad_norm"] == pytest.approx(norm, rel=1e-4)
        assert relative_distance(gradient, expected) < 1e-4
        assert len({len(y) for y in tokens}) > 1
        if moving:
            teacher = moved_teacher(case, teacher, adapter_weights(before), step)
            assert relative_distance(load_file(before / "teacher.safetensors"), teacher) < 1e-6
    assert len(outcomes) == STEPS
    assert case["method"] == "sft" or min(history) == 0 < max(history)


def test_updates_are_clipped_adamw_on_the_scheduled_rate(tmp_path, demo_adapter):
    run = tmp_path / "run"
    train(
        adapter=demo_adapter,
        output_dir=run,
        max_steps=4,
        save_steps=1,
        batch_size=4,
        max_grad_norm=0.01,
        weight_decay=0.1,
        warmup_steps=2,
        lr_schedule="linear",
    )
    weights = {name: w.clone() for name, w in adapter_weights(demo_adapter).items()}
    adam = torch.optim.AdamW(weights.values(), weight_decay=0.1)
    earlier = dict.fromkeys(weights, 0)
    for step, rate in enumerate([0, 5e-4, 1e-3, 5e-4], 1):
        moments = load_file(run / f"checkpoint-{step}" / "optimizer.safetensors")
        for name, weight in weights.items():
            weight.grad = (moments[f"{name}.exp_avg"] - 0.9 * earlier[name]) / 0.1
            earlier[name] = moments[f"{name}.exp_avg"]
        norm = torch.cat([weight.grad.flatten() for weight in weights.values()]).norm()
        assert norm == pytest.approx(0.01, rel=1e-3)
        adam.param_groups[0]["lr"] = rate
        adam.step()
    assert relative_distance(adapter_weights(run / "adapter"), weights) < 1e-5
    assert min(metrics(run, "grad_norm")) > 0.02  # logged before the clip


def test_egrsd_with_gamma_zero_is_exactly_rlsd(tmp_path):
    for name, settings in {"a": {"method": "rlsd"}, "b": {"gamma": 0}, "c": {}}.items():
        train(output_dir=tmp_path / name, max_steps=2, batch_size=4, **settings)
    rlsd, ungated, gated = (adapter_weights(tmp_path / name / "adapter") for name in "abc")
    assert relative_distance(ungated, rlsd) == 0 < relative_distance(gated, rlsd)


def test_the_teacher_of_reason_first_reads_the_base_models_analysis(tmp_path, outcomes):
    train(output_dir=tmp_path, max_steps=1, batch_size=3, teacher_prompt="reason_first", top_k=1)
    for problem, rollout in zip(outcomes[0].problems, outcomes[0].rollouts, strict=True):
        asked = f"{problem.problem} hint {problem.solution}\n\nwhy"
        assert list(rollout.teacher_prompt) == chat(asked, f"\\boxed{{{problem.answer}}}", "again")


@pytest.mark.parametrize(
    ("method", "passes"),
    [("sft", set()), ("grpo", {"sample"}), ("opsd", {"sample", "teacher"})],
)
def test_a_method_makes_no_pass_that_it_does_not_need(method, passes, tmp_path, monkeypatch):
    from egrsd_ds.models.teacher import Teacher
    from egrsd_ds.rollout.decoding import Decoder

    seen = set()
    for name, owner, function in (("sample", Decoder, "run"), ("teacher", Teacher, "active")):
        real = getattr(owner, function)
        monkeypatch.setattr(owner, function, lambda *a, n=name, f=real: (seen.add(n), f(*a))[1])
    train(output_dir=tmp_path, method=method, max_steps=1, batch_size=1)
    assert seen == passes
