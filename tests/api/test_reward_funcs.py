"""Reward functions as people write them for TRL's GRPO trainer."""

import asyncio
import functools
import json
import re
import threading
from statistics import fmean

import pytest

from egrsd_ds import UserError, evaluate, train
from egrsd_ds.cli.main import main
from egrsd_ds.demo.task import demo_problems
from egrsd_ds.evaluation.summary_file import read_result
from tests.support import oracle
from tests.support.runs import assert_same_run, lines, metrics
from tests.training.test_step import TOKENIZER

PROBLEMS = demo_problems("train")[:6]
ROWS = [
    {"prompt": p.problem, "ground_truth": p.answer, "task": ("math", "other")[at % 2]}
    for at, p in enumerate(PROBLEMS)
]
CHATS = [row | {"prompt": [{"role": "user", "content": row["prompt"]}]} for row in ROWS]
RUN = {"method": "grpo", "group_size": 3, "batch_size": 2, "max_steps": 2, "length_bonus": 0}
RUN |= {"save_rollouts": True, "shuffle": False, "dataset": ROWS}


def accuracy(completions, ground_truth, task, **kwargs):
    boxes = [re.search(r"\\boxed\{(.*?)\}", completion) for completion in completions]
    rows = zip(boxes, ground_truth, task, strict=True)
    return [float(bool(box) and box[1] == gold) if t == "math" else None for box, gold, t in rows]


def token_count(completion_ids, **kwargs):
    return [float(len(ids)) for ids in completion_ids]


def get_letter_reward(letter):
    def letter_reward(completions, **kwargs):
        return [completion.count(letter) for completion in completions]

    return letter_reward


def saved(run, step):
    return lines(run / "rollouts" / f"step-{step}.jsonl")


def test_the_score_is_the_weighted_sum_and_each_is_logged_under_its_name(tmp_path):
    functions = [accuracy, token_count, get_letter_reward("1"), get_letter_reward("=")]
    train(**RUN, reward_funcs=functions, reward_weights=[2, -0.01, 0.1, 0], output_dir=tmp_path)
    for step, logged in enumerate(metrics(tmp_path), start=1):
        rows, columns = saved(tmp_path, step), []
        for row in rows:
            ids = row["tokens"][row["prompt_length"] :]
            text, at = TOKENIZER.decode(ids), 2 * (step - 1) + row["group"]
            right = None if at % 2 else float(f"\\boxed{{{PROBLEMS[at].answer}}}" in text)
            columns.append((right, len(ids), text.count("1"), text.count("=")))
            expected = 2 * (right or 0) - 0.01 * len(ids) + 0.1 * text.count("1")
            assert row["reward"] == pytest.approx(expected)
        names = ("accuracy", "token_count", "letter_reward", "letter_reward_2")
        for name, column in zip(names, zip(*columns, strict=True), strict=True):
            assert logged[f"rewards/{name}"] == pytest.approx(
                fmean(x for x in column if x is not None)
            )
        rewards = [row["reward"] for row in rows[:3]]
        assert [row["advantage"] for row in rows[:3]] == pytest.approx(
            oracle.whitened(rewards, rewards)
        )
    assert max(metrics(tmp_path, "grad_norm")) > 0


def test_a_function_is_called_as_trl_calls_it(tmp_path):
    calls, lock = [], threading.Lock()  # neither would survive a trip to another process

    def watch(
        prompts, completions, completion_ids, trainer_state, log_metric, log_extra, **columns
    ):
        with lock:
            calls.append((prompts, completions, completion_ids, trainer_state, columns))
        assert threading.current_thread() is threading.main_thread()
        log_metric("calls", len(calls))
        log_metric("loss", 7)
        log_extra("place", list(range(len(prompts))))
        return [0.5] * len(prompts)

    train(**RUN | {"dataset": CHATS}, reward_funcs=watch, output_dir=tmp_path)
    prompts, completions, ids, state, columns = calls[1]
    rows = [CHATS[2]] * 3 + [CHATS[3]] * 3
    assert len(calls) == 2 and prompts == [row["prompt"] for row in rows]
    assert columns == {name: [row[name] for row in rows] for name in ("ground_truth", "task")}
    texts = [TOKENIZER.decode(each).removesuffix("<|im_end|>") for each in ids]
    assert completions == [[{"role": "assistant", "content": text}] for text in texts]
    assert (state.global_step, state.max_steps, state.epoch) == (1, 2, 2 / 6)
    assert metrics(tmp_path, "calls") == [1, 2] and metrics(tmp_path, "loss") == [0, 0]
    assert [row["extra"]["place"] for row in saved(tmp_path, 1)] == list(range(6))


def test_asynchronous_functions_run_side_by_side_inside_a_notebooks_loop(tmp_path):
    met = asyncio.Barrier(2)

    async def judge(completions, value, **kwargs):
        await asyncio.wait_for(met.wait(), 60)
        return [value] * len(completions)

    async def cell():
        functions = [functools.partial(judge, value=value) for value in (1, 2)]
        train(**RUN, reward_funcs=functions, output_dir=tmp_path)

    asyncio.run(cell())
    assert metrics(tmp_path, "reward") == [3, 3] and metrics(tmp_path, "rewards/judge_2") == [2, 2]


@pytest.mark.parametrize("method", ["grpo", "reinforce"])
def test_a_rollout_that_no_function_scores_has_no_advantage(method, tmp_path, messages):
    train(**RUN | {"method": method}, reward_funcs=[accuracy], output_dir=tmp_path)
    scored, unscored = saved(tmp_path, 1)[:3], saved(tmp_path, 1)[3:]
    assert [(row["reward"], row["advantage"]) for row in unscored] == [(None, 0)] * 3
    assert metrics(tmp_path)[0]["reward"] == pytest.approx(fmean(row["reward"] for row in scored))
    assert "returned None for 3 of 6 rollouts" in messages.text


def test_the_flags_give_the_same_run_as_the_objects_and_eval_inherits_them(tmp_path, capsys):
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    train(
        **RUN,
        reward_funcs=[accuracy, token_count],
        reward_weights=[1, 0.01],
        output_dir=tmp_path / "a",
    )
    flags = [f"--{name}={value}" for name, value in RUN.items() if name != "dataset"]
    flags += ["--reward-funcs", f"{__file__}:accuracy", f"{__name__}:token_count"]
    flags += ["--reward-weights", "1", "0.01", f"--dataset={tmp_path}/rows.jsonl"]
    assert main(["train", *flags, f"--output-dir={tmp_path}/b"]) == 0
    assert_same_run(tmp_path / "b", tmp_path / "a", tolerance=0)

    flags = [f"--adapter={tmp_path}/b/adapter", f"--benchmark={tmp_path}/rows.jsonl", "--samples=2"]
    assert main(["eval", *flags, f"--output-dir={tmp_path}/eval"]) == 0
    samples, found = lines(tmp_path / "eval" / "samples.jsonl"), read_result(tmp_path / "eval")
    lengths = fmean(sample["length"] for sample in samples)
    assert found.metrics()["rows/rewards/token_count"] == pytest.approx(lengths)
    assert found.metrics()["rows/reward"] == pytest.approx(fmean(s["score"] for s in samples))
    assert "Rewards on rows: accuracy" in capsys.readouterr().out
    assert (
        main(
            [
                "grade",
                f"{tmp_path}/eval",
                "--reward-weights",
                "0",
                "1",
                f"--output-dir={tmp_path}/g",
            ]
        )
        == 0
    )
    assert read_result(tmp_path / "g").metrics()["rows/reward"] == pytest.approx(lengths)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"reward_funcs": lambda completions, **_: 1.0}, "Return a list with one reward"),
        ({"reward_funcs": lambda completions, **_: [1.0]}, "for 6 completion"),
        ({"reward_funcs": lambda completions, **_: ["1"] * 6}, "returned '1' for the problem"),
        ({"reward_funcs": lambda completions, **_: [float("nan")] * 6}, "finite number, or None"),
        (
            {"reward_funcs": lambda completions, gold, **_: []},
            "'gold'.*columns prompt, ground_truth",
        ),
        ({"reward_funcs": lambda completion, row: 1}, "use --reward-function"),
        ({"reward_funcs": [accuracy], "reward_weights": [1, 2]}, "one weight for each"),
        ({"reward_funcs": [{"a": 1}]}, "takes functions"),
        ({"reward_funcs": "missing.py:f"}, "there is no file"),
    ],
)
def test_a_mistake_is_named(given, message, tmp_path):
    with pytest.raises(UserError, match=message):
        train(**RUN | given, max_completion_length=2, output_dir=tmp_path)


@pytest.mark.long
def test_trls_own_functions_run_unchanged(tmp_path):
    from trl import rewards

    functions = [
        rewards.accuracy_reward,
        rewards.think_format_reward,
        rewards.get_soft_overlong_punishment(max_completion_len=40, soft_punish_cache=20),
    ]
    chats = [row | {"solution": f"${row['ground_truth']}$"} for row in CHATS]
    train(**RUN | {"dataset": chats}, reward_funcs=functions, output_dir=tmp_path / "run")
    for row in saved(tmp_path / "run", 1):
        asked = {
            "completions": [row["messages"][-1:]],
            "solution": [chats[row["group"]]["solution"]],
        }
        asked["completion_ids"] = [row["tokens"][row["prompt_length"] :]]
        assert list(row["rewards"].values()) == [function(**asked)[0] for function in functions]
    assert all(metrics(tmp_path / "run", "rewards/accuracy_reward"))
    train(
        **RUN | {"dataset": chats, "max_steps": 3},
        reward_funcs=functions,
        output_dir=tmp_path / "run",
        resume=True,
    )
    result = evaluate(
        dataset=chats, reward_funcs=functions, samples=1, output_dir=tmp_path / "eval"
    )
    assert len(result.last.benchmarks["dataset"].rewards) == 3
