"""The manual's commands and flags, against the real parsers."""

import importlib
import re

import pytest

from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.main import COMMANDS
from egrsd_ds.config.recipes import recipe_layers
from tests.support.manual import PAGES, our_words, shell_blocks
from tests.support.runs import ROOT

LINES = list(dict.fromkeys(x for page in PAGES for block in shell_blocks(page) for x in block))


class Parsed(Exception):
    pass


@pytest.mark.parametrize("line", [line for line in LINES if our_words(line)])
def test_a_command_parses_and_its_recipe_exists(line, monkeypatch):
    def parse_only(self, argv, real=Parser.given):
        raise Parsed(real(self, argv))

    monkeypatch.setattr(Parser, "given", parse_only)
    monkeypatch.chdir(ROOT)
    command, *words = our_words(line)
    assert command in COMMANDS
    with pytest.raises(Parsed) as parsed:
        importlib.import_module(f"egrsd_ds.cli.{command}").main(words)
    if (recipe := parsed.value.args[0].get("recipe", "NAME")) != "NAME":
        assert recipe_layers(recipe)


def test_the_make_targets_and_files_that_commands_name_exist():
    text = "\n".join(page.read_text() for page in PAGES)
    targets = set(re.findall(r"(?:^|`)make ([a-z-]+)(?=`| +#| BENCH|$)", text, re.M))
    assert (
        {"demo"} < targets <= set(re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.M))
    )
    files = re.findall(r"\b(?:launchers|ds_configs|examples|eval)/[\w/]+\.\w+", "\n".join(LINES))
    assert files and [name for name in files if not (ROOT / name).exists()] == []


def test_the_files_that_the_architecture_page_names_exist():
    named = re.findall(r"`([a-z_/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    tops = "egrsd_ds", "tests", "examples"
    files = [str(path) for top in tops for path in (ROOT / top).rglob("*.py")]
    assert named and [n for n in named if not any(f.endswith(f"/{n}") for f in files)] == []
