import psutil
import pytest
import torch

from egrsd_ds.models import free_memory

CPU = torch.device("cpu")


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """`groups(line, files)`: this process's line in /proc, and the files under the mount."""
    monkeypatch.setattr(free_memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(free_memory, "_ROOT", tmp_path)

    def write(line, files):
        for name, text in {"own": line, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_a_limit_above_the_own_group_counts_and_the_page_cache_does_not(groups):
    job = {"max": 9000, "current": 5000, "stat": "anon 3000\ninactive_file 2000"}
    step = job | {"max": "max"}
    files = {f"job/memory.{name}": text for name, text in job.items()}
    groups("0::/job/step", files | {f"job/step/memory.{name}": text for name, text in step.items()})
    assert free_memory.free_bytes(CPU, local_ranks=3) == 2000


def test_the_first_version_of_control_groups_is_read_too(groups):
    job = {"limit_in_bytes": 9000, "usage_in_bytes": 5000, "stat": "total_inactive_file 500"}
    groups("3:cpu:/\n2:memory:/job", {f"memory/job/memory.{k}": text for k, text in job.items()})
    assert free_memory.free_bytes(CPU, local_ranks=1) == 4500


def test_with_no_limit_it_is_the_machines(groups):
    groups("0::/", {})
    assert 10**6 < free_memory.free_bytes(CPU, 1) < psutil.virtual_memory().total
