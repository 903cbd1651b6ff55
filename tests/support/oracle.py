"""The paper's algorithm and its baselines in fp64, one sequence at a time, with full logits.

It uses transformers' eager attention and PEFT's own loading, and nothing of the package.
"""

import re
import statistics

import torch
import transformers
from peft import PeftModel


def plain_model(model, adapter=None):
    makers = getattr(transformers, transformers.AutoConfig.from_pretrained(model).architectures[0])
    plain = {"attn_implementation": "eager", "experts_implementation": "eager"}
    base = makers.from_pretrained(model, dtype=torch.float64, **plain)
    if adapter is not None:
        base = PeftModel.from_pretrained(base, adapter, is_trainable=True).double()
    return base.eval()


def log_distribution(model, prompt, tokens, temperature=1.0):
    """[tokens, vocabulary]: row t is the distribution that tokens[t] was drawn from."""
    logits = model(input_ids=torch.tensor([[*prompt, *tokens]])).logits[0]
    return (logits[len(prompt) - 1 : -1] / temperature).log_softmax(-1)


def picked(distribution, tokens):
    return distribution[range(len(tokens)), list(tokens)]


def lora_gradient(model):
    return {
        name.replace(".default", ""): weight.grad
        for name, weight in model.named_parameters()
        if "lora_" in name
    }


def demo_reward(text, gold, length, cap, beta=0.5):
    answer = re.search(r"</think>\\boxed\{(\d+)\}", text)
    return 1 + beta * (1 - length / cap) if answer and answer[1] == gold else 0.0


def whitened(rewards, reference):
    mean, std = statistics.mean(reference), max(statistics.pstdev(reference), 0.01)
    return [(reward - mean) / std for reward in rewards]


def egrsd_terms(student, teacher, tokens, advantages, gamma, window, after_lookahead=False):
    """One loss for each token; `student` and `teacher` hold each rollout's log-distribution."""
    raw = [(-(logs.exp() * logs).sum(-1)).tolist() for logs in teacher]
    ahead = [[min(row[t : t + window + 1]) for t in range(len(row))] for row in raw]
    largest = max(1.0, *(h for row in (ahead if after_lookahead else raw) for h in row))
    terms = []
    for i, advantage in enumerate(advantages):
        own = picked(student[i], tokens[i])
        delta = picked(teacher[i], tokens[i]) - own.detach()
        sign = (advantage > 0) - (advantage < 0)
        w = torch.exp(sign * delta).clip(0.8, 1.2)
        omega = (1 - gamma * torch.tensor(ahead[i], dtype=torch.float64) / largest).clip(0.1, 1)
        terms.append(-advantage * w * omega * own)
    return terms


def divergence_terms(student, teacher, kind, beta=0.5, clip=None):
    if kind == "forward_kl":
        entries = teacher.exp() * (teacher - student)
    elif kind == "reverse_kl":
        entries = student.exp() * (student - teacher)
    else:
        mix = (beta * teacher.exp() + (1 - beta) * student.exp()).log()
        entries = beta * teacher.exp() * (teacher - mix)
        entries = entries + (1 - beta) * student.exp() * (student - mix)
    return (entries if clip is None else entries.clamp(max=clip)).sum(-1)


def importance_ratios(student, sampler, tokens):
    """p_θ(y) / p_sampler(y) for one rollout, before it is truncated."""
    return (picked(student, tokens).exp() / picked(sampler, tokens).exp()).detach()
