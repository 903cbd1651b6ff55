"""The paper's 8B run at its real shapes, as the first and the last rank of a large job."""

import functools
import itertools
import json
import os
import shutil
import sys
from dataclasses import dataclass

import pytest
from safetensors import safe_open

from egrsd_ds import resolve_training
from egrsd_ds.config.planning import PlanSettings
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.planning.memory import estimate
from egrsd_ds.planning.parts import GAPS, GLOO, PROCESS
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


@dataclass(frozen=True)
class Case:
    size: int
    file: str
    method: str
    layers: int = 2
    vocabulary: int | None = 151_936 // 8  # None for all of it
    saves: bool = False
    ranks: tuple[int, ...] = (0,)


# A rank of the whole model needs 40 to 60 GB, so each case gives up layers or vocabulary.
FULL = {
    "8-zero2": Case(8, "zero2", "cl-egrsd", saves=True),
    "8-zero3": Case(8, "zero3", "opsd", saves=True),
    "64-zero2": Case(64, "zero2", "opsd", saves=True, ranks=(0, 63)),
    "64-zero3": Case(64, "zero3", "cl-egrsd", saves=True, ranks=(0, 63)),
    "64-zero2-wide": Case(64, "zero2", "cl-egrsd", layers=1, vocabulary=None),
    "64-zero3-wide": Case(64, "zero3", "cl-egrsd", layers=1, vocabulary=None),
    "64-zero3-deep": Case(64, "zero3", "opsd", layers=36),
}


class Stage:
    """A hollow model, one problem, and the settings of a short run on them."""

    def __init__(self, folder, public_data, tokenizer, layers, vocabulary=None):
        self.folder, config = folder, public_data / "qwen3_8b_config.json"
        model = hollow_model(folder / "model", config, tokenizer, layers, vocabulary)
        (folder / "data.jsonl").write_text('{"problem": "1 + 1", "solution": "\\\\boxed{2}"}')
        self.settings = {
            "recipe": "qwen3-8b-cl-egrsd",
            "model": str(model),
            "dataset": str(folder / "data.jsonl"),
            "dtype": "bfloat16",
            "max_completion_length": 1,
        }

    def job(self, rank, size, name, own):
        files = {"sent": str(self.folder / "sent"), "report": str(self.folder / f"{name}.json")}
        return files | {"rank": rank, "size": size, "settings": self.settings | own}

    def _play(self, jobs):
        (self.folder / "jobs.json").write_text(json.dumps(jobs))
        command = [sys.executable, "-m", "tests.support.rehearsal", self.folder / "jobs.json"]
        variables = {
            "MLFLOW_TRACKING_URI": f"sqlite:///{self.folder / 'mlflow.db'}",
            "THP_MEM_ALLOC_ENABLE": "1",  # huge pages halve the time of gathering a large matrix
        }
        with started(command, self.folder / "log", ROOT, **variables) as job:
            job.wait(7200)

    def read(self, name):
        path = self.folder / f"{name}.json"
        assert path.exists(), (self.folder / "log").read_text()[-6000:]
        return json.loads(path.read_text())

    def plan(self, report, size, **own):
        """The estimate, its bytes in tensors by the rehearsal's phases, and the model's sizes."""
        settings = resolve_training(**self.settings | own)
        tracer = _tracer(settings.model, settings.lora)
        plan = PlanSettings(
            device="cpu",
            devices=size,
            device_memory_gb=80,
            prompt_tokens=report["prompt"],
            reference_tokens=report["teacher_prompt"] - report["prompt"],
        )
        found = estimate(settings, plan, tracer)
        tensors = {
            name: sum(n for part, n in parts.items() if part not in (GAPS, GLOO, PROCESS))
            for name, parts in found.phases.items()
        }
        return found, tensors | {phase: tensors[x] for phase, x in PHASES.items()}, tracer.sizes


@functools.cache
def _tracer(model, lora):
    return Tracer(read_config(model), model, lora)


class Rehearsal(Stage):
    """Each job resumes a single rank's first step, takes the second, and saves."""

    def __init__(self, folder, public_data, part):
        super().__init__(folder, public_data, public_data / "qwen3_tokenizer", LAYERS[part])
        self._play([self._job(0, 1, "zero2", max_steps=1)])
        for size, file in JOBS[part]:
            shutil.copytree(folder / "1-zero2", folder / f"{size}-{file}", copy_function=_link)
        self._play([self._job(rank, n, file) for n, file in JOBS[part] for rank in (0, n - 1)])

    def _job(self, rank, size, file, max_steps=2):
        run = self.folder / f"{size}-{file}"
        own = {"deepspeed": file, "batch_size": size, "max_steps": max_steps, "resume": True}
        return self.job(rank, size, f"{size}-{file}-{rank}", own | {"output_dir": str(run)})

    def report(self, rank, size, file):
        return self.read(f"{size}-{file}-{rank}")


class FullRehearsal(Stage):
    """One job with full weights and an EMA teacher, and two micro-batches on each rank.

    If it `saves`, each of its ranks takes a step and saves, and then resumes and takes another.
    """

    def __init__(self, folder, public_data, case):
        tokenizer = MODEL_FOLDER if case.vocabulary else public_data / "qwen3_tokenizer"
        super().__init__(folder, public_data, tokenizer, case.layers, case.vocabulary)
        self.case, self.run = case, folder / "run"
        self.settings |= {"recipe": f"qwen3-8b-{case.method}", "tuning": "full", "teacher": "ema"}
        self.settings |= {"deepspeed": case.file, "batch_size": 2 * case.size}
        self.settings |= {"micro_batch_size": 1}
        steps = range(1, 2 + case.saves)
        self._play([self._job(rank, step) for step in steps for rank in case.ranks])

    def _job(self, rank, step):
        own = {"max_steps": step, "resume": True, "output_dir": str(self.run)}
        return self.job(rank, self.case.size, f"{rank}-{step}", own) | {
            "shards": str(self.folder / f"shards-{rank}"),
            "saves": self.case.saves and step == 1,
        }

    def last_reports(self):
        return [self.read(f"{rank}-{1 + self.case.saves}") for rank in self.case.ranks]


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


@pytest.fixture(scope="module")
def full(request, tmp_path_factory, public_data):
    folder = tmp_path_factory.mktemp(request.param)
    yield FullRehearsal(folder, public_data, FULL[request.param])
    for path in [*folder.rglob("*.safetensors"), *folder.rglob("*.distcp")]:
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
    for rank in (0, size - 1):
        report = rehearsal.report(rank, size, file)
        _, tensors, sizes = rehearsal.plan(report, size, deepspeed=file, batch_size=size)
        # The plan has the guard's two copies of the adapter. In a job's first step rank 0 has made
        # one, and the other ranks never keep any.
        absent = (2 if rank else 1) * 2 * sizes.adapter
        planned = {phase: tensors[phase] - absent for phase in PHASES}
        measured = {phase: report["peaks"][phase] for phase in PHASES}
        print(rank, {phase: (planned[phase] // 2**20, measured[phase] >> 20) for phase in PHASES})
        assert all(measured[phase] <= 1.05 * planned[phase] for phase in PHASES)
        # Under ZeRO-3 the plan allows for all that DeepSpeed may keep gathered, not what it does.
        slack = 1.4 if "zero3" in file else 1.05
        assert max(planned.values()) <= slack * max(measured.values())
        assert planned["update"] <= slack * measured["update"] + 2**27


@pytest.mark.parametrize("full", FULL, indirect=True)
class TestFullWeights:
    def test_a_rank_steps_and_reads_back_the_shards_that_it_wrote(self, full):
        case = full.case
        for rank, report in zip(case.ranks, full.last_reports(), strict=True):
            assert (report["step"], report["passes"]) == (1 + case.saves, 2)
            if not case.saves:
                continue
            first = full.read(f"{rank}-1")
            assert report["read"] == first["written"]
            kinds = {name.partition("/")[0] for name in report["read"]}
            assert kinds == {"student", "teacher", "exp_avg", "exp_avg_sq"}
            disk = full.plan(report, case.size)[0].disk
            model = (full.run / "checkpoint-1" / "model.safetensors").stat().st_size
            assert model == pytest.approx(disk.model, rel=1e-3)
            shards = (disk.checkpoint - disk.model) / case.size
            assert first["shard_bytes"] == pytest.approx(shards, rel=0.01)

    def test_a_rank_holds_only_its_share(self, full):
        case = full.case
        for report in full.last_reports():
            weights = full.plan(report, case.size)[-1].weights
            # The fp32 student, two moments, the average, the parked base, and the gradient.
            share = (4 * 4 + 2 + 4) * weights / case.size
            sets = 2 * 2 * weights / (case.size if case.file == "zero3" else 1)  # with the teacher
            # All gradients, or one more set of weights, would be 2 bytes for each parameter.
            assert report["peaks"]["between"] < sets + share + weights / 2
            if case.layers == 36:  # with fewer, one layer is much of the model
                assert max(report["peaks"].values()) < weights

    def test_the_plan_holds_each_phase(self, full):
        case = full.case
        for rank, report in zip(case.ranks, full.last_reports(), strict=True):
            _, planned, sizes = full.plan(report, case.size)
            measured = full.read(f"{rank}-1")["peaks"] | report["peaks"]
            measured["start"] = max(measured["load"], measured["start"])
            if not case.saves:  # in step 1, Adam's moments come only with the update
                for phase in ("sample", "teacher", "backward"):
                    measured[phase] += 2 * 4 * sizes.weights / case.size
            # The step's timer names the teacher before each micro-batch, even if none runs there.
            planned["teacher"] = max(planned["teacher"], measured["between"])
            phases = [phase for phase in ("start", *PHASES, "save") if phase in measured]
            print(rank, {x: (int(planned[x]) >> 20, int(measured[x]) >> 20) for x in phases})
            assert all(measured[phase] <= 1.05 * planned[phase] for phase in phases)
            if rank == 0:  # which alone writes the model
                most = max(planned[phase] for phase in phases)
                assert most == pytest.approx(max(measured[phase] for phase in phases), rel=0.1)
