"""`egrsd audit`."""

import logging

from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.train import add_training_flags, say_if_demo
from egrsd_ds.config.audit_settings import AuditSettings
from egrsd_ds.terminal import is_rank_zero

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd audit",
        "Say whether the teacher will help, before anything is trained. It takes the flags of "
        "`egrsd train`, tries each reference that the data allows, and writes audit.json and "
        "report.html.",
    )
    flags.add_settings(AuditSettings)
    add_training_flags(flags)
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)

    from egrsd_ds.auditing.run import audit
    from egrsd_ds.auditing.summary import as_text

    say_if_demo(given)
    done = audit(**given)
    if is_rank_zero():
        print(f"\n{as_text(done.numbers)}", flush=True)
    logger.info("\nOpen %s in a browser.\n  See it in MLflow:  %s", done.report, done.mlflow_hint)
    return 0
