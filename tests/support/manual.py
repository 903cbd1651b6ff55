"""The commands that the README and the manual show."""

import re
import shlex

from tests.support.runs import ROOT

# In the order of reading: the other pages use what the tutorial has made.
_FIRST = [ROOT / "README.md", ROOT / "docs" / "tutorial.md"]
PAGES = list(dict.fromkeys([*_FIRST, *sorted((ROOT / "docs").glob("*.md"))]))
_SCRIPTS = {
    "launchers/train.py": ["train"],
    "launchers/slurm.sbatch": ["train"],
    "eval/evaluate.py": ["eval"],
    "eval/compare.py": ["compare"],
    "eval/diagnose.py": ["diagnose"],
    "egrsd": [],
    "egrsd_ds": [],
}
_NEEDS_GPU = re.compile(r"Qwen/|--recipe (qwen|NAME)|constraints-gpu|--tensor-parallel|vllm serve")


def shell_blocks(page):
    """The lines of each of its shell blocks, and those after a `$` in any other."""
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S):
        lines = block.replace("\\\n", " ").splitlines()
        lines = lines if kind in ("bash", "sh") else [x[2:] for x in lines if x.startswith("$ ")]
        if lines:
            yield lines


def needs_gpu(block):
    """Whether it works on a model of billions of parameters, or needs CUDA itself."""
    return any(_NEEDS_GPU.search(line) and not line.startswith("egrsd plan") for line in block)


def our_words(line):
    """What `egrsd` gets of a line, whatever launches it. None for another program."""
    words = shlex.split(line.partition(" > ")[0], comments=True)
    at = next((at for at, word in enumerate(words) if word in _SCRIPTS), None)
    return None if at is None else _SCRIPTS[words[at]] + words[at + 1 :]
