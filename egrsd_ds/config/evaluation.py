"""The evaluation protocol, and the settings that only `egrsd eval` and `egrsd grade` have."""

from dataclasses import dataclass, replace

from egrsd_ds.config.data import answer_format_setting, problem_template_setting, reader_setting
from egrsd_ds.config.fields import Section, setting

PAPER_SIZES = {"samples": 4, "max_new_tokens": 32768, "limit": None}
QUICK_SIZES = {"samples": 2, "max_new_tokens": 4096, "limit": 30}


@dataclass(frozen=True, kw_only=True)
class ProtocolSettings(Section):
    """Evaluation"""

    benchmark: tuple[str, ...] = setting(
        (),
        "aime24, aime25, hmmt25, math500, minerva, gsm8k, a file, a hub id, or a YAML file that "
        "gives one its own prompt and grader; repeat for several. By default, those six.",
    )
    benchmark_dir: str | None = setting(None, "A folder that holds the named benchmarks' files.")
    samples: int | None = setting(
        None, "Samples for each problem: the K of avg@K. By default 4; with --quick, 2.", at_least=1
    )
    max_new_tokens: int | None = setting(
        None,
        "Tokens in an evaluation sample, at most. By default 32,768; with --quick, 4,096.",
        at_least=1,
    )
    eval_temperature: float = setting(1.0, "Sampling temperature; 0 is greedy.", at_least=0)
    eval_top_p: float = setting(0.95, "Nucleus sampling; 1 turns it off.", above=0, at_most=1)
    eval_top_k: int = setting(0, "Sample among this many tokens; 0 turns it off.", at_least=0)
    eval_thinking: bool = setting(True, "The chat template's thinking mode in evaluation.")
    eval_force_answer: int | None = setting(
        None,
        "Close the reasoning of a sample that hits the cap, begin an answer, and grade up to this "
        "many more tokens.",
        at_least=0,
    )
    limit: int | None = setting(
        None, "Use each benchmark's first N problems. By default all; with --quick, 30.", at_least=1
    )
    quick: bool = setting(False, "Fewer problems, samples and tokens, labelled as such.")

    @property
    def k(self) -> int:
        return self._size("samples")

    @property
    def token_limit(self) -> int:
        return self._size("max_new_tokens")

    def filled(self) -> "ProtocolSettings":
        """With the sizes that were left open, which depend on `quick`, written out."""
        limit = self._size("limit") or None
        return replace(self, samples=self.k, max_new_tokens=self.token_limit, limit=limit)

    def _size(self, name: str) -> int:
        return getattr(self, name) or (QUICK_SIZES if self.quick else PAPER_SIZES)[name] or 0


@dataclass(frozen=True, kw_only=True)
class TargetSettings(Section):
    """Checkpoints and layout"""

    run: str | None = setting(None, "A training run's folder: evaluate each of its checkpoints.")
    checkpoints: tuple[int, ...] = setting(
        (), "With --run: only these steps. 0 is the untrained model.", at_least=0
    )
    base: bool = setting(
        False,
        "With trained weights: also evaluate the untrained model, with the same prompts.",
    )
    tensor_parallel: int = setting(1, "Ranks that share one copy of the model in vLLM.", at_least=1)

    @property
    def includes_base(self) -> bool:
        return self.base or 0 in self.checkpoints


@dataclass(frozen=True, kw_only=True)
class BenchmarkFileSettings(Section):
    """Your own benchmarks (the named ones ignore all but --reader)"""

    problem_column: str | None = setting(None, "The problem's column; `a.b` names a nested field.")
    problem_template: str | None = problem_template_setting()
    answer_column: str | None = setting(None, "The gold answer's column.")
    answer_format: str | None = answer_format_setting()
    solution_column: str | None = setting(None, "The reference solution's column.")
    encoding: str | None = setting(None, "A text file's encoding, where it cannot be told.")
    benchmark_config: str | None = setting(None, "A hub data set's configuration.")
    benchmark_split: str | None = setting(
        None, "A hub set's or folder's split, or a sheet. By default, test."
    )
    reader: int | None = reader_setting()


@dataclass(frozen=True, kw_only=True)
class CompletionFileSettings(Section):
    """A file of completions"""

    completion_column: tuple[str, ...] = setting(
        (), "The completion's column; `a.b` names a nested field. Several are scored apart."
    )
    reasoning_column: str | None = setting(None, "The reasoning, if it has a column of its own.")
    problem_column: str | None = setting(None, "Rows with the same problem are its samples.")
    answer_column: str | None = setting(None, "The gold answer's column.")
    encoding: str | None = setting(None, "A text file's encoding, where it cannot be told.")
    reasoning_open: bool = setting(
        False, "The prompts opened the reasoning, so a completion that never ends it has no answer."
    )
