"""The flags of TRL and ms-swift: those that mean one of ours, and how the others differ."""

from collections.abc import Container

from egrsd_ds.config.fields import flag

SAME = {
    "model_name_or_path": "model",
    "teacher_model_name_or_path": "teacher_model",
    "processing_class": "tokenizer",
    "torch_dtype": "dtype",
    "dataset_name": "dataset",
    "dataset_train_split": "dataset_split",
    "system": "system_prompt",
    "lr": "learning_rate",
    "lr_scheduler_type": "lr_schedule",
    "num_train_epochs": "epochs",
    "num_generations": "group_size",
    "environment_factory": "environment",
    "lora_r": "lora_rank",
    "lora_target_modules": "lora_targets",
    "target_modules": "lora_targets",
    "gradient_checkpointing": "activation_checkpointing",
    "save_total_limit": "keep_checkpoints",
    "vllm_gpu_memory_utilization": "vllm_memory_fraction",
    "vllm_tensor_parallel_size": "tensor_parallel",
}

_DIFFERENCES = {
    ("per_device_train_batch_size", "gradient_accumulation_steps", "generation_batch_size"): (
        "`--batch-size` counts the problems of one step over all ranks, and each gets "
        "`--group-size` rollouts. `--micro-batch-tokens` limits one pass, and never changes the "
        "update."
    ),
    ("max_prompt_length",): (
        "Prompts are never cut. `--max-length` limits prompt and completion together, and a longer "
        "problem is left out with a warning."
    ),
    ("warmup_ratio",): "`--warmup-steps` takes a number of steps, not a share.",
    ("bf16", "fp16"): "`--dtype` chooses. A GPU gets bfloat16 by default, and there is no fp16.",
    ("load_in_4bit", "quant_bits", "quantization_config"): "`--quantize nf4` gives a 4-bit base.",
    ("attn_implementation", "attn_impl"): "`--attention` takes auto, flash, sdpa or native.",
    ("use_vllm", "vllm_mode", "vllm_server_base_url", "vllm_server_host"): (
        "vLLM runs inside each rank wherever it is installed on a GPU, unless `--rollout` says "
        "otherwise. `--rollout-server` samples on `vllm serve` as it ships."
    ),
    ("use_peft", "train_type", "tuner_type", "lora_dropout"): (
        "`--tuning` is lora or full. An adapter has no dropout, and `--lora-rank` sets its size."
    ),
    ("resume_from_checkpoint",): (
        "`--resume` goes on from the newest checkpoint in `--output-dir`. `--adapter` starts a new "
        "run from any other. For full weights, `--model` does."
    ),
    ("beta",): (
        "`--kl-coef` weighs the KL penalty towards the base model. `--jsd-beta` is the mix of "
        "`--divergence jsd`, and `--length-bonus` is the EGRSD paper's β."
    ),
    ("num_iterations",): (
        "Each rollout is trained on once. `--steps-per-generation` samples for several steps."
    ),
    ("max_tool_calling_iterations",): (
        "`--max-turns` counts the model's turns, which are one more than the rounds of calls."
    ),
    ("logging_steps", "save_strategy", "eval_strategy"): (
        "Every step is logged. `--save-steps` and `--eval-steps` count steps."
    ),
    ("config",): "`--recipe` takes a YAML file, whose keys are our flags.",
}
DIFFERENT = {name: text for names, text in _DIFFERENCES.items() for name in names}


def hint(name: str, known: Container[str]) -> str:
    """A sentence about another trainer's setting, for a command that has the `known` ones."""
    if SAME.get(name, "") in known:
        return f" Here it is called {SAME[name]}."
    return f" {DIFFERENT[name]}" if name in DIFFERENT and "batch_size" in known else ""


def as_markdown() -> str:
    same = [f"| `--{name}` | Accepted, as `{flag(ours)}`. |" for name, ours in SAME.items()]
    different = [
        f"| {', '.join(f'`--{name}`' for name in names)} | {text} |"
        for names, text in _DIFFERENCES.items()
    ]
    return "\n".join(["| There | Here |", "|---|---|", *same, *different])
