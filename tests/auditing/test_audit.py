"""`egrsd audit` and `--preflight` on the demo model, whose teachers are known."""

import itertools
import json
import os
import shlex
from statistics import fmean

import pytest

from egrsd_ds import UserError, audit, resolve_training, train
from egrsd_ds.auditing import examine
from egrsd_ds.cli.main import main
from egrsd_ds.cli.train import parser
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.tracking.tracker import client, run_id_of
from tests.support import browser, oracle
from tests.training.test_step import chat

OWN = {"audit_references": "none", "audit_problems": 16}
HOSTILE = '</pre><script>alert(1)</script><img src="http://127.0.0.1:9/x" onerror="alert(2)">$model'


def rows(count=16, **columns):
    """The demo's problems. Each of `columns` is a function of a problem and the next one."""
    pairs = itertools.pairwise(demo_problems("train")[: count + 1])
    return [
        {"problem": own.problem, "solution": own.solution, "answer": own.answer}
        | {name: make(own, other) for name, make in columns.items()}
        for own, other in pairs
    ]


def verdicts(done):
    return {name: found["verdict"] for name, found in done.references.items()}


def assert_flags_work(done, **given):
    for found in (done.numbers["run"], *done.references.values()):
        resolve_training(**given | parser().given(shlex.split(found["flags"])))


def test_the_command_judges_each_reference_and_writes_no_run(tmp_path, capsys):
    assert main(["audit", "--audit-problems=32", f"--output-dir={tmp_path}"]) == 0
    numbers = json.loads((tmp_path / "audit.json").read_text())
    found = {name: each["verdict"] for name, each in numbers["references"].items()}
    assert found.pop("sibling") != "harms"
    assert found == {"solution": "helps", "answer": "harms", "sibling_reply": "harms"}
    printed = " ".join(capsys.readouterr().out.split())
    assert "sdpo's defaults would harm" in printed and "This run: helps" in printed
    assert "drops words of doubt" in printed  # it was pretrained to say "wait" half as often
    assert numbers["references"]["answer"]["flags"] == "--reference solution"
    assert [path.name for path in sorted(tmp_path.glob("[!.]*"))] == ["audit.json", "report.html"]

    run_id = run_id_of(tmp_path / ".audit" / "1")
    logged = client().get_run(run_id).data
    assert (logged.tags["egrsd.kind"], logged.tags["egrsd.verdict.answer"]) == ("audit", "harms")
    assert logged.metrics["solution/gain_low"] == numbers["references"]["solution"]["gain"]["low"]
    assert {each.path for each in client().list_artifacts(run_id)} == {"audit.json", "report.html"}
    assert train(max_steps=1, batch_size=1, output_dir=tmp_path).mlflow_run_id != run_id


def test_sdpos_defaults_harm_and_the_flags_name_a_teacher_that_helps(tmp_path):
    given = {"method": "sdpo", "group_size": 4}
    done = audit(**given, audit_problems=24, audit_references="solution", output_dir=tmp_path)
    assert verdicts(done) == {"sibling": "harms", "solution": "helps"}
    assert (done.verdict, done.numbers["run"]["flags"]) == ("harms", "--reference solution")
    assert_flags_work(done, **given)


def test_another_rows_solution_does_not_help(tmp_path):
    shuffled = rows(solution=lambda own, other: other.solution)
    done = audit(dataset=shuffled, method="opsd", **OWN, output_dir=tmp_path)
    assert verdicts(done) == {"solution": "harms"} and done.verdict == "harms"
    assert done.numbers["run"]["flags"] == "--method grpo"


def test_data_with_no_solutions_is_audited_with_what_it_has(tmp_path):
    answers = [{"problem": row["problem"], "answer": row["answer"]} for row in rows()]
    done = audit(dataset=answers, **OWN | {"audit_references": "answer"}, output_dir=tmp_path)
    assert verdicts(done) == {"answer": "harms"} and "solution" in done.numbers["skipped"]
    assert done.verdict == "unclear" and "has no solution column" in done.numbers["run"]["reason"]


def test_the_figures_are_those_of_plain_passes(demo_adapter, tmp_path, monkeypatch):
    seen, real = [], examine.figures_of
    monkeypatch.setattr(examine, "figures_of", lambda *given: seen.append(given) or real(*given))
    given = {"adapter": demo_adapter, "gamma": 0.8, "audit_problems": 8}
    found = audit(**OWN | given, output_dir=tmp_path).references["solution"]
    ((student, trial, *_),) = seen
    base, adapted = (oracle.plain_model(MODEL_FOLDER, each) for each in (None, demo_adapter))
    ratios, placebos, entropies, right = [], [], [], []
    for rollout in student.rollouts.values():
        own, other = (student.problems[(rollout.problem + step) % 8] for step in (0, 1))
        prompts = [chat(own.problem, each.solution, "again") for each in (own, other)]
        logs = [oracle.log_distribution(base, prompt, rollout.tokens) for prompt in prompts]
        logs.append(oracle.log_distribution(adapted, chat(own.problem), rollout.tokens))
        teacher, placebo, plain = (oracle.picked(each, rollout.tokens).detach() for each in logs)
        ratios.append(teacher - plain)
        placebos.append(placebo - plain)
        entropies.append(-(logs[0].exp() * logs[0]).sum(-1).detach())
        right.append(oracle.demo_reward(rollout.text, own.answer, 0, 1, 0))

    def separation(log_ratios):
        groups = [range(at, at + 4) for at in range(0, 32, 4)]
        pairs = [[(i, j) for i in g for j in g if right[i] > right[j]] for g in groups]
        means = [float(each.mean()) for each in log_ratios]
        return fmean(fmean(means[i] > means[j] for i, j in each) for each in pairs if each)

    largest, weights, gates = max(1, *(each.max() for each in entropies)), [], []
    for log_ratio, entropy, reward in zip(ratios, entropies, right, strict=True):
        advantage = reward - fmean(right)
        sign = 1 if advantage > 0 else -1
        weights += (abs(advantage) * (sign * log_ratio).exp().clip(0.8, 1.2)).tolist()
        gates += (1 - 0.8 * entropy / largest).clip(0.1, 1).tolist()
    gated = [weight * gate for weight, gate in zip(weights, gates, strict=True)]
    moved = sum(abs(a / sum(gated) - b / sum(weights)) for a, b in zip(gated, weights, strict=True))
    lengths = (fmean(len(x.tokens) for x in side) for side in (trial.replies, trial.controls))
    expected = {
        "student_accuracy": fmean(right),
        "separation": separation(ratios),
        "placebo_separation": separation(placebos),
        "over_placebo": separation(ratios) - separation(placebos),
        "gate_removed": 1 - sum(gated) / sum(weights),
        "gate_moved": moved / 2,
        "length_ratio": next(lengths) / next(lengths),
    }
    assert {name: found[name]["value"] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert all(found[name]["low"] < found[name]["high"] for name in expected)


def test_a_reward_that_is_always_0_harms_only_where_it_moves_the_model(tmp_path):
    done = audit(max_completion_length=8, **OWN, output_dir=tmp_path)
    assert done.verdict == "harms" and "cut off" in done.numbers["run"]["reason"]

    def never(completion, row):
        return 0

    given = {"method": "grpo", "group_size": 2, "reward_function": never}
    done = audit(**given, **OWN, max_completion_length=4, output_dir=tmp_path)
    assert done.verdict == "unclear" and not done.references


def test_feedback_is_compared_with_fresh_rollouts(tmp_path):
    def reward(completion, row):
        return 1 if completion.endswith(f"{{{row['answer']}}}") else (0, row["solution"])

    given = {"reward_function": reward, "dataset": rows(24), "reference": "feedback"}
    given |= {"feedback_template": "{problem} hint {feedback}\n\nagain", "method": "opsd"}
    done = audit(**given, **OWN | {"audit_problems": 24}, output_dir=tmp_path)
    found = done.references["feedback"]
    # Only wrong rollouts have feedback, so against those the student would score 0.
    assert found["verdict"] == "helps" and 0.35 < found["student_accuracy"]["value"] < 0.8
    assert 0.2 < found["coverage"]["value"] < 0.6 and found["separation"] is None


def test_another_model_replies_itself(small_models, tmp_path):
    given = {"method": "opd", "teacher_model": small_models("llama"), "max_completion_length": 48}
    done = audit(**given, **OWN, output_dir=tmp_path)
    found = done.references["teacher_model"]
    assert done.verdict == "harms" and found["teacher_accuracy"]["value"] == 0
    assert found["placebo_separation"] is None


@pytest.mark.parametrize("method", ["sft", "grpo", "crisp"])
def test_a_method_with_no_reference_is_told_which_would_help(method, tmp_path):
    sizes = {"audit_problems": 16, "audit_rollouts": 3, "audit_references": "solution"}
    done = audit(method=method, **sizes, output_dir=tmp_path)
    assert (
        verdicts(done)["solution"] == "helps" and "--method" in done.references["solution"]["flags"]
    )
    assert_flags_work(done, method=method)


def test_rows_that_nothing_grades_are_unclear(tmp_path):
    given = {"dataset": [{"problem": "1+2+3+4", "solution": "1+2=3"}] * 2, "method": "opsd"}
    done = audit(**given, max_completion_length=4, output_dir=tmp_path)
    assert verdicts(done) == {"solution": "unclear"} and "Nothing grades" in done.report.read_text()
    assert done.numbers["skipped"]["answer"] == "no row has one"


def test_preflight_tells_a_real_reference_from_a_useless_one(tmp_path, capsys):
    for name, verdict in (("solution", "helps"), ("banana", "harms")):
        file = tmp_path / f"{name}.jsonl"
        data = rows(**({"solution": lambda *_: "banana"} if name == "banana" else {}))
        file.write_text("".join(json.dumps(row) + "\n" for row in data))
        flags = ["--preflight", "--method=opsd", "--batch-size=2", f"--dataset={file}"]
        assert main(["train", *flags]) == 0
        assert f"This run: {verdict}" in capsys.readouterr().out


def test_another_commands_page_is_not_overwritten(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(UserError, match="did not write"):
        audit(output_dir=tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_users_text_stays_text_on_the_page_wide_and_narrow(tmp_path):
    if not browser.chromium_path():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium")
    data = rows(2, problem=lambda own, _: HOSTILE + "x" * 200, solution=lambda *_: HOSTILE)
    file = tmp_path / '<img src=x onerror="alert(3)">.jsonl'
    file.write_text("".join(json.dumps(row) + "\n" for row in data))
    done = audit(dataset=file, max_completion_length=4, output_dir=tmp_path / "audit")
    with browser.chromium() as opened:
        page, trouble = browser.open_page(opened, done.report)
        page.click("summary")
        assert HOSTILE in page.inner_text("details") and file.name in page.inner_text("#subject")
        assert page.locator("script, img").count() == 0 and trouble == []
        for width in (1180, 360):
            page.set_viewport_size({"width": width, "height": 800})
            widest = "Math.max(...[...document.querySelectorAll('html, section')]"
            assert page.evaluate(f"{widest}.map(x => x.scrollWidth - x.clientWidth))") == 0
