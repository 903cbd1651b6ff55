"""The manual's commands and flags, against the real parsers."""

import importlib
import re
import tomllib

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


def test_the_source_files_that_the_manual_names_exist():
    named = re.findall(r"`([a-z_/]+\.py)`", "\n".join(page.read_text() for page in PAGES))
    tops = "egrsd_ds", "tests", "examples", "benchmarks"
    files = [str(path) for top in tops for path in (ROOT / top).rglob("*.py")]
    assert named and [n for n in named if not any(f.endswith(f"/{n}") for f in files)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def test_the_flags_that_the_manual_names_exist(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            importlib.import_module(f"egrsd_ds.cli.{command}").main(["--help"])
    known = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    guides = [page for page in (*PAGES, ROOT / "CHANGELOG.md") if page.name != "settings.md"]
    named = {x for page in guides for x in re.findall(r"`(--[a-z-]+)[ `]", page.read_text())}
    assert named - known == {"--security-opt"}  # which is Docker's


def test_the_changelog_begins_with_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1] == version
