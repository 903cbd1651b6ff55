# Run it from the repository's root, where these paths start:
#   python examples/voucher_codes/make_model.py
#   egrsd train --recipe examples/voucher_codes/recipe.yaml
model: runs/voucher-model  # a tiny stand-in; --model puts in a real one
dataset: examples/voucher_codes/train.jsonl
benchmark: examples/voucher_codes/test.jsonl

reward_function: examples/voucher_codes/reward.py:reward
length_bonus: 0  # so the logged reward is the function's own value

system_prompt: You make up voucher codes.
student_template: "Write a code. {problem} Put it alone on the last line."
thinking: false
eval_thinking: false

# Only the teacher is shown this column.
solution_column: hint
teacher_prompt: single_turn
reference_template: "{problem}\n\nOne way to do it:\n{solution}"
teacher_request: Now write a code of your own.
teacher_thinking: false

max_steps: 20
batch_size: 16
learning_rate: 1e-3
lora_rank: 8
lora_alpha: 16
max_completion_length: 24
max_new_tokens: 24
