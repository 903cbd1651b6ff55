"""A function is known by what it computes, and not by where it was written."""

import pytest

from egrsd_ds.config.objects import PythonObject
from egrsd_ds.rewards.identity import identify

CELL = """
import functools, re, threading
LIMIT, PATTERN, NAMES, LOCK = 3, re.compile("a+"), {"x", "y", "z"}, threading.Lock()

@functools.cache
def helper(text, least=1):
    return len(text) > least and helper(text[1:])

class Judge:
    SHARE = 0.5
    def __init__(self, table): self.table = table
    def __call__(self, text): return self.table.get(text, self.SHARE)

judge = Judge({"a": [1, 2]})

def make(scale):
    def reward(texts):
        with LOCK:
            texts = filter(PATTERN.match, texts)
            return [scale * helper(t) + judge(t) + (t in NAMES) + LIMIT for t in texts]
    return reward

reward = functools.partial(make(2))
"""


def of_cell(source, name="<cell 1>"):
    namespace = {"__name__": "__notebook__"}
    exec(compile(source, name, "exec"), namespace)
    return identify(PythonObject("", namespace["reward"]))


def test_running_a_cell_again_gives_the_same_function():
    assert of_cell(CELL) == of_cell("# moved down\n\n" + CELL + "\nUNUSED = 1", "<cell 7>")


@pytest.mark.parametrize(
    "edit",
    [
        ("= 3,", "= 4,"),
        ("a+", "b+"),
        ('"z"', '"w"'),
        ("least=1", "least=2"),
        ("> least", ">= least"),
        ("SHARE = 0.5", "SHARE = 0.6"),
        ("[1, 2]", "[1, 3]"),
        ("table.get", "table.pop"),
        ("make(2)", "make(3)"),
        ("scale * helper", "scale + helper"),
    ],
)
def test_any_edit_to_what_it_reads_makes_it_another(edit):
    assert of_cell(CELL) != of_cell(CELL.replace(*edit))


def test_a_file_is_known_by_its_code_and_that_of_the_files_that_it_imports(tmp_path, monkeypatch):
    def write(
        folder,
        reward="import helper\ndef f(): return helper.X",
        helper="from parts.deep import X",
        deep="X = 1",
    ):
        (tmp_path / folder / "parts").mkdir(parents=True)
        for name, text in {"r.py": reward, "helper.py": helper, "parts/deep.py": deep}.items():
            (tmp_path / folder / name).write_text(text)
        return identify(f"{tmp_path}/{folder}/r.py:f")

    first = write("a")
    assert write("moved", reward="import helper  # why\n\ndef f():\n    return helper.X\n") == first
    assert write("b", deep="X = 2") != first != identify(f"{tmp_path}/a/r.py:g")
    monkeypatch.chdir(tmp_path / "a")
    assert identify("r.py:f") == identify("./r.py:f") == identify("r:f") == first
