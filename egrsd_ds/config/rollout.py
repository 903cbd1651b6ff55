"""How completions are sampled, and by which engine."""

from dataclasses import dataclass

from egrsd_ds.config.compatibility import SERVERS_SAMPLE
from egrsd_ds.config.fields import Section, setting
from egrsd_ds.config.servers import server_url
from egrsd_ds.errors import UserError


@dataclass(frozen=True, kw_only=True)
class SamplingSettings(Section):
    """Sampling in training"""

    temperature: float = setting(1.1, "Sampling temperature; 0 is greedy.", at_least=0)
    top_p: float = setting(0.95, "Nucleus sampling; 1 turns it off.", above=0, at_most=1)
    top_k: int = setting(20, "Sample among this many tokens; 0 turns it off.", at_least=0)
    max_completion_length: int = setting(1024, "Tokens in a rollout, at most.", at_least=1)
    force_answer: int | None = setting(
        None,
        "Close the reasoning of a rollout that hits the cap, begin an answer, and grade up to this "
        "many more tokens. They are not trained on.",
        at_least=0,
    )
    steps_per_generation: int = setting(
        1,
        "Sample this many steps' rollouts in one go. The later steps get importance weights.",
        at_least=1,
    )
    max_lag: int = setting(
        0,
        "Step n trains on rollouts from the weights after step n − 1 − this, with importance "
        "weights, so that servers sample while training goes on.",
        at_least=0,
    )
    importance_cap: float = setting(2.0, "C: where importance weights are truncated.", at_least=1)
    correct_sampler_gap: bool = setting(
        False, "Give fresh rollouts importance weights too, for the sampler's rounding."
    )

    @property
    def steps_ahead(self) -> int:
        """How many steps before its own a rollout may be sampled."""
        return self.steps_per_generation - 1 + self.max_lag

    @property
    def kept_versions(self) -> int:
        """Copies of the student that are held for sampling, at most."""
        return self.max_lag + 1 if self.max_lag else int(self.steps_per_generation > 1)


@dataclass(frozen=True, kw_only=True)
class RolloutSettings(Section):
    """Rollout engine"""

    rollout: str = setting(
        "auto",
        "`auto` is vLLM on a GPU where it is installed, and the hybrid engine elsewhere.",
        choices=("auto", "hybrid", "vllm"),
    )
    rollout_batch_size: int = setting(
        128, "Sequences that one rank decodes at once, at most.", at_least=1
    )
    vllm_memory_fraction: float = setting(
        0.4,
        "The share of a GPU for vLLM's weights and cache during training.",
        above=0,
        below=1,
    )
    rollout_server: tuple[str, ...] = setting(
        (), "Sample on these `vllm serve` addresses. `egrsd servers` prints their command."
    )
    server_timeout: float = setting(
        180.0,
        "Seconds that a server may be silent before its work goes to the others, and that the "
        "last one has to come back.",
        above=0,
    )
    publish_dir: str | None = setting(
        None,
        "Where weights are written for the servers, which must see the same path. By default "
        "--output-dir, or else the working folder.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        urls = (server_url(given, "--rollout-server") for given in self.rollout_server if given)
        object.__setattr__(self, "rollout_server", tuple(dict.fromkeys(urls)))
        if self.rollout_server and self.rollout == "hybrid":
            raise UserError(
                f"--rollout-server does not work with --rollout hybrid: {SERVERS_SAMPLE}"
            )

    @property
    def wanted(self) -> str:
        """`server`, or else the value of --rollout."""
        return "server" if self.rollout_server else self.rollout


@dataclass(frozen=True, kw_only=True)
class VllmSettings(Section):
    """vLLM in training"""

    tensor_parallel: int = setting(1, "Ranks that share one copy of the model in vLLM.", at_least=1)
    vllm_sleep: str = setting(
        "auto",
        "Whether vLLM gives its GPU memory back between generations. `auto` stays awake where "
        "the longest pass fits beside it.",
        choices=("auto", "always", "never"),
    )
    teacher_server: str | None = setting(
        None, "The `vllm serve` address that runs --teacher-model, of which we keep the last layer."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        url = server_url(self.teacher_server, "--teacher-server") if self.teacher_server else None
        object.__setattr__(self, "teacher_server", url)
