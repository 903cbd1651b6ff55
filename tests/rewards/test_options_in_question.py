"""Options that the question itself lists, and answers of several letters."""

import json
import re

import pytest

from egrsd_ds.config.reward import GradingSettings
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.choices import options_in
from egrsd_ds.rewards.grader import Grader

LISTS = [
    "\nA. 8\nB. -5\nC. 0\nD. 2",
    "\n(A) 8\n(B) -5\n(C) 0\n(D) 2\nEnter the letter of the right option.",
    " (A) 8 (B) -5 (C) 0 (D) 2",
    "(A) $8$(B) $-5$(C) $0$(D) $2$",
    " Answer Choices: A) 8, B) -5, C) 0, D) 2",
    "\nA.$8$\nB.$-5$\nC.$0$\nD.$2$",
    "\nA．8　B．-5　C．0　D．2",
    " a ) 8 , b ) -5 , c ) 0 , d ) 2",
    "\n- **A.** 8\n- **B.** -5\n- **C.** 0\n- **D.** 2",
    r" $\textbf{(A)}\ 8 \qquad \textbf{(B)}\ -5 \qquad \textbf{(C)}\ 0 \qquad \textbf{(D)}\ 2$",
    r" $\text{(A) } 8 \quad \text{(B) } -5 \quad \text{(C) } 0 \quad \text{(D) } 2$",
    r"\n(A) 8\n(B) -5\n(C) 0\n(D) 2",
]


@pytest.fixture(scope="module")
def accepts():
    with Grader(GradingSettings()) as grader:
        yield (
            lambda question, gold, answer: (
                grader.submit(f"\\boxed{{{answer}}}", Problem(question, answer=gold))
                .result()
                .correct
            )
        )


@pytest.mark.parametrize("listed", LISTS)
@pytest.mark.parametrize("gold", ["-5", "B"])
def test_the_letter_and_the_text_stand_for_each_other(listed, gold, accepts):
    question = f"Which of f(A), f(B) and f(C) is the least?{listed}"
    right = ["B", r"\text{(B)}", "B. -5", "-5", r"\textbf{(B)}\ -5"]
    wrong = ["A", "D", "8", "2", "B. 8", "A. -5", "B or C", "B, C"]
    assert [answer for answer in right + wrong if accepts(question, gold, answer)] == right


@pytest.mark.parametrize(
    ("gold", "right", "wrong"),
    [
        ("ABD", ["A, B, D", "A and B and D", "DBA", r"\text{(A)(B)(D)}", "a, b, d", "A、B、D"], []),
        ("A, C", ["AC", r"\{C, A\}"], ["A", "ABC", "A or C", "AAC", "A, E"]),
        ("BADC", ["B, A, D, C"], ["ABCD"]),
        ("ABCD", ["A, B, C, D"], ["DCBA", "ABC"]),
    ],
)
def test_several_letters_are_a_set_unless_they_may_be_an_order(gold, right, wrong, accepts):
    question = f"Choose.{LISTS[0]}"
    assert [answer for answer in right + wrong if accepts(question, gold, answer)] == right


def test_letters_that_are_an_options_text_or_a_variable_stay_so(accepts):
    sides = "Which side is the longest?\nA. BC\nB. AC\nC. AB"
    assert accepts(sides, "AC", "B") and not accepts(sides, "AC", "A, C")
    assert not accepts("Find the area of triangle ABC.", "6", "A")
    for text in ("Given P(A) = 1, P(B) = 2, P(C) = 3.", "(a) Find x. (b) Find y.", "To A. To B."):
        assert options_in(text) == ()


def test_a_public_sets_options_are_accepted_by_their_text(public_data, accepts):
    rows = map(json.loads, (public_data / "more/gaokao2023en.jsonl").read_text().splitlines())
    tried = 0
    for row in rows:
        parts = re.split(r" \([A-D]\) ", row["question"])
        if len(parts) == 5 and row["answer"] in ("A", "B", "C", "D"):
            tried += 1
            text = parts[1 + "ABCD".index(row["answer"])]
            assert accepts(row["question"], row["answer"], text), row
            assert [c for c in "ABCD" if accepts(row["question"], text, c)] == [row["answer"]], row
    assert tried > 15
