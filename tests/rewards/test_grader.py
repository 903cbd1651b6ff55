"""The grader's verdicts, its limits, and the lives of its workers."""

import fcntl
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import egrsd_ds
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.grader import Grader, Verdict, grade

TOWER = r"\boxed{9^{9^{9^{9}}}}"
HALF = Problem("", answer=r"\frac12")


def one_worker(**settings):
    """A grader with its worker ready, and that worker."""
    others = set(psutil.Process().children())
    grader = Grader(GradingSettings(grade_workers=1, **settings))
    assert grader.submit(r"\boxed{0.5}", HALF).result().correct
    # The pool behind `grade` may be replacing a worker too; this grader's is the newest.
    return grader, max(set(psutil.Process().children()) - others, key=lambda p: p.pid)


def script(tmp_path, code):
    (tmp_path / "script.py").write_text(textwrap.dedent(code))
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(egrsd_ds.__file__).parents[1])},
        stdout=subprocess.PIPE,
        text=True,
    )


def eventually(condition):
    for _ in range(3000):
        if condition():
            return True
        time.sleep(0.01)
    return False


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture(scope="module")
def running():
    grader, worker = one_worker()
    with grader:
        yield grader, worker


def test_a_verdict_gives_the_answer_and_the_status(running):
    submit = running[0].submit
    assert submit(r"\boxed{2/4}", HALF).result() == Verdict(1.0, True, "2/4", "graded")
    assert submit(r"\boxed{3}", HALF).result() == Verdict(0.0, False, "3", "graded")
    assert submit("0.5", HALF).result() == Verdict(0.0, False, None, "unanswered")
    assert submit(r"\boxed{0.5}", HALF, reasoning_open=True).result().status == "unanswered"
    assert submit(r"\boxed{1}", Problem("no gold")).result().status == "error"


def test_a_stalled_worker_delays_no_submission_and_no_integer(running):
    grader, worker = running
    worker.suspend()
    try:
        waiting = grader.submit(r"\boxed{0.5}", HALF)
        assert grader.submit(r"\boxed{25}", Problem("", answer="025")).result(timeout=0).correct
        assert not waiting.done()
    finally:
        worker.resume()
    assert waiting.result().correct


def test_no_worker_starts_until_a_grading_needs_one():
    others = set(threading.enumerate())
    with Grader(GradingSettings(grade_workers=2)) as grader:
        assert grader.submit(r"\boxed{25}", Problem("", answer="25")).result().correct
        assert not set(threading.enumerate()) - others
        assert grader.submit(r"\boxed{0.5}", HALF).result().correct
        assert len(set(threading.enumerate()) - others) == 2


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGUSR1])
def test_a_signal_to_the_process_tree_spoils_no_grading(running, number):
    grader, worker = running
    futures = [grader.submit(rf"\boxed{{\frac{{{n}}}{{{2 * n}}}}}", HALF) for n in range(1, 30)]
    worker.send_signal(number)
    assert all(future.result().correct for future in futures)
    assert not gone(worker)


def test_grade_works_from_many_threads():
    with ThreadPoolExecutor(8) as threads:
        verdicts = threads.map(lambda n: grade(rf"\boxed{{\frac{{{n}}}{{8}}}}", "0.5"), range(16))
    assert list(verdicts) == [n == 4 for n in range(16)]


def test_a_tower_of_powers_is_killed_but_waiting_for_a_core_is_not():
    grader, worker = one_worker(grade_timeout=0.5)
    with grader:
        worker.suspend()
        starved = grader.submit(r"\boxed{0.5}", HALF)
        time.sleep(1)
        worker.resume()
        assert starved.result().correct
        tower, after = grader.submit(TOWER, HALF), grader.submit(r"\boxed{0.5}", HALF)
        assert (tower.result().status, tower.result().score) == ("timeout", 0)
        assert gone(worker)
        assert after.result().correct


def test_a_worker_killed_from_outside_costs_no_score_and_close_finishes_the_queue():
    grader, worker = one_worker()
    worker.suspend()
    futures = [grader.submit(r"\boxed{0.5}", HALF) for _ in range(3)]
    assert eventually(futures[0].running)
    worker.kill()
    grader.close()
    assert all(future.result(timeout=0).correct for future in futures)
    with pytest.raises(RuntimeError, match="closed"):
        grader.submit(r"\boxed{0.5}", HALF)


def test_workers_hold_no_lock_and_end_at_once_on_an_error(tmp_path):
    with open(tmp_path / "lock", "w") as lock:
        os.set_inheritable(lock.fileno(), True)
        fcntl.flock(lock, fcntl.LOCK_EX)
        grader, worker = one_worker(grade_timeout=600)
    with open(tmp_path / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    futures = [grader.submit(TOWER, HALF) for _ in range(2)]
    with pytest.raises(KeyboardInterrupt), grader:
        raise KeyboardInterrupt
    assert gone(worker)
    for future in futures:
        with pytest.raises(CancelledError):
            future.result(timeout=0)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a child with its parent")
def test_a_busy_worker_dies_with_a_parent_that_is_killed(tmp_path):
    code = rf"""
        from egrsd_ds.config.reward import GradingSettings
        from egrsd_ds.data.problem import Problem
        from egrsd_ds.rewards.grader import Grader
        grader = Grader(GradingSettings(grade_workers=1, grade_timeout=600))
        grader.submit(r"\boxed{{0.5}}", Problem("", answer="1/2")).result()
        tower = grader.submit(r"{TOWER}", Problem("", answer="1"))
        print(flush=True)
        tower.result()
    """
    with script(tmp_path, code) as parent:
        try:
            parent.stdout.readline()
            (worker,) = psutil.Process(parent.pid).children()
            idle = worker.cpu_times().user
            assert eventually(lambda: worker.cpu_times().user > idle + 0.2)
        finally:
            parent.kill()
    assert eventually(lambda: gone(worker))


def test_grade_works_in_an_unguarded_script_and_after_a_fork(tmp_path):
    code = r"""
        import os
        from egrsd_ds.rewards.grader import grade
        print(grade(r"\boxed{0.5}", "1/2"), flush=True)
        child = os.fork()
        if child:
            os.waitpid(child, 0)
        print(grade(r"\boxed{0.25}", "1/4"))
    """
    with script(tmp_path, code) as process:
        assert process.communicate(timeout=120)[0].split() == ["True"] * 3


@pytest.fixture(scope="module")
def lenient():
    with Grader(GradingSettings(grade_workers=1, lenient=True)) as grader:
        yield grader


@pytest.mark.parametrize(
    ("completion", "gold", "correct"),
    [
        ("<think>Six sevens are 42", "42", True),
        ("She starts with 20 and has 18", "18", True),
        ("She starts with 20 and has 18", "20", False),
        ("That leaves 1/2", "0.5", True),
        (r"So we get $9\sqrt{15}$", r"\sqrt{1215}", True),
        (r"\boxed{4.5 \times 10^{33}}", "4.5e33", True),
        ("No idea.", "1", False),
    ],
)
def test_lenient_grading_looks_anywhere(lenient, completion, gold, correct):
    verdict = lenient.submit(completion, Problem("", answer=gold)).result()
    assert verdict.correct == correct
    assert (verdict.answer is None) == (verdict.status == "unanswered") == (gold == "1")


def test_text_is_never_run_as_code(lenient, tmp_path):
    code = f"__import__('pathlib').Path('{tmp_path / 'ran'}').touch()"
    for form in (
        "{}",
        r"\text{{{}}}",
        "np.sqrt({})",
        "2**{}",
        r"\operatorname{{{}}}(1)",
        "x={}, 1",
    ):
        text = form.format(code)
        assert not lenient.submit(rf"\boxed{{{text}}}", HALF).result().correct
        assert not lenient.submit(f"The answer is {text}", HALF).result().correct
        assert not lenient.submit(r"\boxed{0.5}", Problem("", answer=text)).result().correct
    assert not (tmp_path / "ran").exists()


def test_sympy_itself_runs_no_text_where_answers_are_compared(tmp_path):
    code = """
        import os, sympy
        def ran(name):
            try:
                sympy.sympify(f"__import__('os').mkdir('{name}')")
            except ValueError:
                pass
            return os.path.exists(name)
        print(ran("before"))
        import egrsd_ds.rewards.equality
        print(ran("after"))
    """
    with script(tmp_path, code) as process:
        assert process.communicate(timeout=120)[0].split() == ["True", "False"]
