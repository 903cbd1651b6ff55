"""A template with a fixed date, against Python's own `strftime` and transformers' rendering."""

from datetime import datetime

import pytest
from transformers import AutoTokenizer

from egrsd_ds.data.chat_template import ASKS, ChatTemplate
from egrsd_ds.demo import MODEL_FOLDER

DATE = datetime(2031, 2, 3, 4, 5, 6)


@pytest.mark.parametrize("pattern", ["%d %b %Y", "%B %-d, %Y at %H:%M", "%A, 100%% %%d %F", "x"])
@pytest.mark.parametrize("start", ["", "\n", "  "])
def test_only_the_clock_changes(pattern, start):
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)
    text = start + "{% if strftime_now is defined %}{{ DATE + '|' }}{% endif %}"
    text += tokenizer.chat_template
    tokenizer.chat_template = text.replace("DATE", repr(DATE.strftime(pattern)))
    expected = tokenizer.apply_chat_template([ASKS], tokenize=False, add_generation_prompt=True)
    tokenizer.chat_template = text.replace("DATE", f"strftime_now({pattern!r})")
    assert ChatTemplate(tokenizer, DATE).render([ASKS]) == expected
