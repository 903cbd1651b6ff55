# `make example-chat` runs this from the repository's root, where these paths start.
model: HuggingFaceTB/SmolLM2-135M-Instruct
dataset: runs/json-calls-data/train.jsonl
reward_function: examples/json_calls/rewards.py:right_call

# Context distillation: the teacher is told the format and shown examples. The student never is.
method: opsd
reference: none
teacher_system_prompt: >-
  Turn each request into one JSON call. The tools are weather(city), call(name), timer(minutes)
  and buy(item). Reply with the JSON alone.
teacher_examples: examples/json_calls/examples.jsonl

# Without this, the model answers everything in JSON.
retain: runs/json-calls-data/ordinary-train.jsonl
retain_batch_size: 2
retain_tokens: 16

max_steps: 30
batch_size: 6
learning_rate: 3e-4
max_completion_length: 20
activation_checkpointing: false

benchmark: [runs/json-calls-data/test.jsonl, examples/json_calls/ordinary.yaml]
max_new_tokens: 24
samples: 2
