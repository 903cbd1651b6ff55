import sys
from pathlib import Path

import pytest

from egrsd_ds.evaluation.run import evaluate
from egrsd_ds.evaluation.samples_file import read_samples
from egrsd_ds.evaluation.summary_file import read_result
from tests.support.runs import ROOT, flags, kill, launch_command, lines, started, wait_until

SETTINGS = {"limit": 25, "samples": 4}
# Rank 1 has a disk of its own, and each of its samples is late, so that rank 0 has to wait for
# longer in all than the timeout of 3 seconds.
UNEVEN_RANKS = """
import os, sys, time
from egrsd_ds.cli.main import main
from egrsd_ds.evaluation import sampling

SampleQueue = sampling.SampleQueue
sampling.SampleQueue = lambda world, keep, stop, timeout: SampleQueue(world, keep, stop, 3)
if os.environ["RANK"] == "1":
    os.chdir("other_disk")
    post, delays = SampleQueue.post, [0.5] * 10

    def late(*args):
        time.sleep(delays.pop() if delays else 0)
        post(*args)

    SampleQueue.post = late
sys.exit(main(["eval", *sys.argv[1:]]))
"""


@pytest.mark.long
def test_after_a_sigkill_two_uneven_ranks_finish_what_one_began(tmp_path):
    file, log = Path("out/samples.jsonl"), tmp_path / "log"
    words = flags(**SETTINGS, output_dir="out")
    one_by_one = [sys.executable, ROOT / "eval/evaluate.py", *words, "--rollout-batch-size=1"]
    with started(one_by_one, log) as job:
        wait_until(lambda: len(lines(file)) >= 3 or job.poll() is not None)
        kill(job)
    early = lines(file)
    assert 3 <= len(early) < 80, log.read_text()

    Path("other_disk").mkdir()
    Path("uneven.py").write_text(UNEVEN_RANKS)
    with started([*launch_command(2, "uneven.py"), *words], log) as job:
        assert job.wait(600) == 0, log.read_text()

    unbroken = evaluate(**SETTINGS).last
    assert lines(file)[: len(early)] == early
    assert sorted(read_samples("out"), key=lambda sample: sample.key) == sorted(
        read_samples(unbroken.folder), key=lambda sample: sample.key
    )
    assert read_result("out").scores == unbroken.scores
    assert not any(Path("other_disk").iterdir())
