"""Two nodes, as two network namespaces that can reach only each other."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from mlflow import MlflowClient

from egrsd_ds import train
from egrsd_ds.demo.task import demo_problems
from tests.support.mlflow_server import MlflowServer
from tests.support.runs import BIN, ROOT, TRAIN, assert_same_run, flags, started, wait_until

ADDRESSES = ("10.213.0.1", "10.213.0.2")
RUN = {"batch_size": 5, "advantage_warmup": 1, "dataset": "problems.jsonl", "resume": True}


def require(condition, reason):
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture
def nodes():
    """For each node, the words that run a command on it."""
    require(os.geteuid() == 0 and shutil.which("ip"), "network namespaces need root and iproute2")
    names = [f"egrsd{os.getpid()}{side}" for side in "ab"]

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True)

    with ExitStack() as cleanup:
        for name in names:
            ip(f"netns add {name}")
            cleanup.callback(ip, f"netns delete {name}")
        ip(f"link add link0 netns {names[0]} type veth peer name link0 netns {names[1]}")
        for name, address in zip(names, ADDRESSES, strict=True):
            ip(f"-n {name} addr add {address}/30 dev link0")
            ip(f"-n {name} link set link0 up")
            ip(f"-n {name} link set lo up")
        yield [["ip", "netns", "exec", name] for name in names]


@pytest.fixture
def first(tmp_path, monkeypatch):
    """The first node's working folder: the only one with the data. `alone` is the oracle."""
    folder = tmp_path / "first"
    folder.mkdir()
    rows = [{"problem": p.problem, "solution": p.solution} for p in demo_problems("train")[:12]]
    (folder / "problems.jsonl").write_text("\n".join(map(json.dumps, rows)))
    (tmp_path / "hostfile").write_text("".join(f"{address} slots=1\n" for address in ADDRESSES))
    monkeypatch.chdir(folder)
    train(**RUN, output_dir="alone", max_steps=4)
    return folder


def deepspeed(first, *options):
    hosts = [f"--hostfile={first.parent / 'hostfile'}", f"--master_addr={ADDRESSES[0]}"]
    script = [TRAIN, f"--deepspeed={ROOT / 'ds_configs' / 'zero2.json'}"]
    return [str(BIN / "deepspeed"), *hosts, *options, *script, *flags(**RUN, output_dir="run")]


def test_two_nodes_with_no_shared_disk_resume_log_once_and_match_one_rank(nodes, first, tmp_path):
    second = tmp_path / "second"
    second.mkdir()
    train(**RUN, output_dir="run", max_steps=1)
    with MlflowServer(tmp_path / "server", ADDRESSES[1], 5000, nodes[1]) as server:
        secret = server.uri.replace("//", "//someone:hunter2@")
        env = {"GLOO_SOCKET_IFNAME": "link0", "MLFLOW_TRACKING_URI": secret}
        with ExitStack() as stack:
            jobs = []
            for rank, cwd in enumerate((first, second)):
                command = [*deepspeed(first, "--no_ssh", f"--node_rank={rank}"), "--max-steps=4"]
                log = tmp_path / f"log{rank}"
                jobs.append(stack.enter_context(started(nodes[rank] + command, log, cwd, **env)))
            assert [job.wait(600) for job in jobs] == [0, 0], (tmp_path / "log0").read_text()

    assert_same_run(first / "run", first / "alone")
    assert not list(second.iterdir())
    client = MlflowClient(server.store_uri)
    (run,) = client.search_runs([client.get_experiment_by_name("egrsd").experiment_id])
    assert (run.info.status, run.data.tags["ranks"]) == ("FINISHED", "2")
    steps = [point.step for point in client.get_metric_history(run.info.run_id, "loss")]
    assert sorted(steps) == [1, 2, 3, 4]
    assert list((tmp_path / "server").rglob("adapter_model.safetensors"))
    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in written if b"hunter2" in path.read_bytes()]


@contextmanager
def ssh_servers(nodes, folder):
    """Yields the client's options for an sshd on each node that takes one new key."""
    key = folder / "key"
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    os.makedirs("/run/sshd", exist_ok=True)
    with ExitStack() as stack:
        for node, address in zip(nodes, ADDRESSES, strict=True):
            options = [f"ListenAddress={address}", f"AuthorizedKeysFile={key}.pub", "PidFile=none"]
            options += ["StrictModes=no", "PasswordAuthentication=no", "UsePAM=yes"]
            command = [shutil.which("sshd"), "-De", "-f", "/dev/null", "-h", key]
            log = folder / f"sshd-{address}"
            stack.enter_context(started([*node, *command, *(f"-o{o}" for o in options)], log))
            wait_until(lambda log=log: "listening" in log.read_text(), 30)
        yield f"-F /dev/null -i {key} -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null"


@pytest.mark.long
def test_one_command_starts_both_nodes_over_ssh(nodes, first, tmp_path):
    require(shutil.which("sshd") and shutil.which("pdsh"), "needs openssh-server and pdsh")
    (first / ".deepspeed_env").write_text("GLOO_SOCKET_IFNAME=link0\nOMP_NUM_THREADS=1\n")
    command = [*nodes[0], *deepspeed(first, "--no_ssh_check"), "--max-steps=4"]
    with (
        ssh_servers(nodes, tmp_path) as options,
        started(command, tmp_path / "log", first, PDSH_SSH_ARGS_APPEND=options) as job,
    ):
        assert job.wait(600) == 0, (tmp_path / "log").read_text()
    assert "2 × cpu" in (tmp_path / "log").read_text()
    assert_same_run(first / "run", first / "alone")


@pytest.mark.parametrize(
    ("number", "status", "requeued"),
    [(signal.SIGUSR1, 138, True), (signal.SIGUSR1, 0, False), (signal.SIGTERM, 138, False)],
)
def test_the_sbatch_script_lets_the_run_save_and_requeues_only_when_warned(
    number, status, requeued, tmp_path
):
    """Slurm's two commands are stood in for; the script's handling of the signal is real."""
    programs = {
        "srun": "import signal, sys, time\n"
        "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])\n"
        "print(*sys.argv[1:], flush=True)\n"
        "signal.sigwait([signal.SIGUSR1])\n"
        f"time.sleep(0.3); print('saved', flush=True); sys.exit({status})",
        "scontrol": "import sys; print(*sys.argv[1:])",
    }
    for name, code in programs.items():
        (tmp_path / name).write_text(f"#!{sys.executable}\n{code}")
        (tmp_path / name).chmod(0o755)
    command, log = ["bash", ROOT / "launchers" / "slurm.sbatch", "--seed", "3"], tmp_path / "log"
    slurm = {"SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "5"}
    with started(command, log, **slurm, PATH=f"{tmp_path}:{os.environ['PATH']}") as job:
        wait_until(lambda: "--output-dir runs/slurm-7 --resume --seed 3" in log.read_text())
        job.send_signal(number)
        assert job.wait(30) == status
    assert "--cpus-per-task=5 egrsd" in log.read_text()
    assert log.read_text().splitlines()[1:] == ["saved", "requeue 7"][: 1 + requeued]
