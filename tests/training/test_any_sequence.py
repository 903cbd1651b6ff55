"""Seeded sequences of what happens to a run. The oracle is a run that nothing happened to."""

import random
import shutil
import sys
from pathlib import Path

import pytest
from mlflow import MlflowClient

from egrsd_ds import UserError, evaluate, train
from tests.support.models import random_adapter
from tests.support.runs import (
    adapter_weights,
    assert_same_run,
    lines,
    metrics,
    relative_distance,
    snapshot,
)
from tests.support.workspace import EDITS, FILES, TRAINING, edit, fill, flip_a_bit

STEPS = 6
RUN = TRAINING | {"max_steps": STEPS, "save_steps": 2, "steps_per_generation": 3}
RUN |= {"teacher": "ema", "ema_alpha": 0.5, "advantage_warmup": 1, "resume": True}
# A job that ends inside a generation samples a smaller batch, which rounds otherwise.
RUN |= {"adam_epsilon": 1e-5}


def samples(folder):
    return {
        row["problem_index"]: (row["completion"], row["score"])
        for row in lines(Path(folder) / "samples.jsonl")
    }


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    root = tmp_path_factory.mktemp("unbroken")
    fill(root)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{root.parent / 'mlflow.db'}")
        random_adapter(Path("start"), scale=0.01)
        train(**RUN | FILES | {"save_steps": 1}, adapter="start", output_dir="run")
        evaluate(run="run", output_dir="eval")
    return root


class Killed(BaseException):
    pass


class User:
    """Does things to a run, and knows which refusals they could justify."""

    def __init__(self, rng, unbroken):
        self.rng, self.unbroken, self.run, self.moves = rng, unbroken, Path("run"), 0
        shutil.copytree(unbroken / "start", "start")
        self.paths = FILES | {"adapter": "start"}
        self.originals, self.edited, self.damaged = {}, set(), set()
        self.run_id = None

    def checkpoints(self):
        return sorted(int(path.name.split("-")[1]) for path in self.run.glob("checkpoint-*"))

    def attempt(self, command, causes, watched):
        """True if it ran. A refusal must have one of `causes`, and change nothing."""
        before = snapshot(watched)
        try:
            command()
        except UserError as refusal:
            assert any(cause in str(refusal) for cause in causes), refusal
            assert snapshot(watched) == before
            return False
        return True

    def train(self, steps=None, **given):
        def command():
            settings = RUN | self.paths | {"max_steps": steps} | given
            self.run_id = train(**settings, output_dir=self.run).mlflow_run_id

        steps = steps or self.rng.randint(max([1, *self.checkpoints()]), STEPS)
        lost = bool(self.damaged) and self.damaged >= set(self.checkpoints())
        ran = self.attempt(command, self.edited | ({"damaged"} if lost else set()), self.run)
        assert ran == (not self.edited and not lost)
        if ran:
            self.forget_what_was_set_aside()
            expected = adapter_weights(self.unbroken / f"run/checkpoint-{steps}")
            found = adapter_weights(self.run / "adapter")
            assert relative_distance(found, expected) < 1e-4
        return ran

    def kill(self):
        """The disk is put back as it was at some step, which is all that SIGKILL leaves of a job.

        MLflow keeps what it was sent since. `test_kills.py` sends the real signal.
        """
        at = self.rng.randint(max([0, *self.checkpoints()]) + 1, STEPS + 1)

        def die(step, _):
            if step == at:
                shutil.copytree(self.run, "image", ignore=shutil.ignore_patterns(".*.partial"))
                raise Killed

        try:
            self.train(STEPS, callbacks=die)
        except Killed:
            shutil.rmtree(self.run)
            Path("image").rename(self.run)
            self.forget_what_was_set_aside()

    def forget_what_was_set_aside(self):
        self.damaged = {s for s in self.damaged if not self.was_set_aside(s)}

    def was_set_aside(self, step):
        return (self.run / f"damaged-checkpoint-{step}").exists()

    def edit(self):
        if self.checkpoints() and not self.edited:
            name = self.rng.choice(sorted(EDITS))
            self.originals[EDITS[name][0]] = Path(EDITS[name][0]).read_text()
            self.edited.add(edit(name))

    def undo(self):
        for file, text in self.originals.items():
            Path(file).write_text(text)
        self.originals, self.edited = {}, set()

    def move(self):
        self.moves += 1
        name = self.rng.choice(["run", "adapter", *FILES])
        if name == "run" and self.run.exists():
            self.run = self.run.rename(f"run-{self.moves}")
        elif name == "adapter":
            self.paths[name] = str(Path(self.paths[name]).rename(f"start-{self.moves}"))
        elif name in FILES:
            self.paths[name] = self.rng.choice(["./", f"{Path.cwd()}/"]) + FILES[name]

    def damage(self):
        whole = [s for s in self.checkpoints() if not (s in self.damaged or self.was_set_aside(s))]
        if whole:
            folder = self.run / f"checkpoint-{whole[-1]}"
            self.damaged.add(whole[-1])
            self.rng.choice(
                [
                    lambda: flip_a_bit(folder / "adapter_model.safetensors"),
                    lambda: (folder / "state.json").write_text("{"),
                    lambda: (folder / "adapter_config.json").unlink(),
                ]
            )()

    def evaluate(self):
        if not self.checkpoints():
            return
        step = self.rng.choice(self.checkpoints())
        folder = Path(f"eval-{step}")
        matters = self.edited - {"--token-weights"}
        if matters and not (folder / "summary.json").exists():
            return  # that would be a new evaluation, of other files
        causes = matters | ({f"checkpoint-{step}"} if step in self.damaged else set())
        adapter = self.run / f"checkpoint-{step}"
        ran = self.attempt(lambda: evaluate(adapter=adapter, output_dir=folder), causes, folder)
        assert ran == (not causes)
        if ran:
            assert samples(folder) == samples(self.unbroken / f"eval/checkpoint-{step}")


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(n, marks=pytest.mark.long) for n in range(2, 40))]
)
def test_a_run_ends_as_the_unbroken_one_or_is_refused_untouched(seed, unbroken, workspace):
    rng = random.Random(seed)
    user = User(rng, unbroken)
    actions = [user.train, user.kill, user.edit, user.undo, user.move, user.damage, user.evaluate]
    rng.choice([user.train, user.kill])()
    for action in rng.sample(2 * actions, 12):
        print(action.__name__, file=sys.stderr)
        action()
    user.undo()
    if user.train(STEPS):
        assert_same_run(user.run, unbroken / "run")
        for name in MlflowClient().get_run(user.run_id).data.metrics:
            points = MlflowClient().get_metric_history(user.run_id, name)
            logged = [row["step"] for row in metrics(user.run) if row.get(name) is not None]
            assert sorted(point.step for point in points) == logged, name
