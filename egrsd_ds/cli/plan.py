"""`egrsd plan`: estimate a run's memory and time before paying for it."""

import logging

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.fields import settings_of
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.config.resolve import resolve_training, takes_demo
from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.terminal import quiet_libraries

logger = logging.getLogger(__name__)


def parser() -> Parser:
    flags = Parser(
        "egrsd plan",
        "Estimate a training run's memory and time, and suggest the fastest settings that fit. It "
        "takes the flags of `egrsd train`, and reads only the model's configuration: --model may "
        "also be a config.json.",
    )
    flags.add_argument("--recipe", metavar="NAME|FILE", help="A named recipe or a YAML file.")
    flags.add_settings(PlanSettings, aliases={"device_memory_gb": "--device-memory"})
    for section in TrainSettings.sections().values():
        flags.add_settings(section, aliases={"deepspeed": "--deepspeed-config"})
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)
    recipe = given.pop("recipe", None)
    own = [declared.name for declared in settings_of(PlanSettings) if declared.name in given]
    plan = PlanSettings(**{name: given.pop(name) for name in own})
    settings = resolve_training(recipe, **given)
    if takes_demo(recipe, given):
        logger.info("Recipe: demo (the built-in model, since no other was given with --model).")
    if not settings.run.verbose:
        quiet_libraries()

    from egrsd_ds.planning.machine import for_this_machine
    from egrsd_ds.planning.memory import estimate
    from egrsd_ds.planning.report import advise, describe
    from egrsd_ds.planning.speed import step_seconds
    from egrsd_ds.planning.suggestions import other_ways, suggest
    from egrsd_ds.planning.tracing import trace_models

    plan = for_this_machine(plan)
    tracer = trace_models(settings)
    found = estimate(settings, plan, tracer)
    seconds = step_seconds(settings, plan, tracer, found)
    print(describe(settings, plan, tracer, found, seconds), flush=True)
    best = suggest(settings, plan, tracer)
    stuck = not found.fits and (best is None or best.costly)
    others = other_ways(settings, plan, tracer, best) if stuck else []
    if advice := advise(best, others, found, sum(seconds.values())):
        print(advice)
    return 0
