"""Other teachers, references, advantages and losses, against the plain formulas."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file

from egrsd_ds import UserError, resolve_training, train
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from tests.support import oracle
from tests.support.models import small_model
from tests.support.runs import assert_same_run, metrics, relative_distance, run_several
from tests.training.test_step import TOKENIZER, chat

CAP = 40
OWN_CODE = """
import re

def reward(completion, row):
    found = re.search(r"</think>\\\\boxed\\{(\\d+)\\}", completion)
    right = bool(found) and found[1] == row["answer"]
    return right, None if right else "hint " + row["answer"]

def fading(stats):
    return 1 / (1 + stats.entropy.cumsum(0)) + (stats.teacher_logprobs > stats.student_logprobs)
"""


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Data with no solutions, a user's functions, and two teachers unlike the student."""
    folder = tmp_path_factory.mktemp("axes")
    rows = [{"problem": p.problem, "answer": p.answer} for p in demo_problems("train")[:20]]
    (folder / "answers.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (folder / "own.py").write_text(OWN_CODE)
    small_model(folder / "wider", "granite", vocab_size=320, logits_scaling=2.0)
    small_model(folder / "gpt2", "gpt2")
    return folder


def cases(files):
    bare, own = {"dataset": files / "answers.jsonl", "batch_size": 3}, files / "own.py"
    groups, rewarded = bare | {"group_size": 3}, {"reward_function": f"{own}:reward"}
    feedback = rewarded | {"feedback_template": "{problem} {feedback}"}
    return {
        "opd": bare | {"method": "opd", "teacher_model": files / "wider"},
        "opd_jsd": bare | {"method": "opd", "teacher_model": files / "gpt2", "divergence": "jsd"},
        "egrsd_other": {"teacher_model": files / "wider", "batch_size": 5},
        "answer": bare | {"reference": "answer", "batch_size": 5},
        "sibling": groups | {"reference": "sibling", "advantage": "group"},
        "feedback": bare | feedback | {"reference": "feedback", "batch_size": 7},
        "sdpo": groups | {"method": "sdpo"},
        "sdpo_feedback": groups | feedback | {"method": "sdpo"},
        "rlsd_authors": groups | {"recipe": "rlsd-authors", "mix_steps": 2},
        "own_gate": {"token_weights": f"{own}:fading", "batch_size": 5},
        "mask": {"sampling_mask": True, "batch_size": 5, "temperature": 2.5, "top_k": 4},
        "mask_top_p": groups
        | {"method": "grpo", "sampling_mask": True, "top_k": 0, "temperature": 1.5},
        "forced": {"force_answer": 4, "max_completion_length": 24, "batch_size": 7},
    }


NAMES = list(cases(MODEL_FOLDER))


def shown(settings, problems, texts, right, index):
    """The teacher's prompt for one rollout, or None."""
    method, problem = settings.method, problems[index]
    context, size = method.spec.context, method.group_size
    if context == "none":
        return chat(problem.problem)
    if context in ("solution", "answer"):
        text = problem.solution if context == "solution" else f"\\boxed{{{problem.answer}}}"
        return chat(problem.problem, text, "again")
    others = [
        i for i in range(len(texts)) if i // size == index // size and i != index and right[i]
    ]
    if "sibling" in context and others:
        reasoning, _, reply = texts[others[0]].removeprefix("<think>").partition("</think>")
        text = reply if method.method == "sdpo" else f"{reasoning}\n{reply}".strip()
        return chat(problem.problem, text, "again")
    if "feedback" in context and settings.grading.reward_function and not right[index]:
        return chat(f"{problem.problem} hint {problem.answer}")
    return None


def renormalised(logs, sampler, tokens, sampling):
    """log p over the tokens that transformers' own warpers leave of the sampler's distribution."""
    from transformers import TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

    scores = TemperatureLogitsWarper(sampling.temperature)(None, sampler.detach())
    scores = TopKLogitsWarper(sampling.top_k or 512)(None, scores)
    kept = TopPLogitsWarper(sampling.top_p)(None, scores).isfinite()
    return oracle.picked(logs.masked_fill(~kept, -torch.inf).log_softmax(-1), tokens)


def plain_loss(settings, outcome, student_model, teacher_model, step, sampler_model=None):
    method, sampling, problems = settings.method, settings.sampling, outcome.problems
    tokens = [rollout.tokens for rollout in outcome.rollouts]
    forced = [rollout.forced for rollout in outcome.rollouts]
    texts = [
        TOKENIZER.decode([*y, *f]).removesuffix("<|im_end|>")
        for y, f in zip(tokens, forced, strict=True)
    ]
    cap = sampling.max_completion_length
    rewards = [
        oracle.demo_reward(text.replace("\n\n", ""), problem.answer, len(y), cap)
        for text, problem, y in zip(texts, problems, tokens, strict=True)
    ]
    advantages = [reward - 0.5 for reward in rewards]
    if method.spec.baseline == "group":
        groups = [rewards[at : at + 3] for at in range(0, len(rewards), 3)]
        advantages = [a for group in groups for a in oracle.whitened(group, group)]
    temperature = method.score_temperature
    student, sampler = (
        [
            oracle.log_distribution(model, chat(p.problem), y, temperature)
            for p, y in zip(problems, tokens, strict=True)
        ]
        for model in (student_model, sampler_model or student_model)
    )
    ratios = map(oracle.importance_ratios, student, sampler, tokens)
    importance = [ratio.clamp(max=sampling.importance_cap) for ratio in ratios]
    teacher = {}
    for index, y in enumerate(tokens if method.spec.teacher_output else ()):
        if prompt := shown(settings, problems, texts, rewards, index):
            teacher[index] = oracle.log_distribution(teacher_model, prompt, y, temperature).detach()
    if method.spec.teacher_output == "distribution":
        shared = len(TOKENIZER)
        terms = [
            oracle.divergence_terms(student[i], logs[:, :shared].log_softmax(-1), method.divergence)
            * importance[i]
            for i, logs in teacher.items()
        ]
        return torch.cat(terms).mean(), len(teacher)

    entropies = {i: -(logs.exp() * logs).sum(-1) for i, logs in teacher.items()}
    largest, terms = max([1.0, *(float(h.max()) for h in entropies.values())]), []
    for i, (advantage, y) in enumerate(zip(advantages, tokens, strict=True)):
        own, weight = oracle.picked(student[i], y), 1.0
        if i in teacher:
            delta = oracle.picked(teacher[i], y) - own.detach()
            w = torch.exp(((advantage > 0) - (advantage < 0)) * delta).clip(0.8, 1.2)
            mix = {1: 0.5, 2: 0.25}[step] if method.mix else 1
            gate = (1 - method.gamma * entropies[i] / largest).clip(0.1, 1)
            if method.token_weights:
                gate = 1 / (1 + entropies[i].cumsum(0)) + (delta > 0)
            weight = (1 - mix + mix * w) * gate
        if method.sampling_mask:
            own = renormalised(student[i], sampler[i], y, sampling)
        terms.append(-advantage * weight * importance[i] * own)
    return torch.cat(terms).mean(), len(teacher)


@pytest.mark.parametrize("name", NAMES)
def test_loss_and_gradient_match_the_full_logits_algorithm(
    name, files, demo_adapter, tmp_path, outcomes
):
    given = {"max_completion_length": CAP, "micro_batch_size": 2} | cases(files)[name]
    given |= {"adapter": demo_adapter, "adam_beta1": 0, "max_grad_norm": 0, "save_steps": 1}
    steps = 2 if name == "rlsd_authors" else 1
    settings = resolve_training(**given, max_steps=steps, output_dir=tmp_path)
    train(settings)

    method, before = settings.method, demo_adapter
    moving = demo_adapter if method.teacher in ("ema", "copy") else None
    teacher_model = oracle.plain_model(method.teacher_model or MODEL_FOLDER, moving)
    for step, (outcome, logged) in enumerate(zip(outcomes, metrics(tmp_path), strict=True), 1):
        student_model = oracle.plain_model(MODEL_FOLDER, before)
        loss, taught = plain_loss(settings, outcome, student_model, teacher_model, step)
        loss.backward()
        expected, before = oracle.lora_gradient(student_model), tmp_path / f"checkpoint-{step}"
        moments = load_file(before / "optimizer.safetensors")
        assert logged["loss"] == pytest.approx(loss.item(), rel=1e-4, abs=1e-7)
        assert relative_distance({k: moments[f"{k}.exp_avg"] for k in expected}, expected) < 1e-4
        if method.spec.teacher_output:
            assert logged["no_reference"] == pytest.approx(1 - taught / len(outcome.rollouts))
    if name in ("sibling", "feedback", "sdpo"):
        assert 0 < logged["no_reference"] < 1
    if name == "forced":
        cut = [rollout for rollout in outcome.rollouts if not rollout.finished]
        assert cut and all(len(r.tokens) == 24 and r.forced for r in cut)
        assert logged["completion_length"] <= 24 and logged["unanswered"] < logged["truncated"]


def test_a_teacher_equal_to_the_student_gives_opd_no_loss(tmp_path, messages):
    train(method="opd", teacher_model="demo", max_steps=1, batch_size=4, output_dir=tmp_path)
    assert abs(metrics(tmp_path, "loss")[0]) < 1e-7
    assert "the teacher knows no more than the student" in messages.text


def test_a_step_with_no_reference_at_all_moves_nothing(files, tmp_path, messages):
    given = cases(files)["sdpo"] | {"max_completion_length": 2, "max_steps": 1}
    train(**given, output_dir=tmp_path)
    assert metrics(tmp_path, "grad_norm") == [0] and metrics(tmp_path, "loss") == [0]
    assert "no rollout had a reference" in messages.text


def test_the_spot_checks_and_the_drift_are_the_plain_formulas(
    demo_adapter, tmp_path, outcomes, monkeypatch
):
    monkeypatch.setattr("egrsd_ds.training.metrics.DRIFT_STEPS", 1)
    monkeypatch.setattr("egrsd_ds.training.measures.TOKENS_PER_ROLLOUT", CAP)
    given = {"max_completion_length": CAP, "top_k": 2, "top_p": 1, "batch_size": 3}
    train(**given, adapter=demo_adapter, max_steps=1, output_dir=tmp_path)
    rollouts, (logged,) = outcomes[0].rollouts, metrics(tmp_path)
    tokens = [token for rollout in rollouts for token in rollout.tokens]
    student, base = (
        torch.cat([oracle.log_distribution(model, r.prompt, r.tokens) for r in rollouts]).detach()
        for model in (
            oracle.plain_model(MODEL_FOLDER, demo_adapter),
            oracle.plain_model(MODEL_FOLDER),
        )
    )
    expected = {
        "student_entropy": -(student.exp() * student).sum(-1).mean(),
        "kept_mass": student.exp().topk(2).values.sum(-1).mean(),
        "base_kl": (oracle.picked(student, tokens) - oracle.picked(base, tokens)).mean(),
    }
    assert {name: logged[name] for name in expected} == pytest.approx(
        {k: float(v) for k, v in expected.items()}, abs=1e-5
    )


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"method": "opd"}, "must be another model"),
        ({"reference": "none"}, "must be another model"),
        ({"teacher_model": "demo", "teacher": "ema"}, "cannot follow the student"),
        ({"method": "grpo", "teacher_model": "demo"}, "grpo does not use it"),
        ({"method": "opsd", "advantage": "group"}, "opsd does not use it"),
        ({"method": "opsd", "sampling_mask": True}, "opsd does not use it"),
        ({"advantage": "group", "group_size": 1}, "every advantage is 0"),
        ({"advantage": "group", "advantage_warmup": 3}, "needs --advantage running"),
        ({"reference": "sibling", "group_size": 1}, "no sibling"),
        ({"reference": "feedback"}, "needs a --reward-function"),
        ({"sampling_mask": True, "top_k": 0, "top_p": 1}, "keeps some tokens and drops others"),
        ({"mix_steps": 3}, "needs --mix"),
        ({"method": "sft", "force_answer": 3}, "does not sample"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(given, reason):
    with pytest.raises(UserError, match=reason):
        resolve_training(**given)


def test_a_teacher_with_another_tokenizer_is_refused(tmp_path):
    with pytest.raises(UserError, match="another tokenizer"):
        train(teacher_model="distilbert/distilgpt2", output_dir=tmp_path)


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("1 / 0", r"ZeroDivisionError.*line 1"),
        ("-s.gate", "negative"),
        ("s.gate[1:]", "one weight"),
    ],
)
def test_a_faulty_gate_is_named(body, reason, tmp_path):
    (tmp_path / "gate.py").write_text(f"def gate(s): return {body}")
    with pytest.raises(UserError, match=f"--token-weights .*{reason}"):
        train(token_weights=f"{tmp_path}/gate.py:gate", batch_size=1, output_dir=tmp_path / "run")


def test_a_resume_knows_the_teacher_by_its_weights(files, tmp_path):
    given = cases(files)["opd"] | {"output_dir": tmp_path / "run", "resume": True}
    given |= {"max_completion_length": 3}
    train(**given, max_steps=1)
    moved = shutil.copytree(files / "wider", tmp_path / "moved")
    train(**given | {"teacher_model": moved}, max_steps=2)
    with pytest.raises(UserError, match="the teacher model's weights changed"):
        train(**given | {"teacher_model": files / "gpt2"}, max_steps=3)


@pytest.mark.xdist_group("axes")
class TestOnThreeRanks:
    """Each takes its first step on one rank, and resumes for the second on three."""

    SHARDED = ("opd", "egrsd_other")

    @pytest.fixture(scope="class")
    @staticmethod
    def runs(files, tmp_path_factory):
        folder, runs = tmp_path_factory.mktemp("three"), {}
        for name, case in cases(files).items():
            given = {"max_completion_length": CAP, "adam_epsilon": 1e-5, "save_steps": 1} | case
            if name in TestOnThreeRanks.SHARDED:
                given["max_completion_length"] = 4
            runs[name] = given | {"max_steps": 2, "resume": True}
        alone = run_several(tmp_path_factory.mktemp("alone"), 1, runs)
        for name in runs:
            shutil.copytree(
                alone / name,
                folder / name,
                ignore=shutil.ignore_patterns("adapter", "checkpoint-2"),
            )
        for name in TestOnThreeRanks.SHARDED:
            runs[name] |= {"deepspeed": "zero3"}
        return alone, run_several(folder, 3, runs)

    @pytest.mark.long
    @pytest.mark.parametrize("name", NAMES)
    def test_the_run_is_the_single_ranks(self, name, runs):
        alone, three = runs
        assert_same_run(three / name, alone / name)
        for key in ("no_reference", "accuracy", "kept_mass"):
            assert metrics(three / name)[1].get(key) == pytest.approx(
                metrics(alone / name)[1].get(key), abs=1e-4
            )
