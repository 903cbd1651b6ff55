"""The servers that a run asks for: their commands, and whether they are there."""

from egrsd_ds.config.settings import TrainSettings
from egrsd_ds.models.source import ModelSource
from egrsd_ds.models.teacher_model import OtherTeacher
from egrsd_ds.servers.commands import Command, rollout_command, teacher_command


def rollout_server_command(settings: TrainSettings, source: ModelSource) -> Command:
    """For a server that samples for this run."""
    full = settings.lora.tuning == "full"
    return rollout_command(
        *(source.location, settings.model, source.max_length(settings.sampler_window)),
        lora_rank=0 if full else settings.lora.lora_rank,
        adapters=settings.sampling.max_lag + 2,  # with one for the untrained model or an evaluation
        reloads=full,
        masks=bool(settings.method.sampling_mask),
    )


def teacher_server_command(settings: TrainSettings, other: OtherTeacher) -> Command:
    """For a server that runs this teacher."""
    assert other.source is not None
    window = other.source.max_length(settings.batch.max_length)
    return teacher_command(other.source.location, other.settings, window)


def require_servers(settings: TrainSettings, source: ModelSource) -> None:
    """Refuse a run whose --rollout-server is not there, before a model loads."""
    from egrsd_ds.servers.pool import require_answer

    advice = rollout_server_command(settings, source).advice()
    require_answer(settings.rollout.rollout_server, "--rollout-server", advice)
