import re

import pytest

from egrsd_ds import UserError
from egrsd_ds.cli.plan import main
from egrsd_ds.planning.parts import GB


@pytest.fixture
def plan(public_data, capsys):
    def run(*words):
        model = ["--recipe=qwen3-8b-cl-egrsd", f"--model={public_data / 'qwen3_8b_config.json'}"]
        assert main([*model, *words]) == 0
        return capsys.readouterr().out

    return run


def test_the_docs_show_todays_estimate_for_the_papers_machine(plan, pytestconfig):
    printed = plan("--devices=8", "--device-memory-gb=80")
    assert "\nFits" in printed
    assert printed.partition("\n")[2] in (pytestconfig.rootpath / "docs/gpu.md").read_text()


@pytest.mark.parametrize(
    ("devices", "size", "alters"),
    [pytest.param(8, 24, False, marks=pytest.mark.long), (1, 12, True)],
)
def test_the_suggested_flags_fit_and_say_what_they_cost(plan, devices, size, alters):
    machine = [f"--devices={devices}", f"--device-memory={size}"]
    printed = plan(*machine)
    suggested = re.search(r"The fastest that fits.*\n(.*)", printed)[1].split()
    assert "Does not fit" in printed
    assert ("The result changes with --max-length" in printed) == alters
    assert ("hybrid" in suggested) == (devices == 1)  # one device has no other way
    promised = re.search(r"with a peak of (\S+) GB", printed)[1]
    assert f"\nFits: the peak is {promised} GB" in plan(*machine, *suggested)


def test_slow_settings_that_fit_get_faster_ones(plan):
    machine = ["--devices=8", "--device-memory-gb=32"]  # with no room for the whole weights
    slow = plan(*machine, "--rollout=hybrid", "--deepspeed=zero3")
    suggested = slow.splitlines()[-1].split()
    assert "\nFits" in slow and suggested[:2] == ["--rollout", "vllm"]
    fast = plan(*machine, "--deepspeed=zero3", *suggested)
    before, after = (float(re.search(r"device: (\S+) s", text)[1]) for text in (slow, fast))
    assert after < before / 2 and "The fastest that fits" not in fast


def test_a_hopeless_device_is_called_so(plan):
    assert "No setting that was tried fits" in plan("--device-memory-gb=2")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--model=absent/config.json"], "No such file"),
        (["--devices=0"], "--devices must be at least 1"),
        (["--device-memory=big"], "must be a number"),
        (["--prompt-tokens=5000"], "leaves no room in the window of 4096"),
        (["--lora-targets=qproj"], "Did you mean q_proj"),
    ],
)
def test_a_bad_flag_is_refused(words, message):
    with pytest.raises(UserError, match=message):
        main(words)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "model.json"),
        ('{"a": 1}', "not a model's config.json"),
        ('{"model_type": "t5"}', "is an encoder-decoder"),
    ],
)
def test_a_file_that_is_no_causal_models_config_is_refused(text, message, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(UserError, match=message):
        main(["--model", str(tmp_path / "model.json")])


@pytest.mark.long
@pytest.mark.parametrize(
    ("machine", "remedies"),
    [
        (["--devices=8", "--device-memory=48"], ["zero3"]),
        (["--devices=2", "--device-memory=48"], ["zero3_offload", "--devices", "lora"]),
    ],
)
def test_each_way_to_fit_full_weights_does_fit(plan, machine, remedies):
    given = ["--tuning=full", "--teacher=ema", *machine]
    printed = plan(*given)
    assert "all trained" in printed and "\nDisk: " in printed and "Does not fit" in printed
    offers = re.findall(r"with a peak of (\S+) GB.*\n  (.*)", printed)
    for (promised, flags), remedy in zip(offers, remedies, strict=True):
        assert remedy in flags.split()
        assert f"\nFits: the peak is {promised} GB" in plan(*given, *flags.split())


def test_servers_take_the_sampler_and_all_but_the_teachers_output_layer_away(plan, public_data):
    teacher, machine = public_data / "qwen3_8b_config.json", ["--devices=8", "--device-memory=80"]

    def teachers(*flags):
        printed = plan(*machine, "--rollout-server=n:1", *flags)
        assert "vllm" not in printed and "hybrid" not in printed
        return float(re.search(r"teacher model +(\S+)", printed)[1])

    served = teachers(f"--teacher-model={teacher}", "--teacher-server=n:2")
    assert served == pytest.approx(151936 * 4096 * 2 / GB, abs=0.01)
    two = teachers("--teacher-column=x", "--teachers", f"a={teacher}", f"b={teacher}")
    assert two == pytest.approx(2 * 8.19e9 * 2 / GB, rel=0.01)
