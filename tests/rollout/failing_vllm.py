"""A vLLM that fails as it starts. As a script, it fails on one of two ranks at each stage."""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from egrsd_ds import train
from egrsd_ds.rollout.vllm_process import contained
from egrsd_ds.terminal import show_messages
from egrsd_ds.world import join_world
from tests.support.policies import alone

RUN = {"tuning": "full", "max_steps": 1, "batch_size": 2, "max_completion_length": 2}
STAGES = (
    "init_device",
    "determine_available_memory",
    "compile_or_warm_up_model",
    "sleep",
    "wake_up",
    "execute_model",
)


def failing(stage="compile_or_warm_up_model"):
    """vLLM's worker fails at this stage, as FlashInfer does on a node with only a driver."""

    def fail(*_, **__):
        raise RuntimeError("Could not find nvcc and default cuda_home doesn't exist")

    with contained(join_world()):
        from vllm.v1.worker.cpu_worker import CPUWorker
        from vllm.v1.worker.gpu_worker import Worker
    return patch.object(Worker if join_world().device.type == "cuda" else CPUWorker, stage, fail)


def main(root):
    show_messages()
    world = join_world()
    with patch("egrsd_ds.training.trainer.choose_rollout", return_value="vllm"):  # as on a GPU
        for at, stage in enumerate((*STAGES, None)):
            with failing(stage) if stage and world.rank == at % 2 else nullcontext():
                train(output_dir=root / str(stage), **RUN)
    with failing("execute_model") if world.rank else nullcontext():
        alone(max_length=99, tensor_parallel=2)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
