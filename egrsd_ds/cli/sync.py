"""`egrsd sync`."""

import logging

from egrsd_ds.cli.flags import Parser
from egrsd_ds.errors import RunError
from egrsd_ds.tracking.tracker import send_pending

logger = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    parser = Parser("egrsd sync", "Send MLFLOW_TRACKING_URI what a run could not deliver to it.")
    parser.add_argument("folder", help="The output folder of a run or an evaluation.")
    parser.add_argument(
        "--experiment",
        metavar="NAME|id:ID",
        help="Replaces the job's own experiment, if MLflow has no run for this folder yet.",
    )
    given = parser.given(argv)
    folder = given["folder"]
    if not send_pending(folder, given.get("experiment")):
        raise RunError(f"MLflow did not take everything. The rest is kept in {folder}; try again.")
    logger.info("MLflow has everything from %s.", folder)
    return 0
