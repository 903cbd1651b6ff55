"""A gold answer with one number, sign or relation changed is rejected, unless it is still right."""

import json
import random
from collections import Counter

import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.changes import changed_answers
from egrsd_ds.rewards.check import check_golds
from egrsd_ds.rewards.extract import gold_from_solution
from egrsd_ds.rewards.grader import Grader
from tests.rewards.test_public_data import boxed, rows

# How many changes leave a gold right, by its row of college_math from 0. Each was worked out
# without the grader (model-labelled).
STILL_RIGHT = {
    9: 1,  # the base of a power 0
    1005: 1,  # the exponent of a power of i that is 1
    1099: 1,
    1273: 1,
    1372: 3,
    1397: 2,
    1447: 1,  # (-1)^(k-1) is (-1)^(k+1)
    2602: 1,
    1592: 1,  # the sign of a constant of integration
    2225: 1,  # the exponent of 3/3
    2506: 1,  # -5/9 rounded, where the gold cuts it off
    2635: 1,  # a product that starts after its first factor, which is 1
    2665: 1,
    2694: 1,
}


@pytest.fixture(scope="module")
def golds(public_data):
    """Each distinct gold, by the file and row in which it first stands."""
    found = {}
    for path in sorted([*public_data.glob("benchmarks/*"), *public_data.glob("more/*")]):
        if path.stem == "humaneval":  # graded by running tests, so it has no gold
            continue
        for index, row in enumerate(rows(path)):
            cell = next(row[c] for c in ("answer", "Answer", "target", "solution") if c in row)
            gold, options = str(cell), tuple(row.get("choices", ()))
            if options:
                gold = "ABCD"[cell]
            elif path.stem in ("gsm8k", "minerva_with_solutions"):
                gold = gold_from_solution(gold)
            if gold.strip():
                found.setdefault((gold, options), (path.stem, index))
    assert len(found) > 4000
    return {place: Problem("", answer=g, options=options) for (g, options), place in found.items()}


def assert_only_right_answers_pass(golds):
    with Grader(GradingSettings()) as grader:
        own = {place: grader.submit(boxed(p.answer), p) for place, p in golds.items()}
        changed = [
            (place, grader.submit(boxed(answer), problem))
            for place, problem in golds.items()
            for answer in changed_answers(problem.answer, problem.options)
        ]
    statuses = Counter(verdict.result().status for _, verdict in changed)
    print(f"{len(golds)} golds and {len(changed)} changes: {dict(statuses)}")
    assert [place for place, verdict in own.items() if not verdict.result().correct] == []
    accepted = Counter(place for place, verdict in changed if verdict.result().correct)
    allowed = {("college_math", row): count for row, count in STILL_RIGHT.items()}
    assert accepted == {place: count for place, count in allowed.items() if place in golds}
    assert statuses["graded"] > 0.99 * len(changed)  # rejected on their merits


def test_a_sample_of_the_golds_rejects_every_change(golds):
    sample = random.Random(0).sample(sorted(golds), 200)
    assert_only_right_answers_pass({place: golds[place] for place in sample})


@pytest.mark.long
def test_every_gold_rejects_every_change(golds):
    assert_only_right_answers_pass(golds)


def test_each_number_sign_and_relation_is_changed_in_turn():
    assert set(changed_answers(r"19 - x \leq 2.5")) == {
        *(r"18 - x \leq 2.5", r"19 - x \leq 3.5", r"19 - x \leq 2.6"),
        *(r"19 + x \leq 2.5", r"-19 - x \leq 2.5", "19 - x < 2.5"),
    }
    assert list(changed_answers("B", ("one", "two", "three"))) == ["A", "C"]


def test_the_check_lists_the_golds_that_cannot_tell_right_from_wrong():
    sound = ["7", r"\frac12", "14 (pencils)", "B", "New York", r"So it is $\boxed{4}$."]
    faulty = {
        "1^{5}": "the changed answer '1^{6}' is accepted",
        r"\frac{1}{2": "rejected as its own answer",
        "It is not closed under addition.": "a sentence",
    }
    faults = list(check_golds([Problem("?", answer=gold) for gold in (*sound, *faulty)]))
    assert [(fault.number, fault.gold) for fault in faults] == list(enumerate(faulty, start=7))
    assert all(faulty[fault.gold] in fault.reason for fault in faults)


def test_the_data_command_prints_only_the_faulty_rows(tmp_path, capsys):
    def check(*golds):
        file = tmp_path / "rows.jsonl"
        lines = (json.dumps({"problem": f"Find {n}.", "answer": g}) for n, g in enumerate(golds))
        file.write_text("\n".join(lines))
        status = main(["data", str(file), "--check"])
        return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    assert check("7", "x=2") == (0, [])
    status, (row,) = check("7", "1^{5}", "x=2")
    assert (status, row["number"], row["problem"], row["answer"]) == (1, 2, "Find 1.", "1^{5}")
