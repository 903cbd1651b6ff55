"""`egrsd servers`: print the `vllm serve` commands for a run."""

from dataclasses import replace

from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.train import add_training_flags, say_if_demo
from egrsd_ds.errors import UserError, nearest
from egrsd_ds.terminal import quiet_libraries


def parser() -> Parser:
    flags = Parser(
        "egrsd servers",
        "Print the command that starts a vLLM server for a run. It takes the flags of `egrsd "
        "train`. You can start vLLM with more at the end, such as --port.",
    )
    flags.add_argument(
        "--for",
        metavar="NAME",
        help="`rollout`, `teacher` for --teacher-model, or a name in --teachers. [rollout]",
    )
    add_training_flags(flags)
    return flags


def main(argv: list[str]) -> int:
    given = parser().given(argv)

    from egrsd_ds.config.resolve import resolve_training
    from egrsd_ds.models.adapter_files import largest_rank, read_adapter_config
    from egrsd_ds.models.source import open_source
    from egrsd_ds.models.teacher_model import open_teacher
    from egrsd_ds.training.server_commands import rollout_server_command, teacher_server_command

    role = given.pop("for", "rollout")
    settings = resolve_training(**given)
    say_if_demo(given)
    teachers = {x.name or "teacher": x for x in settings.other_teachers if not x.is_adapter}
    if role != "rollout" and role not in teachers:
        raise UserError(
            f"--for {role} names no model among this run's teachers.{nearest(role, teachers)} "
            "Give --teacher-model, or --teachers."
        )
    quiet_libraries()
    source = open_source(settings.model, settings.prompts.chat_template)
    if role in teachers:
        print(
            teacher_server_command(settings, open_teacher(settings.model, teachers[role], source))
        )
        return 0
    if adapter := settings.model.adapter:
        lora = replace(settings.lora, lora_rank=largest_rank(read_adapter_config(adapter)))
        settings = replace(settings, lora=lora)
    print(rollout_server_command(settings, source))
    return 0
