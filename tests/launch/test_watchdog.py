"""Real ranks that are slow, hung, frozen, dead or absent, with no launcher to watch over them."""

import signal
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.runs import flags, free_port, metrics, started, wait_until

# The timeout shrinks only after the start, which a busy machine can draw out.
PRELUDE = """
import os, subprocess, sys, threading, time
from egrsd_ds.launch import liveness
from egrsd_ds.terminal import show_messages
from egrsd_ds.world import join_world

show_messages()
liveness.SECONDS_BEFORE_NOTICE = 2
TIMEOUT, LONGER, RANK = 3, 6, int(os.environ["RANK"])
"""

# In step 2 rank 1 takes longer than the timeout over each part of its work. In step 3 it hangs.
SLOW_THEN_HUNG = """
from egrsd_ds.cli.main import main
from egrsd_ds.launch import watchdog
from egrsd_ds.rollout.decoding import Decoder
from egrsd_ds.training.step import Stepper

if RANK:
    watchdog._SECONDS_TO_LEAVE = 8
run, decode, learn, now = Stepper.run, Decoder._decode, Stepper._accumulate_gradient, {}
SPIN = f"import time\\nend = time.time() + {LONGER}\\nwhile time.time() < end: pass"

def counted(self, step, *rest):
    now.update(step=step, pauses=[LONGER / 8] * 8)
    if step == 2:
        join_world(TIMEOUT)
        if RANK:
            open("slow_grading", "w").close()
    return run(self, step, *rest)

def slow_decode(self, *rest):
    if RANK and now["step"] == 2 and now["pauses"]:
        time.sleep(now["pauses"].pop())
    return decode(self, *rest)

def slow_learn(self, *rest):  # the other rank waits in a group that DeepSpeed made
    if RANK and now["step"] == 2:
        exec(SPIN)
        subprocess.run([sys.executable, "-c", SPIN])
    if RANK and now["step"] == 3:
        threading.Event().wait()
    return learn(self, *rest)

Stepper.run, Decoder._decode, Stepper._accumulate_gradient = counted, slow_decode, slow_learn
sys.exit(main(["train", *sys.argv[1:]]))
"""
SLEEPY_REWARD = """
import os, time

def reward(completion, row):
    if os.environ["RANK"] == "1" and os.path.exists("slow_grading"):
        os.remove("slow_grading")
        time.sleep(8)
    return float(len(completion) % 2)
"""

MEETING = """
import torch.distributed as dist
from egrsd_ds.errors import RunError
from egrsd_ds.jobs.failures import explaining_failures

if "own-group" in sys.argv:
    dist.init_process_group("gloo")
try:
    with explaining_failures(""):
        world = join_world(int(sys.argv[1]))
        world.any(True)
        join_world(TIMEOUT)
        print("joined", flush=True)
        while True:
            world.any(True)
            time.sleep(0.05)
except RunError as error:
    sys.exit(f"RunError: {error}")
"""


@contextmanager
def job(folder, script, size):
    """Yields `start(rank, *arguments)`. Rank N writes to `folder/N`."""
    (folder / "script.py").write_text(PRELUDE + script)
    where = {"WORLD_SIZE": str(size), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    with ExitStack() as stack:

        def start(rank, *arguments):
            command = [sys.executable, "script.py", *arguments]
            return stack.enter_context(
                started(command, folder / str(rank), RANK=str(rank), **where)
            )

        yield start


def expect(log, text, process):
    wait_until(lambda: text in log.read_text() or process.poll() is not None, 120)
    assert text in log.read_text(), log.read_text()


@pytest.mark.long
def test_training_waits_for_a_slow_rank_and_names_a_hung_one(tmp_path):
    (tmp_path / "sleepy.py").write_text(SLEEPY_REWARD)
    settings = flags(output_dir="run", batch_size=2, max_steps=4, save_steps=1, grade_timeout=60)
    settings += flags(reward_function="sleepy.py:reward")
    with job(tmp_path, SLOW_THEN_HUNG, 2) as start:
        ranks = [start(rank, *settings) for rank in range(2)]
        assert [rank.wait(300) for rank in ranks] == [1, 1]
    printed = (tmp_path / "0").read_text()
    assert metrics(tmp_path / "run", "step") == [1, 2], printed
    assert ", at work in " in printed and "Traceback" not in printed
    for log in "01":
        last = (tmp_path / log).read_text().splitlines()[-1]
        assert "egrsd: Rank 0 gave up on rank 1 on " in last
        assert "idle in run (training/step.py:" in last


@pytest.mark.long
def test_each_rank_says_whom_it_awaits_and_a_frozen_first_rank_is_named(tmp_path):
    with job(tmp_path, MEETING, 3) as start:
        second = start(1, "300")
        expect(tmp_path / "1", "for rank 0 of 3, which does not answer at 127.0.0.1:", second)
        first = start(0, "300")
        expect(tmp_path / "0", "for rank 2 of 3, which has not joined at 127.0.0.1:", first)
        third = start(2, "300")
        expect(tmp_path / "0", "joined\n", first)
        first.send_signal(signal.SIGSTOP)
        assert [second.wait(120), third.wait(120)] == [1, 1]
    for rank in "12":
        assert f"RunError: Rank {rank} lost contact with rank 0 on" in (tmp_path / rank).read_text()


@pytest.mark.parametrize("group", ["ours", pytest.param("own-group", marks=pytest.mark.long)])
def test_every_survivor_names_the_rank_that_died(group, tmp_path):
    with job(tmp_path, MEETING, 3) as start:
        ranks = [start(rank, "300", group) for rank in range(3)]
        expect(tmp_path / "2", "joined\n", ranks[2])
        ranks.pop().kill()
        assert [rank.wait(120) for rank in ranks] == [1, 1]
    for rank in "01":
        assert "lost contact with rank 2 on " in (tmp_path / rank).read_text().splitlines()[-1]


@pytest.mark.long
def test_a_healthy_job_says_nothing_even_when_rank_0_exits_long_before_the_others(tmp_path):
    script = """
liveness.SECONDS_BEFORE_NOTICE = 100
join_world(300).any(True)
join_world(TIMEOUT)
time.sleep(LONGER * RANK)
"""
    with job(tmp_path, script, 2) as start:
        ranks = [start(rank) for rank in range(2)]
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    assert [(tmp_path / rank).read_text() for rank in "01"] == ["", ""]


def test_a_rank_that_never_comes_ends_the_wait(tmp_path):
    with job(tmp_path, MEETING, 8) as start:
        assert start(0, "3").wait(120) == 1
    assert "gave up after 4 s on ranks 1, 2, 3, 4, 5, 6, 7 of 8" in (tmp_path / "0").read_text()


def test_one_rank_of_a_fake_group_needs_no_others(tmp_path):
    script = """
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

dist.init_process_group("fake", rank=23, world_size=24, store=FakeStore())
world = join_world(TIMEOUT)
assert (world.rank, world.size) == (23, 24) and world.any(True)
"""
    with job(tmp_path, script, 24) as start:
        assert start(23).wait(120) == 0, (tmp_path / "23").read_text()
