# One expert, for the task that --dataset holds. `make example-experts` runs this for both.
extends: demo
method: sft
max_steps: 400
learning_rate: 3e-3
lr_schedule: linear
max_grad_norm: 1
lora_rank: 16
lora_alpha: 32
save_steps: 0
guard: false  # a new task is drift by design

benchmark: [runs/experts-data/reverse-test.jsonl, runs/experts-data/sort-test.jsonl]
max_new_tokens: 16
samples: 2
