"""`egrsd eval`."""

import logging
import shlex

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.eval_settings import ALIASES, EvalSettings, resolve_evaluation
from egrsd_ds.config.fields import flag
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd eval",
        "Evaluate a model, an adapter or a run's checkpoints. Settings come from the paper's "
        "protocol, then the run that trained it, then --recipe, then flags. With no model, "
        "the built-in demo is evaluated.",
    )
    flags.add_argument("--recipe", metavar="NAME|FILE", help="A named recipe or a YAML file.")
    flags.add_argument(
        "--resume",
        action="store_true",
        help="Not needed: an evaluation always goes on from what its --output-dir holds.",
    )
    aliases = {name: flag(short) for short, name in ALIASES.items()}
    for section in EvalSettings.sections().values():
        flags.add_settings(section, skip=("thinking", "vllm_memory_fraction"), aliases=aliases)
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)
    given.pop("resume", None)
    settings = resolve_evaluation(**given)

    from egrsd_ds.evaluation.run import evaluate
    from egrsd_ds.evaluation.score_table import as_text

    done = evaluate(settings)
    if is_rank_zero():
        for result in done.results:
            print(f"\n{as_text(result)}", flush=True)
    if done.stop_signal is not None:
        logger.info(
            "Stopped, with every finished sample saved. To go on, run the same command with "
            "--output-dir %s",
            shlex.quote(str(done.output_dir)),
        )
        return 128 + done.stop_signal
    logger.info("\nThe summary and every sample are in %s.", done.output_dir)
    if done.mlflow_hint:
        logger.info("  See it in MLflow:  %s", done.mlflow_hint)
    return 0
