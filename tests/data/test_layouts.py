"""Problems that are spread over several columns. The rows are made up, in public sets' layouts."""

import csv
import json
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.errors import UserError

Q, STORY = "Which is blue?", "Ann paints the fence."
THREE = ["grass", "sky", "coal"]
ASKED = f"{Q}\n\nA. grass\nB. sky\nC. coal"
BOXED = "So it is \\boxed{2}."


def lettered(prefix, labels="abc"):
    return {f"{prefix}{label}": text for label, text in zip(labels, THREE, strict=True)}


SKY = {  # each is ASKED, with the answer B
    "arc": {"choices": {"text": THREE, "label": list("ABC")}, "answerKey": "B"},
    "arc, numbered": {"choices": {"text": THREE, "label": list("123")}, "answerKey": "2"},
    "commonsenseqa": {
        "question": {
            "stem": Q,
            "choices": [{"label": k, "text": v} for k, v in lettered("", "ABC").items()],
        },
        "answerKey": "B",
    },
    "mmlu-pro": {"options": THREE, "answer": "B", "answer_index": 1},
    "medqa": {"options": lettered("", "ABC"), "answer": "sky", "answer_idx": "B"},
    "medqa, bigbio": {
        "options": [{"key": k, "value": v} for k, v in lettered("", "ABC").items()],
        "answer_idx": "B",
    },
    "text": {"Choices": THREE, "answer": "Sky."},
    "bare columns": {**lettered("", "ABC"), "D": "", "target": "B"},
    "named columns": {**lettered("Option ", "ABC"), "Correct Option": "option b"},
    "a column's name": {**lettered("choice_", "123"), "answer": "choice_2"},
    "agieval": {"options": ["(A)grass", "(B)sky", "(C)coal"], "label": "B", "answer": None},
    "mathqa": {"options": "a ) grass , b ) sky , c ) coal", "correct": "b"},
    "lines": {"options": "A. grass\nB. sky\nC. coal", "answer": "(B)"},
    "bars": {"options": "grass | sky | coal", "answer": "B) sky"},
    "json in a cell": {"options": json.dumps(THREE), "answer": ["B"]},
    "numpy in a cell": {"options": "['grass' 'sky'\n 'coal']", "answer": "B"},
    "pandas in a cell": {
        "choices": f"{{'text': array({THREE}, dtype=object), 'label': array(['A', 'B', 'C'],\n"
        "  dtype=object)}",
        "answerKey": "B",
    },
    "big-bench": {"target_scores": {"grass": 0, "sky": 1, "coal": 0}},
    "truthfulqa": {"mc1_targets": {"choices": THREE, "labels": [0, 1, 0]}},
    "answers and a key": {"answers": THREE, "correct": "B"},
    "already listed": {"question": ASKED, "choices": THREE, "answer": "B"},
    "in the solution": {"choices": THREE, "solution": "Look up. \\boxed{B}"},
    "a worked answer": {"choices": THREE, "answer": "Look up.\n#### B"},
}


@pytest.mark.parametrize("layout", SKY)
def test_options_are_lettered_once_and_the_gold_is_the_letter(layout, write, load):
    loaded = load(write("a.jsonl", [{"question": Q} | SKY[layout]]))
    [problem] = loaded.problems
    assert (problem.problem, problem.answer, problem.options) == (ASKED, "B", tuple(THREE))
    assert not loaded.warnings


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    ("row", "gold"),
    [
        ({"question": Q, "choices": THREE}, "answer"),
        ({"ctx": Q, "ctx_a": Q, "endings": THREE}, "label"),
        ({"question": Q, **lettered("op")}, "cop"),
        ({"sentence": Q, **lettered("option", "123")}, "answer"),
        ({"goal": Q, **lettered("sol", "123")}, "label"),
        ({"question": Q, **lettered("answer", "ABC")}, "label"),
        ({"query": Q, "options": THREE}, "correct_option"),
    ],
)
def test_the_whole_file_shows_where_an_index_starts(row, gold, first, write, load):
    loaded = load(write("a.jsonl", [row | {gold: str(first + i)} for i in (1, 0, 2)]))
    assert [(p.problem, p.answer) for p in loaded.problems] == [(ASKED, a) for a in "BAC"]
    assert f"as an index from {first}" in loaded.summary() and not loaded.warnings


def numeric(write, *golds, options=("3", "0", "1", "2")):
    return write("a.jsonl", [{"question": Q, "choices": options, "answer": g} for g in golds])


@pytest.mark.parametrize(("given", "letter"), [("index0", "C"), ("index1", "B"), ("text", "D")])
def test_an_open_reading_is_refused_with_the_flag_that_settles_it(given, letter, write, load):
    path = numeric(write, 2)
    with pytest.raises(UserError, match=r"line 1.*'2'.*--answer-format index0 or index1 or text"):
        load(path)
    assert load(path, answer_format=given).problems[0].answer == letter


def test_golds_that_are_no_index_show_that_a_number_is_an_options_text(write, load):
    path = numeric(write, 2, 40.0, options=[40, 7, 9, 2])
    assert [problem.answer for problem in load(path).problems] == ["D", "A"]


def test_rows_that_contradict_each_other_are_refused(write, load):
    with pytest.raises(UserError, match="--answer-format"):
        load(numeric(write, 0, 3, options=THREE))


def test_one_stray_gold_is_left_out_and_never_read_another_way(write, load):
    loaded = load(numeric(write, *[0, 1, 2] * 20, 3, "AC", options=THREE))
    assert [problem.answer for problem in loaded.problems] == list("ABC" * 20)
    assert "2 of 62 rows for having an answer that names none" in loaded.warnings[0]


def test_options_that_are_letters_do_not_capture_a_letter(write, load):
    types = {"question": "Which blood type?", "choices": ["B", "O", "A"], "answer": "A"}
    with pytest.raises(UserError, match="--answer-format letter or text"):
        load(write("a.jsonl", [types]))
    for gold, letter in (("B", "A"), ("sky", "C")):
        rows = [types, {"question": Q, "choices": THREE, "answer": gold}]
        assert load(write("a.jsonl", rows)).problems[0].answer == letter


@pytest.mark.parametrize(
    "layout",
    [
        {"Correct Answer": "sky", "Incorrect Answer 1": "grass", "Incorrect Answer 2": "coal"},
        {"distractor2": "coal", "distractor1": "grass", "correct_answer": "sky"},
        {"answer": "sky", "incorrect_answers": ["grass", "coal"]},
        {"mc1_targets": {"choices": ["sky", "grass", "coal"], "labels": [1, 0, 0]}},
    ],
)
def test_a_right_option_in_a_fixed_place_is_shuffled_by_the_rows_text(layout, write, load):
    rows = [{"question": f"Question {n}"} | layout for n in range(300)]
    problems = load(write("a.jsonl", rows)).problems
    assert all(f"\n{p.answer}. sky" in p.problem and len(p.options) == 3 for p in problems)
    assert all(70 < Counter(p.answer for p in problems)[letter] < 130 for letter in "ABC")
    assert load(write("b.jsonl", rows[::-1])).problems == problems[::-1]
    assert "".join(p.answer for p in problems[:8]) == "CAABACBA"  # stored runs depend on the order


def test_options_are_not_shuffled_under_solutions_that_may_name_them(write, load):
    row = {"question": Q, "choices": THREE, "answer": "A", "rationale": "It is A."}
    loaded = load(write("a.jsonl", [row] * 20))
    assert {p.problem for p in loaded.problems} == {ASKED} and "first" in loaded.warnings[0]


def test_columns_named_a_and_b_are_no_options_unless_the_golds_name_them(write, load):
    rows = [{"question": "Add them.", "a": n, "b": 1, "answer": n + 1} for n in range(1, 9)]
    loaded = load(write("a.jsonl", rows))
    assert [(p.problem, p.answer) for p in loaded.problems[:2]] == [("Add them.", a) for a in "23"]
    assert "'a', 'b' are not read" in loaded.warnings[0]


def test_options_that_cannot_be_told_apart_are_still_shown(write, load):
    loaded = load(write("a.jsonl", [{"question": Q, "options": "grass or sky", "answer": "sky"}]))
    assert loaded.problems[0].problem == f"{Q}\n\ngrass or sky" and "apart" in loaded.warnings[0]


BOTH = f"{STORY}\n\n{Q}"
PARTS = {
    "boolq": ({"question": Q, "passage": STORY, "answer": True}, (BOTH, "", "true")),
    "drop": (
        {"passage": STORY, "question": Q, "answers_spans": {"spans": ["2", "2"], "types": []}},
        (BOTH, "", "2"),
    ),
    "squad": ({"context": STORY, "question": Q, "answers": {"text": ["sky"]}}, (BOTH, "", "sky")),
    "pubmedqa": (
        {"question": Q, "context": {"contexts": [STORY], "labels": ["x"]}, "final_decision": "no"},
        (BOTH, "", "no"),
    ),
    "race": (
        {"article": STORY, "question": Q, "options": THREE, "answer": "B"},
        (f"{STORY}\n\n{ASKED}", "", "B"),
    ),
    "dolly": ({"instruction": Q, "context": STORY, "response": "Sky"}, (BOTH, "Sky", "Sky")),
    "alpaca": (
        {"instruction": "Add 1 to it.", "input": "1", "output": BOXED},
        ("Add 1 to it.\n\n1", BOXED, "2"),
    ),
    "triviaqa": ({"question": Q, "answer": {"value": "sky", "aliases": ["air"]}}, (Q, "", "sky")),
    "no options": ({"question": Q, "options": "[]", "answer": 2}, (Q, "", "2")),
    "the row again": (
        {"instruction": Q, "output": BOXED, "text": f"User: {Q} Reply: {BOXED}"},
        (Q, BOXED, "2"),
    ),
    "input and target": ({"input": Q, "target": 2.0}, (Q, "", "2.0")),
    "prompt and label": ({"prompt": Q, "label": "2"}, (Q, "", "2")),
    "metamath": (
        {"query": Q, "response": "1 + 1\nThe answer is: 2"},
        (Q, "1 + 1\nThe answer is: 2", "2"),
    ),
    "a label beside a box": ({"problem": Q, "solution": BOXED, "label": 1}, (Q, BOXED, "2")),
    "a passage that is there": (
        {"body": STORY * 2, "question": STORY * 2 + Q, "answer": 2},
        (STORY * 2 + Q, "", "2"),
    ),
    "bare working": ({"question": Q, "answer": "$1+1=\\boxed{2}$"}, (Q, "$1+1=\\boxed{2}$", "2")),
    "an answer in two parts": (
        {"question": Q, "answer": "x=\\boxed{1}, y=\\boxed{2}"},
        (Q, "", "x=\\boxed{1}, y=\\boxed{2}"),
    ),
}


@pytest.mark.parametrize("layout", PARTS)
def test_every_part_of_the_problem_is_read(layout, write, load):
    row, expected = PARTS[layout]
    loaded = load(write("a.jsonl", [row]))
    assert [(p.problem, p.solution, p.answer) for p in loaded.problems] == [expected]
    assert not loaded.warnings


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ({"picks": THREE, "answer": "B"}, "'picks' is not read"),
        ({"choices": [{"message": {"content": "2"}}], "answer": 2}, "'choices' is not read"),
        ({"response": BOXED, "answer": 3}, "another answer than the gold"),
    ],
)
def test_what_cannot_be_read_safely_draws_a_warning(row, warning, write, load):
    loaded = load(write("a.jsonl", [{"question": Q} | row]))
    assert loaded.problems[0].problem == Q and warning in loaded.warnings[0]


def saved(write, suffix, rows):
    path = write(f"a.{suffix}", rows)
    if suffix == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), path)
    return path


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize(
    "extra",
    [
        lambda n: {"starter_code": "def f():" if n == 150 else ""},
        lambda n: {"blurb": f"The shelf holds {n} jars."},
        lambda n: {"meta": {"context": STORY}},
        lambda n: {"image": {"path": "a.png"}},
        lambda n: {"prompt": STORY},
    ],
)
def test_an_unread_column_that_may_be_part_of_the_problem_is_named(extra, suffix, write, load):
    rows = [{"id": n, "question": Q, "answer": 1} | extra(n) for n in range(200)]
    loaded = load(saved(write, suffix, rows))
    [warning], [name] = loaded.warnings, extra(0)
    assert f"'{name}" in warning and "--problem-template" in warning and "'id'" not in warning
    assert f"unread: id, {name}" in loaded.summary()


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
def test_the_papers_columns_read_as_with_the_first_reader_and_draw_no_warning(suffix, write, load):
    long = "Let us think about this for a while. It is hard."
    rows = [
        {
            "source": "olympiads",
            "problem": f"What is {n} + 2?",
            "solution": BOXED,
            "messages": [{"role": "user", "content": long}],
            "system": "Your role is to think at length.",
            "conversations": [{"from": "user", "value": long}],
            "generated_token_count": 9,
            "correct": True,
            "Question": f"Return your response in a box. Add two to {n}.",
            "COT_Reason": f"{long} {n}",
            "Answer": answer,
        }
        for n, answer in enumerate(["2", "", "x = \\boxed{2}"])
    ]
    path = saved(write, suffix, rows)
    assert load(path).fingerprint == load(path, reader=1).fingerprint and not load(path).warnings


def test_a_system_column_belongs_to_the_chat_that_is_read(write, load):
    chat = [{"from": "human", "value": Q}, {"from": "gpt", "value": BOXED}]
    path = write("a.jsonl", [{"system": "Be brief.", "conversations": chat}])
    assert load(path).problems[0].system == "Be brief."


@pytest.mark.parametrize(
    ("template", "text"),
    [
        (r"{Meta.story}\n\n{q}", "S\n\n{n}"),
        (
            r"{q} \neq \frac{n}{q} {{q}}\nin \boxed{answer}",
            "{n} \\neq \\frac{n}{q} {q}\nin \\boxed{answer}",
        ),
        ("{n}: {options}", "4: A. grass\nB. sky\nC. coal"),
    ],
)
def test_a_template_builds_the_problem_from_any_columns(template, text, write, capsys):
    row = {"meta": {"story": "S"}, "q": "{n}", "n": 4, "choices": THREE, "answer": "B"}
    assert main(["data", str(write("a.jsonl", [row])), "--problem-template", template]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["problem"] == text
    assert ("'choices'" in err) == ("options" not in template)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"problem_template": "{contxt} {question}"}, "no column 'contxt'.*question, answer"),
        ({"problem_template": "question"}, "names no column"),
        ({"problem_template": "{question}", "problem_column": "question"}, "not both"),
        ({"problem_template": "{question}", "reader": 1}, "--reader 1 has no"),
    ],
)
def test_a_mistaken_template_is_refused(flags, message, write, load):
    with pytest.raises(UserError, match=message):
        load(write("a.jsonl", [{"question": Q, "answer": 1}]), **flags)


@pytest.mark.parametrize(
    ("name", "answers", "held"),
    [
        ("alpaca.json", "23 21", "numbers.\n\n14 and 9"),
        ("choices_with_index.jsonl", "C A", "C. carbon dioxide"),
        ("gpqa_style.csv", "D", "D. neutron"),
        ("messages_text_parts_under_value.jsonl", "13", "8 + 5"),
        ("options_list_with_letter.jsonl", "B", "\nB. 45 km/h"),
        ("options_object_with_label.jsonl", "D", "D. 11"),
        ("options_text_with_letter.jsonl", "C", "\nC. 6\n"),
        ("problems.xlsx", "7 1.5 3/4 1250", "half of 14"),
        ("prompt_completion.jsonl", "15 3", "9 + 6"),
        ("worked_solution_little_prose.csv", "4 2t+6 7 9", "81"),
    ],
)
def test_the_sample_layouts_need_no_flag(name, answers, held, public_data, load):
    loaded = load(public_data.parent / "layouts" / name)
    assert [problem.answer for problem in loaded.problems] == answers.split()
    assert held in loaded.problems[0].problem and not loaded.warnings


@pytest.mark.parametrize(
    "name", ["svamp", "asdiv", "mawps_singleop", "mmlu_stem", "college_math", "gaokao2023en"]
)
def test_further_public_sets_are_read_whole(name, public_data, load):
    path = public_data / f"more/{name}.jsonl"
    with path.open(encoding="utf-8") as file:
        rows = [{key.lower(): cell for key, cell in json.loads(line).items()} for line in file]
    for problem, row in zip(load(path, need_answer=False).problems, rows, strict=True):
        assert all(row.get(k, "").strip() in problem.problem for k in ("body", "question", "input"))
        if "choices" in row:
            assert problem.answer == "ABCD"[row["answer"]]
            assert all(text.strip() in problem.problem for text in row["choices"])


def test_the_benchmarks_read_as_with_the_first_reader(public_data, load):
    for path in (public_data / "benchmarks").iterdir():
        loaded = load(path)
        assert loaded.problems == load(path, reader=1).problems and not loaded.warnings


def test_maths_solutions_in_an_answer_column_give_their_boxes(public_data, tmp_path, load):
    problems = load(public_data / "benchmarks/math500.jsonl").problems
    with (tmp_path / "a.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(
            [("Question", "Answer"), *((p.problem, p.solution) for p in problems)]
        )
    assert load(tmp_path / "a.csv").problems == problems
