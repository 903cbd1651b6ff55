# On-policy distillation of gpt2 into distilgpt2. It reads only the problems, and no answers.
model: distilbert/distilgpt2
method: opd
teacher_model: openai-community/gpt2
dataset: runs/reading-data/train.jsonl

chat_template: examples/reading/template.jinja
student_template: "{problem}"
max_completion_length: 12
temperature: 1
top_k: 0
top_p: 1

max_steps: 20
batch_size: 8
learning_rate: 5e-4
lr_schedule: linear
lora_rank: 16
lora_alpha: 32
activation_checkpointing: false
