import itertools
from dataclasses import replace

import pytest

from egrsd_ds.comparison.groups import group_results
from egrsd_ds.comparison.tables import pages_of
from egrsd_ds.errors import UserError
from egrsd_ds.evaluation.summary_file import Subject
from tests.comparison.made_up import UNTRAINED, trained, write_result


@pytest.fixture
def result(tmp_path):
    numbers = itertools.count()
    return lambda *given, **named: write_result(tmp_path / str(next(numbers)), *given, **named)


def seeds_by_label(results):
    (group,) = group_results(results)
    return {row.label: len(row.seeds) for row in group.rows}


def test_seeds_are_one_row_whatever_their_layout(result):
    layouts = [{}, {"micro_batch_size": 2, "deepspeed": "zero3"}, {"save_steps": 5, "samples": 9}]
    results = [result(trained(seed=n, **layout), 8 + 2 * n) for n, layout in enumerate(layouts)]
    (row,) = group_results(results)[0].rows
    assert len(row.seeds) == 3
    assert (row.scores["avg"].estimate.value, row.scores["avg"].sd) == pytest.approx((50, 10))


def test_labels_name_only_what_differs(result):
    methods = [result(trained(method=name)) for name in ("sft", "grpo", "rlsd", "cl-egrsd")]
    assert list(seeds_by_label([*methods, result()])) == [
        *("untrained", "sft", "grpo", "rlsd", "cl-egrsd")
    ]
    swept = [result(trained(step, gamma=gamma)) for gamma in (0, 0.3) for step in (100, 25)]
    assert list(seeds_by_label(swept)) == [
        f"egrsd gamma={gamma} step {step}" for gamma in (0, 0.3) for step in (25, 100)
    ]


def test_a_label_stays_short_when_many_settings_differ(result):
    other = trained(learning_rate=0.1, batch_size=3, top_k=5, lora_rank=2)
    assert list(seeds_by_label([result(trained(learning_rate=0.2)), result(other)])) == [
        "egrsd learning_rate=0.2 (+3 more)",
        "egrsd learning_rate=0.1 (+3 more)",
    ]


def test_a_longer_run_is_another_row_only_if_its_schedule_depends_on_the_length(result):
    def pair(**settings):
        return [result(trained(25, max_steps=n, seed=n, **settings)) for n in (50, 100)]

    assert seeds_by_label(pair()) == {"egrsd": 2}
    assert len(seeds_by_label(pair(lr_schedule="cosine"))) == 2


def test_a_setting_that_an_earlier_release_lacked_does_not_split_a_row(result):
    old = trained(seed=1)
    del old.training_settings["weight_decay"]
    assert seeds_by_label([result(old), result(trained())]) == {"egrsd": 2}


def test_a_repeat_is_never_another_seed(result):
    first, copy = result(trained()), result(trained())
    assert seeds_by_label([first, first, copy]) == {"egrsd": 1}
    again, other = result(trained(), 12, seed=1), result(trained(seed=1), 15)
    (row,) = group_results([first, copy, again, other])[0].rows
    assert len(row.seeds) == 2
    assert row.scores["avg"].estimate.value == pytest.approx((55 + 75) / 2)


def test_adapters_from_elsewhere_are_told_apart_by_their_weights(result):
    subjects = [
        Subject(model="demo", adapter=path, adapter_sha256=digest)
        for path, digest in (("/x/a/final", "1"), ("/x/b/final", "2"), ("/x/b/final", "3"))
    ]
    assert list(seeds_by_label([*map(result, subjects)])) == ["a/final", "b/final", "b/final (2)"]


def test_each_model_is_set_against_its_own_untrained_row(result):
    results = [result(trained(model="org/big"), 18), result(trained(), 12), result()]
    results.append(result(replace(UNTRAINED, model="org/big", step=0), 17))
    rows = [row for row in group_results(results)[0].rows if row.differences]
    assert {r.label: (r.baseline, round(r.differences["avg"].estimate.value)) for r in rows} == {
        "big egrsd": ("big untrained", 5),
        "demo egrsd": ("demo untrained", 10),
    }


def test_the_baseline_can_be_chosen(result):
    results = [result(), result(trained(method="sft"), 4), result(trained(), 12)]
    for baseline in ("sft", results[1:2]):
        assert [r.baseline for r in group_results(results, baseline)[0].rows] == [
            "sft",
            None,
            "sft",
        ]
    assert not any(row.differences for row in group_results(results, "none")[0].rows)
    with pytest.raises(UserError, match="The rows are: untrained; sft; egrsd"):
        group_results(results, "grpo")
    with pytest.raises(UserError, match="several rows"):
        group_results(results, results)


@pytest.mark.parametrize(
    ("change", "said"),
    [({"max_new_tokens": 7}, "max_new_tokens 7"), ({"benchmarks": {"maths": "edited"}}, "edited")],
)
def test_other_protocols_are_flagged_and_not_ranked(result, change, said):
    groups = group_results([result(), result(trained(), 20, **change)])
    assert [[row.differences for row in group.rows] for group in groups] == [[None], [None]]
    pages = pages_of(groups)
    assert "DIFFERENT PROTOCOLS" in pages[0].warnings[0]
    assert said in pages[1].warnings[0]
    assert not any(c.mark for p in pages for t in p.tables for c in t.lines[0].cells.values())
