"""Trains again from a run's saved rollouts, with nothing but torch, transformers and PEFT.

python replay.py MODEL RUN ...    (writes RUN/replayed)
"""

import copy
import json
import sys
from pathlib import Path

import torch
import yaml
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM


def distributions(model, tokens, mask):
    """[tokens with a loss, vocabulary]"""
    logits = model(input_ids=torch.tensor([tokens])).logits[0, :-1]
    return logits[torch.tensor(mask[1:], dtype=torch.bool)].log_softmax(-1)


def step_loss(model, untrained, faculty, rows, step, config):
    teachers = []
    with torch.no_grad():
        for row in rows:
            prompt, start = row.get("teacher_prompt", [0]), row["prompt_length"]
            mask = [0] * len(prompt) + row["loss_mask"][start:]
            teaching = faculty[row.get("teacher", "")]
            teachers.append(distributions(teaching, prompt + row["tokens"][start:], mask))
    entropies = [-(logs.exp() * logs).sum(-1) for logs in teachers]
    largest, losses = max(1, *(float(entropy.max()) for entropy in entropies)), []
    for row, teacher, entropy in zip(rows, teachers, entropies, strict=True):
        has_loss = torch.tensor(row["loss_mask"], dtype=torch.bool)
        tokens = torch.tensor(row["tokens"])[has_loss, None]
        student = distributions(model, row["tokens"], row["loss_mask"])
        logprobs, advantage = student.gather(1, tokens)[:, 0], torch.tensor(row["advantage"])
        if config["method"] == "opsd":
            loss = (teacher.exp() * (teacher - student)).sum(-1)
        elif config["method"] == "opd":
            loss = (student.exp() * (student - teacher)).sum(-1)
        elif config["method"] == "grpo":
            kept = torch.stack([student[t, ids].logsumexp(0) for t, ids in enumerate(row["kept"])])
            loss = -advantage * (logprobs - kept)
        else:
            ratio = (advantage.sign() * (teacher.gather(1, tokens)[:, 0] - logprobs.detach())).exp()
            gate = (1 - config["gamma"] * entropy / largest).clamp(0.1, 1)
            loss = -advantage * ratio.clamp(0.8, 1.2) * gate * logprobs
        if config["kl_coef"]:
            base = distributions(untrained, row["tokens"], row["loss_mask"])
            loss = loss + config["kl_coef"] * (student.exp() * (student - base)).sum(-1)
        if row["policy_version"] < step - 1:
            sampler = torch.tensor(row["logprobs"])[has_loss]
            loss = loss * (logprobs.detach() - sampler).exp().clamp(max=config["importance_cap"])
        losses.append(loss)
    return torch.cat(losses).mean()


def retention_loss(model, untrained, rows):
    terms = []
    for row in rows:
        base = distributions(untrained, row["tokens"], row["loss_mask"])
        student = distributions(model, row["tokens"], row["loss_mask"])
        terms.append((base.exp() * (base - student)).sum(-1))
    return torch.cat(terms).mean()


@torch.no_grad()
def move_teacher(teacher, model, step, config):
    """Only that of full weights."""
    if config["teacher"] == "copy" and step % config["copy_every"] == 0:
        teacher.load_state_dict(model.state_dict())
    if config["teacher"] == "ema":
        for average, weight in zip(teacher.parameters(), model.parameters(), strict=True):
            average.copy_(config["ema_alpha"] * average + (1 - config["ema_alpha"]) * weight)


def saved(run, name):
    return list(map(json.loads, (run / "rollouts" / f"{name}.jsonl").read_text().splitlines()))


@torch.no_grad()
def sampler_gap(versions, rows):
    """The largest, between a row's log-probabilities and those of the version that it names."""
    gaps = []
    for row in rows:
        has_loss = torch.tensor(row["loss_mask"], dtype=torch.bool)
        logs = distributions(versions[row["policy_version"]], row["tokens"], row["loss_mask"])
        own = logs.gather(1, torch.tensor(row["tokens"])[has_loss, None])[:, 0]
        gaps.append(float((own - torch.tensor(row["logprobs"])[has_loss]).abs().max()))
    return max(gaps)


def replay(model_folder, run, output, teachers=None):
    """`teachers` are models by name, with "" for a --teacher-model."""
    config = yaml.safe_load((run / "config.yaml").read_text())
    plain = {"trust_remote_code": True, "use_kernels": False}
    model = AutoModelForCausalLM.from_pretrained(model_folder, **plain).eval()
    untrained, teacher = (copy.deepcopy(model).requires_grad_(False) for _ in range(2))
    lora = LoraConfig(
        r=config["lora_rank"], lora_alpha=config["lora_alpha"], target_modules="all-linear"
    )
    torch.manual_seed(config["seed"])
    if config["tuning"] == "lora":
        model = get_peft_model(model, lora).eval()
    weights = [weight for weight in model.parameters() if weight.requires_grad]
    adam = torch.optim.AdamW(
        weights, config["learning_rate"], eps=config["adam_epsilon"], weight_decay=0
    )
    losses, versions, gaps = [], [], []
    for step in range(1, config["max_steps"] + 1):
        rows = saved(run, f"step-{step}")
        loss = step_loss(model, untrained, teachers or {"": teacher}, rows, step, config)
        if config.get("max_lag") or config.get("rollout_server"):
            versions.append(copy.deepcopy(model))
            gaps.append(sampler_gap(versions, rows))
        if config["retain"]:
            retained = retention_loss(model, untrained, saved(run, f"retained-{step}"))
            loss = loss + config["retain_weight"] * retained
        for weight in weights:  # an expert that no token reached still has its momentum
            weight.grad = torch.zeros_like(weight)
        loss.backward()
        losses.append(loss.item())
        torch.nn.utils.clip_grad_norm_(weights, config["max_grad_norm"])
        adam.step()
        move_teacher(teacher, model, step, config)
    model.save_pretrained(output)
    (output / "losses.json").write_text(json.dumps(losses))
    (output / "gaps.json").write_text(json.dumps(gaps))


if __name__ == "__main__":
    sys.modules["kernels"] = None  # or bitsandbytes, which PEFT imports, may download one
    for run in sys.argv[2:]:
        replay(sys.argv[1], Path(run), Path(run) / "replayed")
    assert "egrsd_ds" not in sys.modules
