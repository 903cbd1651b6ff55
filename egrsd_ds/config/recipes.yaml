# The defaults are the paper's, so a recipe holds only what differs from them.
# Names that start with a dot are parents, and are not listed.

# What extends this is listed as ours, and not the paper's.
.ours: {}

demo:
  extends: .ours
  model: demo
  dataset: demo
  benchmark: demo-test
  # The demo model knows these few words, not English.
  student_template: "{problem}"
  teacher_request: again
  reference_template: "{problem} hint {solution}"
  analysis_request: why
  analysis_tokens: 16
  concise_template: "brief {problem}"
  lora_rank: 8
  lora_alpha: 16
  learning_rate: 1e-3
  max_steps: 50
  max_completion_length: 96
  max_new_tokens: 96

# The paper's untrained rows, for `egrsd eval`. Every trained row extends one of them.
qwen3-4b: {model: Qwen/Qwen3-4B}
qwen3-8b: {model: Qwen/Qwen3-8B}
acereason-7b: {model: nvidia/AceReason-Nemotron-7B}
olmo3-7b: {model: allenai/Olmo-3-1025-7B}

# A method is set up alike on every model. The default one, egrsd, needs no parent.
.sft: {method: sft}
.grpo: {method: grpo}
.opsd: {method: opsd}
.crisp: {method: crisp}
.cl-egrsd: {method: cl-egrsd}

qwen3-4b-sft: {extends: [qwen3-4b, .sft]}
qwen3-4b-grpo: {extends: [qwen3-4b, .grpo]}
qwen3-4b-opsd: {extends: [qwen3-4b, .opsd]}
qwen3-4b-crisp: {extends: [qwen3-4b, .crisp]}
qwen3-4b-egrsd: {extends: qwen3-4b}
qwen3-4b-cl-egrsd: {extends: [qwen3-4b, .cl-egrsd], window: 3}

qwen3-8b-sft: {extends: [qwen3-8b, .sft]}
qwen3-8b-grpo: {extends: [qwen3-8b, .grpo]}
qwen3-8b-opsd: {extends: [qwen3-8b, .opsd]}
qwen3-8b-crisp: {extends: [qwen3-8b, .crisp]}
qwen3-8b-egrsd: {extends: qwen3-8b}
qwen3-8b-cl-egrsd: {extends: [qwen3-8b, .cl-egrsd], gamma: 1.0}

qwen3-8b-egrsd-ema: {extends: qwen3-8b-egrsd, teacher: ema}
qwen3-8b-egrsd-copy20: {extends: qwen3-8b-egrsd-copy50, copy_every: 20}
qwen3-8b-egrsd-copy50: {extends: qwen3-8b-egrsd, teacher: copy}

# The paper gives no window for these two models, and no gamma for Olmo: they keep the defaults.
acereason-7b-sft: {extends: [acereason-7b, .sft]}
acereason-7b-grpo: {extends: [acereason-7b, .grpo]}
acereason-7b-opsd: {extends: [acereason-7b, .opsd]}
acereason-7b-crisp: {extends: [acereason-7b, .crisp]}
acereason-7b-cl-egrsd: {extends: [acereason-7b, .cl-egrsd], gamma: 0.5}

olmo3-7b-sft: {extends: [olmo3-7b, .sft]}
olmo3-7b-grpo: {extends: [olmo3-7b, .grpo]}
olmo3-7b-opsd: {extends: [olmo3-7b, .opsd]}
olmo3-7b-crisp: {extends: [olmo3-7b, .crisp]}
olmo3-7b-cl-egrsd: {extends: [olmo3-7b, .cl-egrsd]}

# Ours, not the paper's: it has no results for these models, and its settings are not tuned for them.
qwen3.5-4b: {extends: .ours, model: Qwen/Qwen3.5-4B}
qwen3.5-9b: {extends: .ours, model: Qwen/Qwen3.5-9B}
gemma3-4b: {extends: .ours, model: google/gemma-3-4b-it}
gemma4-e4b: {extends: .ours, model: google/gemma-4-E4B-it}

qwen3.5-4b-egrsd: {extends: qwen3.5-4b}
qwen3.5-4b-cl-egrsd: {extends: [qwen3.5-4b, .cl-egrsd]}

qwen3.5-9b-egrsd: {extends: qwen3.5-9b}
qwen3.5-9b-cl-egrsd: {extends: [qwen3.5-9b, .cl-egrsd]}

gemma3-4b-egrsd: {extends: gemma3-4b}
gemma3-4b-cl-egrsd: {extends: [gemma3-4b, .cl-egrsd]}

gemma4-e4b-egrsd: {extends: gemma4-e4b}
gemma4-e4b-cl-egrsd: {extends: [gemma4-e4b, .cl-egrsd]}

# For one GPU of 24 GB. Most rollouts of a thinking model outrun the cap, so answers are forced.
qwen3-0.6b: {extends: .ours, model: Qwen/Qwen3-0.6B}
qwen3-1.7b: {extends: .ours, model: Qwen/Qwen3-1.7B}
qwen3-0.6b-24gb: {extends: [qwen3-0.6b, .forced]}
qwen3-1.7b-24gb: {extends: [qwen3-1.7b, .forced]}

# RLSD as its own authors run it. Give it a --model; with none it runs on the demo.
rlsd-authors:
  extends: .ours
  method: rlsd
  advantage: group
  reference: answer
  mix: 0.5
  mix_steps: 60
  teacher: copy
  copy_every: 20

# RLSD and SDPO with full weights, and with their authors' optimizer, batch and sampling.
.authors-full:
  extends: .ours
  tuning: full
  weight_decay: 0.01
  max_grad_norm: 1.0
  temperature: 1.0
  top_p: 1.0
  top_k: 0
rlsd-authors-full:
  extends: [rlsd-authors, .authors-full]
  learning_rate: 1e-6
  batch_size: 256
  shuffle: false
  length_bonus: 0.0
  max_completion_length: 4096
  max_length: 20480
sdpo-authors-full:
  extends: .authors-full
  method: sdpo
  reference: sibling
  learning_rate: 1e-5
  warmup_steps: 10
  correct_sampler_gap: true
  thinking: false
  eval_thinking: false
  max_completion_length: 8192
  max_length: 18944

# The flagship recipes, for rollouts that outrun the paper's cap of 1,024 tokens.
.forced: {extends: .ours, force_answer: 32, sampling_mask: true}
qwen3-4b-egrsd-forced: {extends: [qwen3-4b-egrsd, .forced]}
qwen3-4b-cl-egrsd-forced: {extends: [qwen3-4b-cl-egrsd, .forced]}
qwen3-8b-egrsd-forced: {extends: [qwen3-8b-egrsd, .forced]}
qwen3-8b-cl-egrsd-forced: {extends: [qwen3-8b-cl-egrsd, .forced]}
