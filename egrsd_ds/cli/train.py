"""`egrsd train`."""

import logging
import shlex
from collections.abc import Mapping
from typing import Any

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.run_folder import METRICS, SETTINGS
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd train",
        "Train a LoRA adapter, or full weights. Settings come from the paper's defaults, then "
        "--recipe, then flags. With no model, the built-in demo runs.",
    )
    flags.add_argument(
        "--dry-run", action="store_true", help="Print the settings and the prompts, and stop."
    )
    flags.add_argument(
        "--preflight",
        action="store_true",
        help="Audit this run's teacher on a few problems, time one step in memory, and stop.",
    )
    add_training_flags(flags)
    return flags


def add_training_flags(flags: Parser) -> None:
    flags.add_argument("--recipe", metavar="NAME|FILE", help="A named recipe or a YAML file.")
    for section in TrainSettings.sections().values():
        flags.add_settings(section, aliases={"deepspeed": "--deepspeed-config"})


def say_if_demo(given: Mapping[str, Any]) -> None:
    """`given` are the flags, with any --recipe."""
    from egrsd_ds.config.resolve import takes_demo

    if not takes_demo(given.get("recipe"), given):
        return
    if given.get("model", "demo") == "demo":
        logger.info("Recipe: demo (the built-in model, since no other was given with --model).")
    else:
        logger.info("Recipe: demo (since this model was trained from the built-in one).")


def main(argv: list[str]) -> int:
    given = parser().given(argv)

    from egrsd_ds.config.resolve import resolve_training

    dry_run, trial = given.pop("dry_run", False), given.pop("preflight", False)
    settings = resolve_training(**given)
    say_if_demo(given)
    if dry_run:
        from egrsd_ds.training.preview import preview

        for part in preview(settings):
            print(part, flush=True)
        return 0

    if trial:
        from egrsd_ds.auditing.preflight import preflight

        report = preflight(settings)
        if is_rank_zero():
            print(report)
        return 0

    from egrsd_ds.training.run import train

    result = train(settings)
    if result.harm and result.stop_signal is None:  # `train` has said so, and that comes last
        return int(settings.loop.stop_on_harm)
    folder = shlex.quote(str(result.output_dir))
    if result.weights is None:
        config = shlex.quote(str(result.output_dir / SETTINGS))
        logger.info(
            "Stopped after step %d, with every finished step saved. To go on:\n"
            "  egrsd train --recipe %s --output-dir %s --resume",
            result.step,
            config,
            folder,
        )
        return 128 + (result.stop_signal or 0)
    logger.info(
        "Done. The %s is in %s, and each step's metrics are in %s.\n"
        "  See the run:  %s   (choose Model training)\n"
        "  Evaluate it:  egrsd eval --%s %s",
        *(result.weights.name, result.weights),
        result.output_dir / METRICS,
        result.mlflow_hint,
        *(result.weights.name, shlex.quote(str(result.weights))),
    )
    return 0
