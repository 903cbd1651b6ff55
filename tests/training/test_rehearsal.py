"""The paper's 8B run at its real shapes, as the first and the last rank of a large job."""

import functools
import itertools
import json
import os
import shutil
import sys

import pytest
from safetensors import safe_open

from egrsd_ds import resolve_training
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.planning.memory import estimate
from egrsd_ds.planning.parts import GAPS, PROCESS
from egrsd_ds.planning.tracing import Tracer, read_config
from tests.support.rehearsal import hollow_model
from tests.support.runs import ROOT, started

pytestmark = [pytest.mark.xdist_group("rehearsal"), pytest.mark.long]

SIZES, SHIPPED = (8, 24, 64), ("zero2", "zero2_offload", "zero3", "zero3_offload")
JOBS = {
    "shallow": list(itertools.product(SIZES, SHIPPED)),
    "deep": [(8, "zero2"), (24, "zero3"), (64, "zero3_offload")],
}
LAYERS = {"shallow": 2, "deep": 36}  # the model has 36
every_job = pytest.mark.parametrize(
    ("part", "size", "file"), [(part, *job) for part, jobs in JOBS.items() for job in jobs]
)
PHASES = {"sample": "hybrid", "teacher": "teacher", "backward": "student", "update": "update"}


class Rehearsal:
    """Each job resumes a single rank's first step, takes the second, and saves."""

    def __init__(self, folder, public_data, part):
        self.folder = folder
        files = public_data / "qwen3_8b_config.json", public_data / "qwen3_tokenizer"
        model = hollow_model(folder / "model", *files, LAYERS[part])
        (folder / "data.jsonl").write_text('{"problem": "1 + 1", "solution": "\\\\boxed{2}"}')
        self.settings = {
            "recipe": "qwen3-8b-cl-egrsd",
            "model": str(model),
            "dataset": str(folder / "data.jsonl"),
            "dtype": "bfloat16",
            "max_completion_length": 1,
        }
        self._play([self._job(0, 1, "zero2", max_steps=1)])
        for size, file in JOBS[part]:
            shutil.copytree(folder / "1-zero2", folder / f"{size}-{file}", copy_function=_link)
        self._play([self._job(rank, n, file) for n, file in JOBS[part] for rank in (0, n - 1)])

    def _job(self, rank, size, file, max_steps=2):
        run = self.folder / f"{size}-{file}"
        own = {"deepspeed": file, "batch_size": size, "max_steps": max_steps, "resume": True}
        return {
            "rank": rank,
            "size": size,
            "sent": str(self.folder / "sent"),
            "report": f"{run}-{rank}.json",
            "settings": self.settings | own | {"output_dir": str(run)},
        }

    def _play(self, jobs):
        (self.folder / "jobs.json").write_text(json.dumps(jobs))
        command = [sys.executable, "-m", "tests.support.rehearsal", self.folder / "jobs.json"]
        variables = {
            "MLFLOW_TRACKING_URI": f"sqlite:///{self.folder / 'mlflow.db'}",
            "THP_MEM_ALLOC_ENABLE": "1",  # huge pages halve the time of gathering a large matrix
        }
        with started(command, self.folder / "log", ROOT, **variables) as job:
            job.wait(7200)

    def report(self, rank, size, file):
        path = self.folder / f"{size}-{file}-{rank}.json"
        assert path.exists(), (self.folder / "log").read_text()[-6000:]
        return json.loads(path.read_text())


def _link(source, target):
    """The checkpoints are large and are never written again, so the copies share them."""
    if source.endswith(".safetensors"):
        return os.link(source, target)
    return shutil.copy(source, target)


@pytest.fixture(scope="module")
def rehearse(tmp_path_factory, public_data):
    root = tmp_path_factory.mktemp("rehearsal")
    yield functools.cache(lambda part: Rehearsal(root / part, public_data, part))
    for path in [*root.rglob("*.safetensors"), *root.rglob("sent")]:
        path.unlink()


def shapes(path):
    with safe_open(path, "pt") as file:
        return {name: file.get_slice(name).get_shape() for name in file.keys()}  # noqa: SIM118


@every_job
def test_the_first_and_last_rank_resume_step_and_save(rehearse, part, size, file):
    rehearsal = rehearse(part)
    first, last = (rehearsal.report(rank, size, file) for rank in (0, size - 1))
    assert first["step"] == last["step"] == 2
    assert first["shard_error"] == last["shard_error"] == first["padding"] == 0
    assert (last["padding"] > 0) == (size == 24 and "zero3" in file)
    run = rehearsal.folder / f"{size}-{file}"
    for name in ("adapter_model.safetensors", "optimizer.safetensors"):
        assert shapes(run / "checkpoint-2" / name) == shapes(run / "checkpoint-1" / name)
    adapter = shapes(run / "adapter" / "adapter_model.safetensors")
    assert len(adapter) == 14 * LAYERS[part]
    assert adapter["base_model.model.model.layers.1.mlp.up_proj.lora_B.weight"] == [12288, 64]


@every_job
def test_the_plan_holds_each_ranks_memory(rehearse, part, size, file):
    rehearsal = rehearse(part)
    settings = resolve_training(**rehearsal.settings, deepspeed=file, batch_size=size)
    tracer = Tracer(read_config(settings.model), settings.model, settings.lora)
    for rank in (0, size - 1):
        report = rehearsal.report(rank, size, file)
        plan = PlanSettings(
            device="cpu",
            devices=size,
            device_memory_gb=80,
            prompt_tokens=report["prompt"],
            reference_tokens=report["teacher_prompt"] - report["prompt"],
        )
        phases = estimate(settings, plan, tracer).phases
        planned = {
            phase: sum(n for part, n in phases[name].items() if part not in (GAPS, PROCESS))
            for phase, name in PHASES.items()
        }
        measured = report["peaks"]
        print(rank, {phase: (planned[phase] // 2**20, measured[phase] >> 20) for phase in PHASES})
        assert all(measured[phase] <= 1.05 * planned[phase] for phase in PHASES)
        # Under ZeRO-3 the plan allows for all that DeepSpeed may keep gathered, not what it does.
        slack = 1.4 if "zero3" in file else 1.05
        assert max(planned.values()) <= slack * max(measured.values())
        assert planned["update"] <= slack * measured["update"] + 2**27
