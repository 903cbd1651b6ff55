"""`egrsd doctor`."""

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.deepspeed_json import load_deepspeed_json
from egrsd_ds.config.doctor import DoctorSettings
from egrsd_ds.config.fields import settings_of
from egrsd_ds.config.model import ModelSettings
from egrsd_ds.errors import RunError
from egrsd_ds.terminal import quiet_libraries

_MODEL_FLAGS = ("dtype", "attention")


def parser() -> Parser:
    flags = Parser(
        "egrsd doctor",
        "Test this machine on the built-in model before a long run. Start it with the launcher "
        "that you will train with. The exit status is 1 if a check fails.",
    )
    flags.add_settings(DoctorSettings)
    others = [s.name for s in settings_of(ModelSettings) if s.name not in _MODEL_FLAGS]
    flags.add_settings(ModelSettings, skip=others)
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)
    model = ModelSettings(**{name: given.pop(name) for name in _MODEL_FLAGS if name in given})
    settings = DoctorSettings(**given)
    load_deepspeed_json(settings.deepspeed)
    if not settings.verbose:
        quiet_libraries()

    from egrsd_ds.doctor.run import describe, examine
    from egrsd_ds.world import join_world

    try:
        world = join_world(settings.rank_timeout)
    except RuntimeError as error:
        raise RunError(
            "The ranks could not meet. Check that all of them started, and that each reaches "
            f"MASTER_ADDR and MASTER_PORT.\nCause: {error}"
        ) from error

    def show(text: object) -> None:
        if world.is_rank_zero:
            print(text, flush=True)

    show("\n".join([*describe(world), ""]))
    failed = []
    for finding in examine(settings, model, world):
        show(finding)
        if finding.status == "FAILED":
            failed.append(finding.check)
    show(f"\nFailed: {', '.join(failed)}." if failed else "\nNo check failed.")
    world.any(True)  # a launcher ends rank 0, perhaps before it has printed, once another exits
    return 1 if failed else 0
