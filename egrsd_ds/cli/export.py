"""`egrsd export`."""

import logging

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.export import ExportSettings
from egrsd_ds.terminal import quiet_libraries

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd export",
        "Merge an adapter into its base model, or take a run's full weights, and write a folder "
        "that transformers and vLLM load.",
    )
    flags.add_settings(ExportSettings)
    return flags


def main(argv: list[str]) -> int:
    settings = ExportSettings(**parser().given(argv))
    quiet_libraries()

    from egrsd_ds.export.run import export

    export(settings)
    logger.info("The model and its card are in %s.", settings.output_dir)
    return 0
