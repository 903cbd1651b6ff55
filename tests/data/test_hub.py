"""The real `datasets` library against a hub on loopback, and the folders that it saves."""

import io
import json
import re
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.hub import serving

CARD = """---
configs:
- config_name: main
  data_files:
  - {split: train, path: main/train.parquet}
  - {split: test, path: main/test.parquet}
- config_name: other
  data_files:
  - {split: test, path: other/test.parquet}
---
"""
# The library reads its endpoint on import, so one fresh process runs every case.
CHILD = """
import json, sys
from tests.support.hub import stay_on_loopback

stay_on_loopback()
import datasets
from egrsd_ds.config.data import DataSettings
from egrsd_ds.data.load import load_problems
from egrsd_ds.errors import UserError

folder, cases = sys.argv[1], json.loads(sys.argv[2])
splits = datasets.DatasetDict({
    split: datasets.Dataset.from_dict({"Problem": [f"saved {split}"], "answer": ["007"], "n": [1]})
    for split in ("train", "test")
})
splits.save_to_disk(f"{folder}/splits")
splits["test"].save_to_disk(f"{folder}/one")
results = {}
for name, given in cases.items():
    given["dataset"] = given["dataset"].format(folder)
    try:
        loaded = load_problems(DataSettings(**given))
        rows = [f"{p.problem} = {p.answer}" for p in loaded.problems]
        results[name] = "|".join([*rows, loaded.summary(), *loaded.warnings])
    except UserError as error:
        results[name] = f"refused: {error}"
print(json.dumps(results | {"torch": "torch" in sys.modules}))
"""
MAIN = {"dataset": "lab/sums", "dataset_config": "main"}
CASES = {
    "default split": (MAIN, r"main main/train = 007\|.*lab/sums \(config main, split train\)"),
    "split": (MAIN | {"dataset_split": "test"}, "main main/test = 007"),
    "only split": (MAIN | {"dataset_config": "other"}, "main other/test = 007"),
    "revision": (MAIN | {"dataset_revision": "v1"}, "v1 main/train = 007"),
    "no config": ({"dataset": "lab/sums"}, "refused: .*'main', 'other'.*--dataset-config"),
    "wrong split": (MAIN | {"dataset_split": "dev"}, "refused: .*dev.*train.*--dataset-split"),
    "wrong revision": (MAIN | {"dataset_revision": "v9"}, "refused: .*v9"),
    "wrong id": ({"dataset": "lab/none"}, "refused: .*lab/none.*Check the id"),
    "local copy": (MAIN | {"dataset": "{}/main"}, "main main/train = 007"),
    "csv": ({"dataset": "{}/csv"}, r"p = 7\|.*stored as CSV"),
    "saved splits": ({"dataset": "{}/splits"}, "saved train = 007"),
    "saved split": ({"dataset": "{}/splits", "dataset_split": "test"}, "saved test = 007"),
    "saved set": ({"dataset": "{}/one"}, "saved test = 007"),
    "saved, wrong split": ({"dataset": "{}/one", "dataset_split": "dev"}, "refused: .*not divided"),
}


def repository(revision):
    files = {"README.md": CARD.encode()}
    for name in ("main/train", "main/test", "other/test"):
        sink = io.BytesIO()
        pq.write_table(pa.table({"question": [f"{revision} {name}"], "answer": ["007"]}), sink)
        files[f"{name}.parquet"] = sink.getvalue()
    return files


@pytest.fixture(scope="module")
def results(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("hub")
    files = {f"main/{name}": data for name, data in repository("main").items()} | {
        "csv/README.md": b"---\nconfigs:\n- {config_name: default, data_files: a.csv}\n---\n",
        "csv/a.csv": b"problem,answer\np,007\n",
    }
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    cases = json.dumps({name: given for name, (given, _) in CASES.items()})
    with serving({"datasets/lab/sums": {name: repository(name) for name in ("main", "v1")}}) as hub:
        env = hub.environment(folder / "cache")
        command = [sys.executable, "-c", CHILD, str(folder), cases]
        child = subprocess.run(
            command, env=env, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=300
        )
    assert child.returncode == 0, child.stderr
    return json.loads(child.stdout)


@pytest.mark.parametrize("case", CASES)
def test_config_split_and_revision_choose_the_rows(case, results):
    assert re.match(CASES[case][1], results[case])


def test_torch_is_not_loaded(results):
    assert results["torch"] is False
