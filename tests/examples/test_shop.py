"""The example with tools: its data and reward, and in the long tests that it learns."""

import runpy
from pathlib import Path

import pytest

from egrsd_ds import evaluate, train
from egrsd_ds.data.examples import read_examples
from tests.support.runs import ROOT, lines

EXAMPLE = ROOT / "examples" / "shop"
shop = runpy.run_path(str(EXAMPLE / "shop.py"))
pytestmark = pytest.mark.usefixtures("example_data")


def test_only_the_right_number_alone_is_rewarded():
    row, right, wrong = {"tool": "price", "item": "jam"}, shop["price"]("jam"), shop["aisle"]("jam")
    assert shop["reward"](f"It costs {right}.", row) == (True, "")
    for reply in (f"Aisle {wrong}.", f"{right} or {wrong}", 'price("jam")'):
        correct, feedback = shop["reward"](reply, row)
        assert not correct and str(right) not in feedback


def test_no_item_is_in_two_splits_or_in_what_is_shown():
    folder = Path("runs/shop-data")
    items = [{x["item"] for x in lines(folder / f"{n}.jsonl")} for n in ("train", "dev", "test")]
    assert [len(each) for each in items] == [30, 6, 14]
    assert len(set().union(*items, {"tea", "milk"})) == 52
    (hint,) = read_examples(str(EXAMPLE / "hint.jsonl"))
    assert hint.demonstration[1]["content"] == str(shop["price"]("milk"))


@pytest.mark.long
def test_the_model_learns_to_use_a_tool():
    adapter = train(recipe="examples/shop/recipe.yaml", output_dir="run").adapter
    before, after = evaluate(adapter=adapter, base=True, output_dir="eval").results
    assert after.scores.avg.value > before.scores.avg.value + 15
