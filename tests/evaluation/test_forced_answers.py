"""`egrsd eval --force-answer`, against transformers' own greedy decoding."""

import pytest
import torch

from egrsd_ds import UserError, evaluate
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.evaluation.samples_file import read_samples
from tests.support import oracle
from tests.training.test_step import TOKENIZER, chat

GREEDY = {"temperature": 0, "samples": 1, "limit": 12, "max_new_tokens": 25}


def test_a_cut_off_sample_is_closed_answered_and_graded(tmp_path):
    plain = evaluate(**GREEDY, output_dir=tmp_path / "plain").last
    forced = evaluate(**GREEDY, force_answer=5, output_dir=tmp_path / "forced").last
    before, after = (
        sorted(read_samples(tmp_path / n), key=lambda s: s.key) for n in ("plain", "forced")
    )
    assert {sample.forced for sample in after} == {True, False}
    assert forced.avg_len == plain.avg_len and forced.avg > plain.avg
    model = oracle.plain_model(MODEL_FOLDER)
    for cut, sample in zip(before, after, strict=True):
        assert sample.token_ids == cut.token_ids and sample.forced != cut.finished
        if sample.forced:
            bridge = ("\n\n" if "</think>" in cut.completion else "\n</think>\n\n") + "\\boxed{"
            ids = [*chat(cut.problem), *cut.token_ids, *TOKENIZER.encode(bridge)]
            answer = model.generate(
                input_ids=torch.tensor([ids]), max_new_tokens=5, do_sample=False
            )
            text = TOKENIZER.decode(answer[0, len(ids) :]).removesuffix("<|im_end|>")
            assert sample.completion == cut.completion + bridge + text

    assert forced.protocol["eval_force_answer"] == 5 and "eval_force_answer" not in plain.protocol
    with pytest.raises(UserError, match=r"force.answer"):
        evaluate(**GREEDY, output_dir=tmp_path / "forced")
