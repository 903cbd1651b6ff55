"""The commands that the README and the manual show."""

import re
import shlex

from tests.support.runs import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_SCRIPTS = {
    "launchers/train.py": ["train"],
    "launchers/slurm.sbatch": ["train"],
    "eval/evaluate.py": ["eval"],
    "eval/compare.py": ["compare"],
    "eval/diagnose.py": ["diagnose"],
    "egrsd": [],
    "egrsd_ds": [],
}


def shell_lines(page):
    """Those of its shell blocks, and those after a `$` in any other."""
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S):
        for line in block.replace("\\\n", " ").splitlines():
            if kind in ("bash", "sh") or line.startswith("$ "):
                yield line.removeprefix("$ ")


def our_words(line):
    """What `egrsd` gets of a line, whatever launches it. None for another program."""
    words = shlex.split(line.partition(" > ")[0], comments=True)
    at = next((at for at, word in enumerate(words) if word in _SCRIPTS), None)
    return None if at is None else _SCRIPTS[words[at]] + words[at + 1 :]
