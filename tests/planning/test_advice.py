"""Whatever `plan` advises must fit when its words are added to the command."""

import functools
import io
import re
from contextlib import redirect_stdout

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from egrsd_ds.cli import plan as command
from egrsd_ds.planning import suggestions, tracing
from tests.planning.sizes import MODELS, config_file

OFFER = re.compile(r"with a peak of (\S+) GB.*\n  (.*)")


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """What the command prints. Each model is traced once, which is all that takes long."""
    folder, traced, trace = tmp_path_factory.mktemp("configs"), {}, tracing.trace_models
    file_of = functools.cache(lambda name: config_file(folder, name))

    def trace_once(settings):
        key = settings.model.model, settings.lora, settings.method.teacher_model
        return traced.get(key) or traced.setdefault(key, trace(settings))

    def run(model, *words):
        with redirect_stdout(io.StringIO()) as printed:
            assert command.main([f"--model={file_of(model)}", *words]) == 0
        return printed.getvalue()

    with pytest.MonkeyPatch.context() as patch:
        for module in (tracing, suggestions):
            patch.setattr(module, "trace_models", trace_once)
        yield run


def check_advice(plan, model, words):
    printed = plan(model, *words)
    offers, verdict = OFFER.findall(printed), re.search(r"\n(Fits|Does not fit): .*", printed)[0]
    for promised, flags in offers:
        assert flags.strip()
        assert f"\nFits: the peak is {promised} GB" in plan(model, *words, *flags.split()), flags
    if "Does not fit" in verdict:
        needed, room = map(float, re.findall(r"([\d.]+) GB", verdict)[:2])
        assert needed >= room, verdict
        assert offers or "a smaller model" in printed
        if not offers and "4-bits" not in model:  # then 4 bits must really be of no use
            assert not OFFER.search(plan(model, *words, "--quantize=nf4", "--tuning=lora"))


def words(options):
    """From none to all of the flags, each with one of its values."""
    chosen = st.fixed_dictionaries({}, optional={k: st.sampled_from(x) for k, x in options.items()})
    return chosen.map(lambda values: [f"--{name}={x}" for name, x in values.items()])


CARDS = st.sampled_from([6, 8, 12, 16, 24, 40, 80])
LENGTHS = {
    "devices": [2, 8],
    "max-length": [8192, 32768],
    "max-completion-length": [256, 4096],
    "prompt-tokens": [500, 4000],
    "reference-tokens": [0, 3000],
    "quantize": ["nf4"],
    "method": ["grpo", "opsd", "sft"],
}


@settings(max_examples=8)
@given(CARDS, words(LENGTHS))
@example(24, ["--prompt-tokens=1000", "--reference-tokens=3000"])
@example(8, ["--prompt-tokens=12000"])
def test_no_advice_fails_the_plans_own_count(plan, size, more):
    check_advice(plan, "4b", [f"--device-memory-gb={size}", *more])


@pytest.mark.long
@settings(max_examples=50)
@given(st.sampled_from(list(MODELS)), CARDS, words(LENGTHS), st.booleans(), st.booleans())
def test_nor_does_any_for_more_models_and_settings(plan, model, size, more, full, wide):
    more = more + ["--tuning=full"] * (full and model in ("0.6b", "4b") and "nf4" not in str(more))
    more += ["--dtype=float32"] * (wide and model == "1.7b")
    check_advice(plan, model, [f"--device-memory-gb={size}", *more])


def test_qwen3_4b_on_one_card_needs_no_smaller_batch(plan):
    assert plan("4b", "--device-memory-gb=24").endswith("\n  --rollout hybrid\n")


def test_4_bits_are_offered_where_the_model_is_too_large_for_the_card(plan):
    offers = [flags for _, flags in OFFER.findall(plan("4b", "--device-memory-gb=16"))]
    assert any("--quantize nf4" in flags for flags in offers)
    assert "nf4" not in plan("4b", "--device-memory-gb=80")


@pytest.mark.parametrize("size", [pytest.param("0.6b", marks=pytest.mark.long), "1.7b"])
def test_the_recipes_for_one_card_fit_it(plan, size):
    """Of a card that is sold as 24 GB, 22 may be left to programs."""
    for memory in (22, 24):
        assert "\nFits" in plan(size, f"--recipe=qwen3-{size}-24gb", f"--device-memory-gb={memory}")
