"""`egrsd train`."""

import logging
import shlex

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.run_folder import METRICS, SETTINGS
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd train",
        "Train a LoRA adapter. Settings come from the paper's defaults, then --recipe, then "
        "flags. With no model, the built-in demo runs.",
    )
    flags.add_argument("--recipe", metavar="NAME|FILE", help="A named recipe or a YAML file.")
    flags.add_argument(
        "--dry-run", action="store_true", help="Print the settings and the prompts, and stop."
    )
    flags.add_argument(
        "--preflight",
        action="store_true",
        help="Take one step in memory, report what would keep the run from learning, and stop.",
    )
    for section in TrainSettings.sections().values():
        flags.add_settings(section, aliases={"deepspeed": "--deepspeed-config"})
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)

    from egrsd_ds.config.resolve import resolve_training, takes_demo

    recipe, dry_run = given.pop("recipe", None), given.pop("dry_run", False)
    trial = given.pop("preflight", False)
    settings = resolve_training(recipe, **given)
    if takes_demo(recipe, given):
        logger.info("Recipe: demo (the built-in model, since no other was given with --model).")
    if dry_run:
        from egrsd_ds.training.preview import preview

        for part in preview(settings):
            print(part, flush=True)
        return 0

    from egrsd_ds.training.run import preflight, train

    if trial:
        report = preflight(settings)
        if is_rank_zero():
            print(report)
        return 0
    result = train(settings)
    folder = shlex.quote(str(result.output_dir))
    if result.adapter is None:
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
        "Done. The adapter is in %s, and each step's metrics are in %s.\n"
        "  See the run:  %s   (choose Model training)\n"
        "  Evaluate it:  egrsd eval --adapter %s",
        result.adapter,
        result.output_dir / METRICS,
        result.mlflow_hint,
        shlex.quote(str(result.adapter)),
    )
    return 0
