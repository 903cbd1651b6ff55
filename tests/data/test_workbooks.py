"""Excel workbooks, written by openpyxl."""

import datetime
import zipfile

import openpyxl
import pytest

from egrsd_ds.data import xlsx_rows
from egrsd_ds.errors import UserError

HEADER = ["Question", "Answer"]


@pytest.fixture
def workbook(tmp_path):
    def save(edit=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(sheet)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


SHOWN = [
    (0.1 + 0.2, "General", "0.3"),
    (1250.0, "General", "1250"),
    (0.00001, "General", "0.00001"),
    (0.5, "0.00", "0.50"),
    (2.675, "0.00", "2.68"),
    (7, "000", "007"),
    (1234567.5, "#,##0", "1,234,568"),
    (0.125, "0.0%", "12.5%"),
    (0.75, "# ?/?", "3/4"),
    (-2.5, "# ??/??", "-2 1/2"),
    (0.5, "?/8", "4/8"),
    (12345, "0.00E+00", "1.23E+04"),
    (0.09999, "0.0E+00", "1.0E-01"),
    (-5, '"$"#,##0.00_);[Red]\\("$"#,##0.00\\)', "-$5.00"),
    (5, '_("$"* #,##0.00_);_("$"* \\(#,##0.00\\);_("$"* "-"??_);_(@_)', "$5.00"),
    (3, "0.0\\ [$€-407]", "3.0 €"),
    (12, '0" cm"', "12 cm"),
    (2500000, '0.0,,"M"', "2.5M"),
    (datetime.time(14, 5), "h:mm AM/PM", "2:05 PM"),
    (datetime.timedelta(hours=26, minutes=3), "[h]:mm", "26:03"),
    (datetime.date(2024, 3, 4), "d-mmm", "4-Mar"),
    (datetime.date(2024, 3, 4), "yyyy-mm-dd", "2024-03-04"),
]


def test_cells_read_as_they_are_shown(workbook, load):
    def edit(sheet):
        for row, (_, code, _) in enumerate(SHOWN, 2):
            sheet.cell(row, 2).number_format = code

    loaded = load(workbook(edit, one=[HEADER, *(["p", value] for value, _, _ in SHOWN)]))
    assert [problem.answer for problem in loaded.problems] == [shown for _, _, shown in SHOWN]
    assert "row 22 and 1 more: a date" in loaded.warnings[0]


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, data.replace(old, new))
    return path


def test_a_formula_gives_its_saved_result_and_is_never_run(workbook, load):
    path = workbook(one=[HEADER, ["saved", "=1+1"], ["unsaved", "=2+2"], ["error", "#DIV/0!"]])
    loaded = load(rewritten(path, b"<f>1+1</f><v />", b"<f>1+1</f><v>5</v>"))
    assert [(p.problem, p.answer) for p in loaded.problems] == [("saved", "5")]
    assert "row 3: a formula with no saved" in loaded.warnings[0] and "row 4" in loaded.warnings[1]


def test_a_title_is_skipped_and_a_merged_passage_is_in_each_of_its_rows(workbook, load):
    rows = [["Week 3"], [], [None, "Passage", *HEADER], [None, "S", "p", 1], [None, None, "q", 2]]
    rows += [[], [None, None, "r", 3]]
    loaded = load(workbook(lambda sheet: sheet.merge_cells("B4:B5"), one=rows))
    assert [problem.problem for problem in loaded.problems] == ["S\n\np", "S\n\nq", "r"]


def test_the_sheet_is_the_one_with_problems_or_the_one_that_is_named(workbook, load):
    def sheet(answer):
        return [HEADER, ["p", answer]]

    loaded = load(workbook(Notes=[["Question"], ["Ask Ann."]], Empty=[], Sums=sheet(1)))
    assert loaded.problems[0].answer == "1" and "not 'Notes'." in loaded.warnings[0]
    path = workbook(Test=sheet(1), Train=sheet(2))
    assert [load(path, default_split=s).problems[0].answer for s in ("test", "train")] == ["1", "2"]
    path = workbook(May=sheet(1), June=sheet(2))
    with pytest.raises(UserError, match=r"May, June.*--dataset-split"):
        load(path)
    assert load(path, dataset_split="june").problems[0].answer == "2"
    with pytest.raises(UserError, match=r"no sheet 'July'.*May, June"):
        load(path, dataset_split="July")


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_CELLS"])
def test_a_workbook_over_a_limit_is_refused(limit, workbook, load, monkeypatch):
    monkeypatch.setattr(xlsx_rows, limit, 10)
    with pytest.raises(UserError, match=r"over the limit.*CSV"):
        load(workbook(one=[HEADER, *[["p", 1]] * 10]))


def test_a_workbook_among_shards_is_passed_over(workbook, write, load):
    folder = workbook(one=[HEADER, ["sheet", 1]]).parent
    assert load(folder).problems[0].problem == "sheet"
    write("b.jsonl", [{"problem": "shard", "answer": 1}])
    assert [problem.problem for problem in load(folder).problems] == ["shard"]
