"""Results that the first grader judged, beside and within those of today's."""

import json
import shutil
from pathlib import Path

import pytest

from egrsd_ds.cli.main import main
from egrsd_ds.comparison.groups import group_results
from egrsd_ds.comparison.tables import pages_of
from egrsd_ds.evaluation.resume import STATE, samples_done
from egrsd_ds.evaluation.samples_file import SAMPLES, read_samples
from egrsd_ds.evaluation.summary_file import SUMMARY, read_result
from egrsd_ds.rewards.verdict import GRADER_VERSION
from tests.comparison.made_up import trained, write_result

STORED = Path(__file__).parents[1] / "stored" / "v1" / "eval"


def rewrite_samples(folder, change):
    lines = (folder / SAMPLES).read_text().splitlines()
    rows = change([json.loads(line) for line in lines])
    (folder / SAMPLES).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def old(tmp_path):
    """A released evaluation, whose first sample only today's grader can read."""
    folder = shutil.copytree(STORED, tmp_path / "old")

    def tagged(rows):
        completion = f"</think><answer>{rows[0]['gold']}</answer>"
        unread = {"completion": completion, "correct": False, "status": "unanswered"}
        return [rows[0] | unread, *rows[1:]]

    rewrite_samples(folder, tagged)
    return folder


def as_first_version(result):
    summary = json.loads((result.folder / SUMMARY).read_text())
    del summary["grader_version"]
    (result.folder / SUMMARY).write_text(json.dumps(summary))
    return read_result(result.folder)


def warnings(*results):
    (page,) = pages_of(group_results(results))
    return " ".join(page.warnings)


def test_what_records_no_version_has_the_first():
    assert read_result(STORED).grader_version == 1
    assert {sample.grader_version for sample in read_samples(STORED)} == {1}


def test_a_comparison_names_the_rows_of_each_version(tmp_path):
    base, new = write_result(tmp_path / "base"), write_result(tmp_path / "new", trained())
    assert "GRADERS" not in warnings(base, new)
    said = warnings(as_first_version(base), new)
    assert f"version 1 graded untrained; version {GRADER_VERSION} graded egrsd" in said
    assert f"egrsd grade {base.folder}" in said


def test_seeds_of_one_row_are_not_mixed_in_silence(tmp_path):
    first, second = (write_result(tmp_path / str(n), trained(seed=n), 5 + n) for n in (1, 2))
    assert "DIFFERENT GRADERS" in warnings(as_first_version(first), second)


def test_a_reward_function_s_scores_have_no_version(tmp_path):
    base = write_result(tmp_path / "base", reward_function="my.py:reward")
    new = write_result(tmp_path / "new", trained(), reward_function="my.py:reward")
    assert "GRADERS" not in warnings(as_first_version(base), new)


def test_a_regraded_evaluation_takes_the_place_of_its_original(old, tmp_path):
    assert main(["grade", str(old), f"--output-dir={tmp_path / 'new'}"]) == 0
    new = read_result(tmp_path / "new")
    assert new.grader_version == GRADER_VERSION
    assert next(read_samples(new.folder)).correct and not next(read_samples(old)).correct
    (group,) = group_results([read_result(old), new])
    assert [row.results for row in group.rows] == [[new]]
    assert "GRADERS" not in warnings(read_result(old), new)


def test_a_finished_evaluation_says_that_its_grader_is_older(old, caplog):
    samples_done(old, json.loads((old / STATE).read_text())["identity"])
    assert f"egrsd grade {old}" in caplog.text


def test_an_unfinished_evaluation_ends_with_the_verdicts_of_one_version(old):
    from egrsd_ds import evaluate

    (old / SUMMARY).unlink()
    rewrite_samples(old, lambda rows: rows[:4])
    kept = [sample.completion for sample in read_samples(old)]
    result = evaluate(recipe=old / "config.yaml", output_dir=old).last
    samples = list(read_samples(old))
    assert len(samples) == 6 and [sample.completion for sample in samples[:4]] == kept
    assert {sample.grader_version for sample in samples} == {result.grader_version}
    assert samples[0].correct
    assert result.avg == pytest.approx(100 * sum(sample.correct for sample in samples) / 6)
