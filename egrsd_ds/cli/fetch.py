"""`egrsd fetch`."""

import importlib
import logging
from dataclasses import replace
from typing import Any

from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.main import FETCHABLE
from egrsd_ds.cli.train import say_if_demo
from egrsd_ds.config.audit_settings import AuditSettings
from egrsd_ds.config.diagnose_settings import resolve_diagnosis
from egrsd_ds.config.eval_settings import EvalSettings, resolve_evaluation
from egrsd_ds.config.resolve import resolve_training
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.config.sweeps import resolve_sweep
from egrsd_ds.fetch import PARTS, fetch
from egrsd_ds.terminal import quiet_libraries

logger = logging.getLogger(__name__)


def parser(command: str = "train") -> Parser:
    """That command's own flags, so that `fetch` can be put before any line that works."""
    flags = importlib.import_module(f"egrsd_ds.cli.{command}").parser()
    flags.prog = f"egrsd fetch [{'|'.join(FETCHABLE)}]"
    flags.description = (
        "Download what a command needs into HF_HOME, so that it runs with HF_HUB_OFFLINE=1. By "
        "default the flags are those of `egrsd train`, and the benchmarks for evaluating its "
        "result are fetched too."
    )
    flags.add_argument(
        "--only", choices=PARTS, action="extend", nargs="+", help="Fetch only these parts."
    )
    return flags


def main(argv: list[str]) -> int:
    command, *words = argv if argv and argv[0] in FETCHABLE else ["train", *argv]
    given = parser(command).given(words)
    parts = set(given.pop("only", PARTS))
    given.pop("dry_run", None)
    given.pop("preflight", None)
    given.pop("resume", None)
    if command == "diagnose" and given.get("completions"):
        parts.discard("benchmarks")
    jobs = _jobs(command, given)
    if not jobs[0].run.verbose:
        quiet_libraries()
    fetch(jobs, parts)
    logger.info("Done. Run the job with HF_HUB_OFFLINE=1 and the same HF_HOME.")
    return 0


def _jobs(command: str, given: dict[str, Any]) -> list[TrainSettings | EvalSettings]:
    if command == "eval":
        return [resolve_evaluation(**given)]
    if command == "diagnose":
        evaluation = resolve_diagnosis(**given).evaluation  # its base may be the teacher
        return [replace(evaluation, target=replace(evaluation.target, base=True))]
    if command == "sweep":
        from egrsd_ds.sweeps.cells import unfold

        sweep = resolve_sweep(given.pop("source", None), given.pop("grid", ()), **given)
        return [cell.settings for cell in unfold(sweep)]
    say_if_demo(given)
    of_training = given.keys() - vars(AuditSettings())
    return [resolve_training(**{name: x for name, x in given.items() if name in of_training})]
