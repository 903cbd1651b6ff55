"""The pairs of features that cannot work together. Every other pair works.

A setting that the chosen method does not read is refused by `methods.unread`.
`tests/config/test_compatibility.py` walks all pairs.
"""

from collections.abc import Callable, Mapping
from typing import Any

from egrsd_ds.config.deepspeed_json import load_deepspeed_json, stated
from egrsd_ds.config.method_types import METHODS
from egrsd_ds.config.objects import is_in_memory
from egrsd_ds.errors import UserError

Values = Mapping[str, Any]


def _shards_weights(values: Values) -> bool:
    """A stored run's file may be gone. That of a new run is checked where it is read."""
    try:
        config = load_deepspeed_json(values.get("deepspeed", "zero2"))
    except UserError:
        return False
    return stated(config, "zero_optimization.stage") == 3


# Each feature by the name that a refusal gives it, with a test of the flat settings.
FEATURES: dict[str, Callable[[Values], object]] = {
    "--method sft": lambda v: "method" in v and not METHODS[v["method"]].samples,
    "--force-answer": lambda v: v.get("force_answer"),
    "--steps-per-generation": lambda v: v.get("steps_per_generation", 1) > 1,
    "--correct-sampler-gap": lambda v: v.get("correct_sampler_gap"),
    "--score-temperature": lambda v: v.get("score_temperature", 1) != 1,
    "--teacher-model": lambda v: v.get("teacher_model"),
    "--teacher ema or copy": lambda v: v.get("teacher") in ("ema", "copy"),
    "--reward-function": lambda v: v.get("reward_function"),
    "--reward-funcs": lambda v: v.get("reward_funcs"),
    "--lenient": lambda v: v.get("lenient"),
    "--grader code": lambda v: v.get("grader") == "code",
    "--kl-coef": lambda v: v.get("kl_coef"),
    "--retain": lambda v: v.get("retain"),
    "--teacher-system-prompt": lambda v: v.get("teacher_system_prompt"),
    "--datasets": lambda v: v.get("datasets"),
    "--stop-on-harm": lambda v: v.get("stop_on_harm"),
    "--guard false": lambda v: v.get("guard") is False,
    "--tools": lambda v: v.get("tools"),
    "--environment": lambda v: v.get("environment"),
    "--respond": lambda v: v.get("respond"),
    "--eval-force-answer": lambda v: v.get("eval_force_answer"),
    "--tuning full": lambda v: v.get("tuning") == "full",
    "--adapter": lambda v: v.get("adapter"),
    "--rollout vllm": lambda v: v.get("rollout") == "vllm",
    "--rollout-server": lambda v: v.get("rollout_server"),
    "--max-lag": lambda v: v.get("max_lag"),
    "--teacher-server": lambda v: v.get("teacher_server"),
    "--teachers": lambda v: v.get("teachers"),
    "a model that no files hold": lambda v: is_in_memory(v.get("model")),
    "--quantize nf4": lambda v: v.get("quantize", "none") != "none",
    "ZeRO-3": _shards_weights,
}

_NO_SAMPLES = "sft does not sample."
SERVERS_SAMPLE = "the servers sample in its place. Give one of the two."
_FROZEN = "another model is frozen, so it cannot follow the student. Give one of the two."
_REPLACES_IT = "your own reward replaces the built-in grader. Give one of the two."
REFUSED = {
    ("--force-answer", "--method sft"): _NO_SAMPLES,
    ("--steps-per-generation", "--method sft"): _NO_SAMPLES,
    ("--correct-sampler-gap", "--method sft"): _NO_SAMPLES,
    ("--max-lag", "--method sft"): _NO_SAMPLES,
    ("--environment", "--method sft"): _NO_SAMPLES,
    ("--respond", "--method sft"): _NO_SAMPLES,
    **{
        (forcing, answering): "only a reply that nothing answers can be given a forced answer."
        for forcing in ("--force-answer", "--eval-force-answer")
        for answering in ("--tools", "--environment", "--respond")
    },
    ("--correct-sampler-gap", "--score-temperature"): (
        "the sampler reports its log-probabilities at temperature 1, and at no other temperature."
    ),
    ("--teacher-server", "--teacher ema or copy"): _FROZEN,
    ("--teacher-model", "--teacher ema or copy"): _FROZEN,
    ("--teachers", "--teacher ema or copy"): _FROZEN,
    ("--teachers", "--teacher-server"): "give that teacher among them, as NAME=MODEL@URL.",
    ("--teachers", "--teacher-model"): "give that teacher among them, as NAME=MODEL.",
    ("--max-lag", "--steps-per-generation"): (
        "each says which weights sample a step. Give one of the two."
    ),
    ("--rollout-server", "--rollout vllm"): SERVERS_SAMPLE,
    ("--rollout-server", "a model that no files hold"): (
        "a server loads a model from its files. Call its save_pretrained() and give that folder."
    ),
    ("--reward-funcs", "--reward-function"): (
        "each replaces the built-in grader. Give one of the two."
    ),
    ("--reward-funcs", "--lenient"): "that is a rule of the built-in grader, which they replace.",
    ("--grader code", "--reward-function"): _REPLACES_IT,
    ("--grader code", "--reward-funcs"): _REPLACES_IT,
    ("--grader code", "--lenient"): "that is a rule for answers in mathematics.",
    ("--tuning full", "--adapter"): (
        "it trains no adapter. Merge that one with `egrsd export`, or with PEFT's "
        "merge_and_unload(), and give the result as --model."
    ),
    ("--stop-on-harm", "--guard false"): "it is the guard that finds the harm.",
    ("--rollout vllm", "a model that no files hold"): (
        "vLLM loads a model from its files. Call its save_pretrained() and give that folder, or "
        "use --rollout hybrid."
    ),
    ("--quantize nf4", "--tuning full"): "4-bit weights cannot be trained. Use --tuning lora.",
    ("--quantize nf4", "--rollout vllm"): (
        "vLLM would sample from other weights than the 4-bit ones. Use --rollout hybrid."
    ),
    ("--quantize nf4", "--rollout-server"): (
        "a server would sample from other weights than the 4-bit ones. Use --rollout hybrid."
    ),
    ("--quantize nf4", "ZeRO-3"): "it cannot split 4-bit weights. Use --deepspeed zero2.",
    ("--quantize nf4", "a model that no files hold"): (
        "a model is quantized as its files are read. Call its save_pretrained() and give that "
        "folder."
    ),
}


def check_pairs(values: Values) -> None:
    """Refuse flat settings that turn on both features of a pair in `REFUSED`."""
    for (first, second), reason in REFUSED.items():
        if FEATURES[first](values) and FEATURES[second](values):
            raise UserError(f"{first} does not work with {second}: {reason}")


def check_four_bit_checkpoint(model: str, values: Values) -> None:
    """Refuse for a checkpoint that is stored in 4 bits whatever is refused for --quantize."""
    try:
        check_pairs({**values, "quantize": "nf4"})
    except UserError as error:
        raise UserError(f"{model} is stored in 4 bits, and {error}") from None
