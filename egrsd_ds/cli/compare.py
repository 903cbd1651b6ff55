"""`egrsd compare`."""

import logging
import shutil

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.comparison import CompareSettings
from egrsd_ds.errors import UserError
from egrsd_ds.tracking.folder import output_folder

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd compare",
        "Compare evaluations: tables of accuracy and efficiency, paired differences from a "
        "baseline, and the plot of accuracy against length.",
    )
    flags.add_argument(
        "sources",
        nargs="*",
        metavar="FOLDER|RUN_ID",
        help="A result folder or an MLflow run; each stands for all the evaluations under it.",
    )
    flags.add_settings(CompareSettings)
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)
    sources = given.pop("sources", [])
    settings = CompareSettings(**given)
    if not sources and not settings.experiment:
        raise UserError(
            "Give result folders, MLflow run ids or --experiment NAME, as in `egrsd compare runs/`."
        )

    from egrsd_ds.comparison.formats import as_text
    from egrsd_ds.comparison.groups import group_results, is_label
    from egrsd_ds.comparison.report import write_report
    from egrsd_ds.comparison.sources import is_source, results_of, results_of_experiment
    from egrsd_ds.comparison.tables import pages_of

    results = [result for source in sources for result in results_of(source)]
    results += [result for name in settings.experiment for result in results_of_experiment(name)]
    wanted = settings.baseline
    if wanted and wanted != "none" and not is_label(wanted, results) and is_source(wanted):
        baseline = results_of(wanted)
        groups = group_results([*results, *baseline], baseline)
    else:
        groups = group_results(results, wanted)
    pages = pages_of(groups)
    print(as_text(pages, shutil.get_terminal_size((120, 24)).columns), flush=True)
    folder = output_folder(settings.output_dir, "compare")
    written = write_report(folder, groups, pages)
    logger.info("\nWritten to %s: %s.", folder, ", ".join(path.name for path in written))
    return 0
