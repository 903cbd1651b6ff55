"""EGRSD and CL-EGRSD from sample to update, in one loop that reads from top to bottom.

    python examples/flat_loop.py --max-steps 10 --output-dir runs/flat
    egrsd train --max-steps 10 --output-dir runs/trainer    # gives the same adapter

It uses transformers, PEFT, torch and the public names of egrsd_ds, on one device. Beside the
trainer it lacks ranks, packing, checkpoints, logging, the other methods, and any handling of a
reference that overflows the window. It reads only the settings that it names.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer

import egrsd_ds
from egrsd_ds import AdapterWeights, Request, SamplingParams, Trajectory

parser = argparse.ArgumentParser(description="EGRSD in one flat loop.")
parser.add_argument("--recipe", default="demo", help="A named recipe or a YAML file.")
parser.add_argument("--max-steps", type=int, default=10)
parser.add_argument("--output-dir", type=Path, default=Path("runs/flat"))
arguments = parser.parse_args()

settings = egrsd_ds.resolve_training(arguments.recipe, max_steps=arguments.max_steps)
method, sampling, seed = settings.method, settings.sampling, settings.run.seed
if method.method not in ("egrsd", "cl-egrsd", "rlsd"):
    parser.error(f"this loop has no {method.method}")
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

# The student is the model with its adapter on, and the teacher is the same model with it off.
path = settings.model.model
if path == "demo":
    path = str(Path(egrsd_ds.__file__).parent / "demo" / "model")
tokenizer = AutoTokenizer.from_pretrained(path)
base = AutoModelForCausalLM.from_pretrained(path, dtype=torch.float32)
lora = LoraConfig(
    task_type="CAUSAL_LM",
    r=settings.lora.lora_rank,
    lora_alpha=settings.lora.lora_alpha,
    target_modules="all-linear",
)
torch.manual_seed(seed)
model = get_peft_model(base, lora).to(device).eval()  # in evaluation mode, so with no dropout
output_matrix = base.get_output_embeddings().weight
parameters = [weight for weight in model.parameters() if weight.requires_grad]
optimizer = torch.optim.AdamW(parameters, lr=settings.optimizer.learning_rate, weight_decay=0)


def chat(*turns: str) -> list[int]:
    """The ids of a prompt whose turns alternate between the user and the assistant."""
    messages = [{"role": ("user", "assistant")[i % 2], "content": t} for i, t in enumerate(turns)]
    text = tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
    return tokenizer.encode(text, add_special_tokens=False)


def question(problem: Any) -> str:
    """The user's turn."""
    return settings.prompts.student_template.replace("{problem}", problem.problem)


def hidden_states(trajectory: Trajectory) -> tuple[Tensor, Tensor]:
    """The state before each token that has a loss, and those tokens. No logits are made."""
    tokens = torch.tensor(trajectory.tokens, device=device)
    has_loss = torch.tensor(trajectory.loss_mask[1:], device=device)
    hidden = base.base_model(input_ids=tokens[None, :-1]).last_hidden_state[0]
    return hidden[has_loss], tokens[1:][has_loss]


def reward(trajectory: Trajectory, gold: str) -> float:
    """0 for a wrong answer, and 1 with a bonus for brevity for a right one."""
    text = tokenizer.decode(trajectory.response[: -1 if trajectory.finished else None])
    unused = 1 - trajectory.loss_tokens / sampling.max_completion_length
    return egrsd_ds.grade(text, gold) * (1 + method.length_bonus * unused)


def padded(rows: Any) -> Tensor:
    """Rows of different lengths as one [rollouts, tokens] tensor."""
    return pad_sequence(list(rows), batch_first=True)


params = SamplingParams(sampling.temperature, sampling.top_p, sampling.top_k)
earlier_rewards: list[float] = []

with egrsd_ds.open_sampler(settings, AdapterWeights.of(model)) as sampler:
    for step, problems in enumerate(egrsd_ds.training_batches(settings), start=1):
        # 1. Sample one rollout for each problem, each from a random stream of its own.
        requests = [
            Request(
                prompt=tuple(chat(question(problem))),
                max_tokens=sampling.max_completion_length,
                seed=egrsd_ds.stream_seed(seed, 0, step, index),
                params=params,
            )
            for index, problem in enumerate(problems)
        ]
        rollouts = [
            Trajectory.from_prompt(request.prompt).with_completion(future.result())
            for request, future in zip(requests, sampler.submit(requests), strict=True)
        ]

        # 2. Direction: each reward against those of all earlier steps.
        rewards = [reward(rollout, p.answer) for rollout, p in zip(rollouts, problems, strict=True)]
        mean, spread = 0.5, 1.0
        if step > method.advantage_warmup and earlier_rewards:
            mean = statistics.fmean(earlier_rewards)
            spread = max(statistics.pstdev(earlier_rewards), 0.01)
        advantages = torch.tensor([(each - mean) / spread for each in rewards], device=device)
        earlier_rewards += rewards

        # 3. The teacher scores the same tokens, having seen the reference solution.
        teacher = []
        with torch.no_grad(), model.disable_adapter():
            for rollout, problem in zip(rollouts, problems, strict=True):
                request = settings.teacher_prompts.teacher_request
                shown = rollout.with_prompt(chat(question(problem), problem.solution, request))
                hidden, tokens = hidden_states(shown)
                teacher.append(egrsd_ds.token_stats(hidden, output_matrix, tokens))
        teacher_logprobs, teacher_entropy = map(padded, zip(*teacher, strict=True))

        # 4. The student scores them too. Magnitude and confidence then weight each token.
        states = map(hidden_states, rollouts)
        logprobs = padded(egrsd_ds.token_logprobs(x, output_matrix, y) for x, y in states)
        mask = padded(torch.ones(rollout.loss_tokens, device=device) for rollout in rollouts)
        weights = egrsd_ds.token_advantages(
            *(advantages, teacher_logprobs, logprobs.detach(), teacher_entropy, mask),
            gamma=method.gamma,
            window=method.window,
            epsilon=method.epsilon,
        )

        # 5. One update on the mean over all tokens, and the sampler gets the new weights.
        loss = -(weights * logprobs).sum() / mask.sum()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, settings.optimizer.max_grad_norm or torch.inf)
        optimizer.step()
        optimizer.zero_grad()
        sampler.publish(AdapterWeights.of(model), step)
        accuracy = statistics.fmean(each > 0 for each in rewards)
        print(f"step {step}: loss {loss.item():.4f}, accuracy {accuracy:.0%}")

model.save_pretrained(arguments.output_dir / "adapter")
print(f"The adapter is in {arguments.output_dir / 'adapter'}.")
