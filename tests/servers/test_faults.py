"""A run on servers that are slow, forget, or die is the run on servers that do not."""

import itertools
import signal
import time

import pytest

from egrsd_ds import RunError, UserError, evaluate, train
from egrsd_ds.demo import MODEL_FOLDER
from tests.servers.conftest import printed
from tests.servers.runs import FULL, RUN, assert_same_run
from tests.support.runs import flags, launch_command, metrics, started, wait_until
from tests.support.vllm_server import Relay, VllmServer, is_rollout

pytestmark = pytest.mark.vllm

LAGGED = RUN | {"max_lag": 1, "max_steps": 5}
TUNINGS = {"lora": {}, "full": FULL}


@pytest.fixture(scope="module")
def _references():
    return {}


@pytest.fixture
def reference(server, _references, tmp_path_factory):
    """`reference(tuning)`: the run with no fault."""

    def run(tuning="lora"):
        if tuning not in _references:
            folder = tmp_path_factory.mktemp(tuning)
            train(**LAGGED | TUNINGS[tuning], rollout_server=server.url, output_dir=folder)
            _references[tuning] = folder
        return _references[tuning]

    return run


def from_rollout(number, instead):
    """A fault for every request, once so many rollouts have been asked for."""
    count = [0]

    def fault(path, body):
        count[0] += is_rollout(body)
        return instead if count[0] >= number else None

    return fault


def test_the_work_of_a_server_that_dies_or_hangs_goes_to_the_others(
    server, reference, tmp_path, messages
):
    turns = itertools.count()

    def slow_and_overloaded(path, body):
        if is_rollout(body):
            time.sleep(0.3 * ((turn := next(turns)) % 3))
            return 503 if turn == 3 else None

    with (
        Relay(server, from_rollout(2, "drop")) as dying,
        Relay(server, from_rollout(1, "hang")) as hanging,
        Relay(server, slow_and_overloaded) as slow,
    ):
        urls = [dying.url, hanging.url, slow.url]
        train(**LAGGED, rollout_server=urls, server_timeout=10, output_dir=tmp_path)
    assert_same_run(tmp_path, reference())
    assert f"{hanging.url} sent nothing for 10 s" in messages.text
    assert f"{dying.url} cannot be reached" in messages.text
    assert f"{slow.url} is back" in messages.text


@pytest.mark.parametrize("tuning", TUNINGS)
def test_a_server_that_has_lost_our_weights_gets_them_again(tuning, server, reference, tmp_path):
    """It does what a restart does, and drops no connection that would give that away."""
    turns = itertools.count()

    def forget(path, body):
        if is_rollout(body) and next(turns) == 13:
            for name in server.adapters():
                server.ask("/v1/unload_lora_adapter", {"lora_name": name})
            if tuning == "full":
                server.ask("/update_weight_version", {"new_version": "default"})
                first = {"weights_path": str(MODEL_FOLDER)}
                server.ask("/collective_rpc", {"method": "reload_weights", "kwargs": first})

    with Relay(server, forget) as relay:
        train(**LAGGED | TUNINGS[tuning], rollout_server=relay.url, output_dir=tmp_path)
    assert len(relay.rollouts()) > LAGGED["max_steps"] * LAGGED["batch_size"]
    assert_same_run(tmp_path, reference(tuning))


@pytest.mark.parametrize("tuning", TUNINGS)
def test_with_no_server_left_the_run_is_saved(tuning, server, reference, tmp_path):
    given = LAGGED | TUNINGS[tuning] | {"output_dir": tmp_path}
    with (
        Relay(server, from_rollout(14, "drop")) as relay,
        pytest.raises(RunError, match=rf"No --rollout-server is left: {relay.url} cannot"),
    ):
        train(**given, rollout_server=relay.url, server_timeout=5)
    done = len(metrics(tmp_path))
    assert 0 < done < 5 and (tmp_path / f"checkpoint-{done}").is_dir()
    train(**given, rollout_server=[relay.url, server.url], resume=True)
    assert_same_run(tmp_path, reference(tuning))
    assert server.adapters() == []


def test_a_reload_that_only_says_so_stops_the_run(server, tmp_path):
    loads = itertools.count()

    def stale(path, body):
        if path == "/collective_rpc" and next(loads) == 1:
            return {"method": "check_health"}

    with Relay(server, stale) as relay, pytest.raises(RunError, match="from the trainer's"):
        train(**RUN | FULL, rollout_server=relay.url, output_dir=tmp_path)
    assert metrics(tmp_path, "step") == [1] and (tmp_path / "checkpoint-1").is_dir()


def test_a_completion_that_the_server_cuts_short_is_not_trained_on(server, tmp_path):
    def capped(path, body):
        return body | {"max_tokens": 2} if is_rollout(body) else None

    with Relay(server, capped) as relay, pytest.raises(RunError, match="after 2 of 8 tokens"):
        train(**RUN, rollout_server=relay.url, output_dir=tmp_path)


def test_a_second_job_leaves_a_running_ones_full_weights_alone(server, tmp_path):
    def intrude(step, _):
        with pytest.raises(UserError, match="holds the full weights of the job that runs in"):
            evaluate(rollout_server=server.url, limit=1, output_dir=tmp_path / "eval")
        refused.append(step)

    refused, given = [], RUN | FULL | {"max_steps": 1, "callbacks": intrude}
    train(**given, rollout_server=server.url, output_dir=tmp_path / "run")
    assert refused == [1]


@pytest.mark.long
@pytest.mark.parametrize("tuning", TUNINGS)
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM], ids=lambda x: x.name)
def test_a_killed_trainer_resumes_on_other_ranks(tuning, number, server, reference, tmp_path):
    run, log = tmp_path / "run", tmp_path / "log"
    given = LAGGED | TUNINGS[tuning] | {"save_steps": 2, "output_dir": run}
    with Relay(server, from_rollout(14, "hang")) as relay:
        command = launch_command(2) + flags(**given, rollout_server=relay.url)
        with started(command, log) as job:
            wait_until(lambda: (run / "checkpoint-2").exists() or job.poll() is not None)
            if number == signal.SIGTERM:
                relay.fault = lambda path, body: "hang" if is_rollout(body) else None
                job.terminate()
                job.wait(120)
    assert 2 <= len(metrics(run)) < 5, log.read_text()
    train(**given, rollout_server=server.url, resume=True)
    assert_same_run(run, reference(tuning))
    assert server.adapters() == [] and not list(run.glob(".egrsd-published-*"))


@pytest.mark.long
@pytest.mark.parametrize("tuning", TUNINGS)
def test_a_killed_server_is_waited_for(tuning, reference, tmp_path):
    expected, command = reference(tuning), printed("--max-lag=1", f"--tuning={tuning}")
    with VllmServer(command, tmp_path / "log") as own:

        def restart(step, _):
            if step == 2:
                own.kill()
                own.__enter__()

        given = LAGGED | TUNINGS[tuning] | {"callbacks": restart, "server_timeout": 600}
        train(**given, rollout_server=own.ready().url, output_dir=tmp_path / "run")
    assert_same_run(tmp_path / "run", expected)
