# `make example` runs this from the repository's root, where these paths start.
model: distilbert/distilgpt2
dataset: runs/reading-data/train.jsonl
benchmark: runs/reading-data/test.jsonl

reward_function: examples/reading/reward.py:reward
length_bonus: 0  # so the logged reward is the function's own value

chat_template: examples/reading/template.jinja
student_template: "{problem}"

# Only the teacher is shown the answer.
method: egrsd
reference: answer
teacher_prompt: single_turn
reference_template: "{problem} Answer: {solution}."
teacher_request: Again.

# The top 20 tokens hold less than half of this model's probability, so the loss is told.
sampling_mask: true
top_p: 1  # a nucleus of one token would leave the loss no gradient
max_completion_length: 1
advantage_warmup: 1

max_steps: 40
batch_size: 32
learning_rate: 2e-4
lr_schedule: linear
adam_beta1: 0.5
lora_rank: 16
lora_alpha: 32
activation_checkpointing: false

# Evaluation samples from the whole vocabulary.
max_new_tokens: 1
eval_top_p: 1
samples: 2
