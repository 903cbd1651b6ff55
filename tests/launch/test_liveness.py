"""The watchdog's judgement over hours of made-up heartbeats, as CUDA ranks would send them too."""

from egrsd_ds.launch.heartbeat import Beat
from egrsd_ds.launch.liveness import Liveness

TIMEOUT = 100


def watch(seconds, *ranks, viewer=0, answers=lambda now: True):
    """Each rank is a function from the time to its beat. Gives the notices, and the verdict."""
    liveness, notices = Liveness(viewer, len(ranks), "node:1", TIMEOUT, lag=4), []
    for now in range(1, seconds):
        beats = {number: rank(now) for number, rank in enumerate(ranks)}
        liveness.observe(1, beats[viewer], beats if answers(now) else None)
        if verdict := liveness.verdict():
            return notices, (now, verdict)
        notices += filter(None, [liveness.notice()])
    return notices, None


def rank(entered, progress=0, activity=0, place="step", waiting=False):
    """`progress` and `activity` are counts a second."""
    return lambda now: Beat(
        now, progress * now, (progress or activity) * now, {"0": entered}, waiting, place, "n"
    )


def test_a_rank_that_makes_progress_is_waited_for_without_end_and_named_a_few_times():
    notices, verdict = watch(50 * TIMEOUT, rank(8), rank(7, progress=1, place="decode"), rank(8))
    assert verdict is None
    assert notices[0] == "Rank 0 has waited 10 s for rank 1 on n, at work in decode."
    assert len(notices) == 5
    assert watch(50 * TIMEOUT, rank(8), rank(7, progress=1), rank(8), viewer=2) == ([], None)


def test_the_same_long_wait_at_every_step_is_told_once():
    def early(now):
        return rank(now // 30 + 1)(now)

    def late(now):
        return rank(now // 30, progress=1)(now)

    def stepping(now):
        return Beat(**{**vars(early(now)), "progress": now // 30})

    notices, verdict = watch(3000, stepping, late)
    assert (len(notices), verdict) == (1, None)


def test_an_idle_rank_is_named_after_the_timeout_and_an_endless_loop_after_ten():
    _, (when, verdict) = watch(5000, rank(8), rank(8), rank(7, place="lock"))
    assert when == TIMEOUT + 2 and "gave up on rank 2 on n, idle in lock" in verdict
    _, (when, verdict) = watch(5000, rank(8), rank(7, activity=1, place="loop"))
    assert when == 10 * TIMEOUT + 2 and "gave up on rank 1 on n, busy in loop" in verdict


def test_ranks_that_wait_for_nobody_may_take_any_time():
    assert watch(5000, rank(7, activity=1), rank(7, activity=1)) == ([], None)
    assert watch(5000, rank(7, place=""), rank(7, place="")) == ([], None)


def test_a_collective_that_all_have_entered_and_that_never_ends_points_to_the_network():
    _, (_, verdict) = watch(5000, rank(8), rank(8))
    assert "ranks 0, 1 on n, idle in step" in verdict
    _, (_, verdict) = watch(5000, rank(8, waiting=True), rank(8, waiting=True))
    assert "NCCL_SOCKET_IFNAME" in verdict


def test_a_silent_rank_ends_the_job_even_while_the_others_work():
    def frozen(now):
        return rank(7)(min(now, 20))

    notices, (when, verdict) = watch(5000, rank(7, progress=1), frozen)
    assert "waited 10 s for rank 1 on n, silent" in notices[0]
    assert when == 20 + TIMEOUT + 1 and "lost contact with rank 1 on n" in verdict


def test_a_silent_store_is_blamed_on_rank_0_alone():
    _, (_, verdict) = watch(5000, rank(7), rank(8), rank(8), viewer=2, answers=lambda now: now < 20)
    assert "Rank 2 lost contact with rank 0 on n," in verdict
