"""Intervals and verdicts on made-up attempts, for what the demo model cannot be made to do."""

import numpy as np
import pytest

from egrsd_ds import resolve_training
from egrsd_ds.auditing import estimates
from egrsd_ds.auditing.examine import _numbers
from egrsd_ds.auditing.references import candidates, placebos
from egrsd_ds.auditing.trials import Attempt, Student, Trial
from egrsd_ds.data.problem import Problem
from egrsd_ds.rewards.verdict import Verdict
from egrsd_ds.training.references import Reference
from tests.training.test_step import TOKENIZER


def attempts(scores, text="So it is."):
    """`scores` are those of each of 30 problems."""
    return [
        Attempt(problem, text, (5, 6, 7), True, Verdict.of(score, None))
        for problem in range(30)
        for score in scores
    ]


def audited(student, teacher, text="So it is.", favours=1, kept_mass=0.95, **given):
    settings = resolve_training(**given)
    rollouts = dict(enumerate(attempts(student)))
    own = dict.fromkeys(rollouts, np.full(3, -1, np.float32))
    scores = {
        index: np.array([[favours * each.verdict.score - 1, 0.5]] * 3, np.float32)
        for index, each in rollouts.items()
    }
    candidate = candidates(settings, settings.teacher_prompts, len(student), ())[0]
    prompts, controls = dict.fromkeys(range(30), ""), list(rollouts.values())
    trial = Trial(candidate, scores, {}, attempts(teacher, text), controls, prompts)
    numbers = _numbers(
        settings, Student([Problem("")] * 30, rollouts, own, kept_mass), [trial], {}, TOKENIZER
    )
    return numbers["run"], numbers["references"]["solution"]


def test_a_teacher_that_cites_its_reference_is_not_one_to_copy():
    cites = "As the reference solution shows, it is."
    run, teacher = audited([0, 1], [1, 1], cites, method="opsd")
    assert run["verdict"] == teacher["verdict"] == "unclear" and "cite" in teacher["reason"]
    assert teacher["citation_change"]["value"] == 1
    assert audited([0, 1], [1, 1], cites)[1]["verdict"] == "helps"  # egrsd samples no such words


def test_a_good_teacher_cannot_save_a_reward_method_with_no_signal():
    run, teacher = audited([0, 0], [1, 1])
    assert (run["verdict"], teacher["verdict"]) == ("harms", "helps")
    assert run["flags"] == teacher["flags"] == "--method opsd --reference solution"


def test_a_model_that_solves_everything_has_nothing_to_gain():
    run, teacher = audited([1, 1], [1, 1])
    assert run["verdict"] == teacher["verdict"] == "unclear"


def test_ratios_that_favour_wrong_rollouts_are_reported():
    run, teacher = audited([0, 1], [0, 1], favours=-1)
    assert run["verdict"] == "unclear" and teacher["separation"]["value"] == 0


def test_a_sampler_that_drops_much_of_the_mass_needs_the_mask():
    run, _ = audited([0, 1], [1, 1], kept_mass=0.4)
    assert (run["verdict"], run["flags"]) == ("harms", "--sampling-mask")
    assert audited([0, 1], [1, 1], kept_mass=0.4, sampling_mask=True)[0]["verdict"] == "helps"


def test_partial_scores_are_compared_as_scores():
    run, teacher = audited([0.2, 0.3], [0.7, 0.8], method="opsd")
    assert (
        run["verdict"] == "helps" and "scores 0.75 where the student scores 0.25" in run["reason"]
    )
    assert teacher["teacher_accuracy"]["value"] == 0


def test_a_placebo_is_never_the_problems_own_reference():
    a, b = Reference("a"), Reference("b")
    assert placebos(dict(enumerate([a, None, a, a, b, b])), 2) == dict(
        enumerate([b, None, b, b, a, a])
    )
    assert placebos({0: a, 1: a}, 1) == {0: None, 1: None}


@pytest.mark.parametrize("problems", [8, 32])
def test_the_intervals_hold_the_truth_about_95_times_in_100(problems):
    rng, held = np.random.default_rng(0), []
    for _ in range(150):
        chance = rng.uniform(0, 0.8, problems)
        teacher, student = (dict(enumerate(rng.binomial(2, p) / 2)) for p in (chance + 0.2, chance))
        short, long = (dict(enumerate(rng.gamma(8, scale, problems))) for scale in (3, 4))
        gain, ratio = estimates.difference(teacher, student), estimates.ratio(short, long)
        held.append((gain.low <= 0.2 <= gain.high, ratio.low <= 0.75 <= ratio.high))
    assert all(0.9 <= share < 1 for share in np.mean(held, axis=0))
