"""A message recommends only flags that its command has, and a dropped flag is reported."""

import functools
import importlib
import re
from unittest.mock import patch

import openpyxl
import pytest

from egrsd_ds.cli.flags import Parser
from egrsd_ds.cli.main import COMMANDS, main
from egrsd_ds.cli.train import parser
from egrsd_ds.terminal import FLAG, for_this_command, leave_out_advice_on
from tests.support.messages import reachable_texts

OTHER_PROGRAMS = re.compile(r"pip install|torchrun|launcher|vLLM with|mlflow |deepspeed --")


@pytest.fixture(autouse=True)
def _no_command_is_left_running():
    yield
    leave_out_advice_on(None)


def start(command):
    """The command's flags. Messages are then worded for it, as in a real run."""
    found, given = set(), Parser.given

    def note(self, argv):
        found.update(self._option_string_actions)
        given(self, ["--help"])

    with patch.object(Parser, "given", note), pytest.raises(SystemExit):
        importlib.import_module(f"egrsd_ds.cli.{command}").main(["train"])
    return found


flags_of = functools.cache(start)


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "fetch"])
def test_every_flag_in_a_message_is_its_commands(command, capsys):
    others = {name: flags_of(name) for name in COMMANDS}
    own, anyones, wrong, checked = start(command), set().union(*others.values()), set(), 0
    for module, text in reachable_texts(command):
        text = re.sub(r"\bX (?=[A-Z])", "X. ", text)  # the placeholder is a sentence
        cause, *advice = re.split(r"(?<=[.?]) |\n", for_this_command(text))
        for sentence in (cause, *advice):
            named = re.search(rf"egrsd ({'|'.join(COMMANDS)})\b", sentence)
            allowed = own | others[named[1]] if named else own
            # A cause names the setting at fault, which may have come from a recipe or a run.
            allowed = anyones if sentence is cause else allowed
            for flag in () if OTHER_PROGRAMS.search(sentence) else FLAG.findall(sentence):
                checked += 1
                if flag not in allowed:
                    wrong.add(f"{module}: {flag} in {sentence!r}")
    assert not wrong, "\n".join(sorted(wrong))
    assert checked or command in ("recipes", "sync")


def test_advice_from_shared_code_is_left_out_where_it_cannot_be_followed(tmp_path, capsys):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("other")):
        sheet.append(["problem", "answer", "completion"])
        sheet.append(["1+1", "2", "2"])
    book.save(tmp_path / "two.xlsx")
    assert main(["data", str(tmp_path / "two.xlsx")]) == 2
    assert "--dataset-split" in capsys.readouterr().err
    assert main(["grade", str(tmp_path / "two.xlsx")]) == 2
    said = capsys.readouterr().err
    assert "several sheets" in said and "only that sheet" in said and "--" not in said


@pytest.mark.parametrize(
    ("words", "kept", "dropped"),
    [
        ("--dataset a --dataset b", {"dataset": "b"}, "'a' is dropped"),
        ("--learning_rate=1 --learning-rate 2", {"learning_rate": "2"}, "'1' is dropped"),
        ("--shuffle --no-shuffle", {"shuffle": "false"}, "'true' is dropped"),
        ("--recipe a --recipe b", {"recipe": "b"}, "'a' is dropped"),
        ("--seed 1 --seed 1", {"seed": "1"}, None),
        ("--benchmark a --benchmark b", {"benchmark": ["a", "b"]}, None),
    ],
)
def test_a_repeated_flag_keeps_its_last_value_and_says_so(words, kept, dropped, messages):
    assert parser().given(words.split()) == kept
    assert dropped in messages.text if dropped else not messages.text
