"""Each format of reasoning, from small templates that behave as their makers' do."""

import json
import shutil

import pytest
from tokenizers.processors import TemplateProcessing
from transformers import AutoTokenizer

from egrsd_ds.config.model import ModelSettings
from egrsd_ds.config.prompts import PromptSettings, TeacherPromptSettings
from egrsd_ds.config.reasoning import THINK, ReasoningMarks
from egrsd_ds.data.problem import Problem
from egrsd_ds.data.prompts import StudentPrompts, TeacherPrompts
from egrsd_ds.data.reasoning_marks import reasoning_marks
from egrsd_ds.demo import MODEL_FOLDER
from egrsd_ds.errors import UserError
from egrsd_ds.models.source import open_source
from egrsd_ds.rewards.extract import final_answer

END = "<|im_end|>"


def chat(reply="{{ m.content }}", prompt="", user="{{ m.content }}"):
    return (
        "{% for m in messages %}<|im_start|>{{ m.role }}{% if m.role == 'assistant' %}"
        f"{reply}{{% else %}}{user}{{% endif %}}{END}{{% endfor %}}"
        f"{{% if add_generation_prompt %}}<|im_start|>assistant{prompt}{{% endif %}}"
    )


def field(name, opening, closing):
    return f"{{% if m.{name} and loop.last %}}{opening}{{{{ m.{name} }}}}{closing}{{% endif %}}"


CHANNELS = (
    "{% for m in messages %}<|start|>{{ m.role }}{% if m.role == 'assistant' %}"
    "{% if '<|channel|>' in m.content %}{{ raise_exception('no channels in content') }}{% endif %}"
    + field("thinking", "<|channel|>analysis<|message|>", "<|end|><|start|>assistant")
    + "<|channel|>final<|message|>{{ m.content }}{{ eos_token if loop.last else '<|end|>' }}"
    "{% else %}<|message|>{{ m.content }}<|end|>{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}<|start|>assistant{% endif %}"
)
DROPS_THOUGHT = (
    "{% for part in m.content.split('<channel|>') %}{{ part.split('<|channel>')[0] }}{% endfor %}"
)
NO_THOUGHT = "{% if not enable_thinking %}{{ '<|channel>thought\\n<channel|>' }}{% endif %}"
THINKING_PARTS = (
    "{% if not m.content %}{{ raise_exception('empty') }}{% elif m.content is string %}"
    "{{ m.content }}{% else %}{% for part in m.content %}{% if part.type == 'thinking' %}"
    "[THINK]{{ part.thinking }}[/THINK]{% else %}{{ part.text }}{% endif %}{% endfor %}{% endif %}"
)
TEXT_PARTS = "{% for part in m.content %}{{ part['text'] }}{% endfor %}"
# A template, and what the model writes: @ stands for its reasoning and then for its reply.
FORMATS = {
    "channels": (
        CHANNELS,
        "<|channel|>analysis<|message|>@<|end|><|start|>assistant<|channel|>final<|message|>@",
    ),
    "a thought that is only dropped": (
        chat(DROPS_THOUGHT, NO_THOUGHT),
        "<|channel>thought\n@<channel|>@",
    ),
    "a thought that is rendered": (
        chat(field("reasoning", "<|channel>thought\n", "\n<channel|>") + DROPS_THOUGHT),
        "<|channel>thought\n@\n<channel|>@",
    ),
    "thinking parts": (chat(THINKING_PARTS), "[THINK]@[/THINK]@"),
    "a namespace": (
        chat(field("reasoning_content", "<seed:think>", "</seed:think>") + "{{ m.content }}"),
        "<seed:think>@</seed:think>@",
    ),
    "opened by the prompt": (
        chat(
            field("thinking", "<|START_THINKING|>", "<|END_THINKING|>") + "<|TEXT|>{{ m.content }}",
            "<|START_THINKING|>",
        ),
        "@<|END_THINKING|><|TEXT|>@",
    ),
    "shared tokens": (
        chat(
            field("reasoning", "<o>mull<s>", "<c>mull<s>") + "<o>say<s>{{ m.content }}",
            user="<o>ask<s>{{ m.content }}<c>ask<s>",
        ),
        "<o>mull<s>@<c>mull<s><o>say<s>@",
    ),
    "words": (
        chat(field("reasoning", "Let me see:", "Therefore:") + "{{ m.content }}"),
        "Let me see:@Therefore:@",
    ),
}
each_format = pytest.mark.parametrize(("template", "written"), FORMATS.values(), ids=FORMATS)


def tokenizer_of(template):
    tokenizer = AutoTokenizer.from_pretrained(MODEL_FOLDER)
    tokenizer.chat_template = template
    return tokenizer


def student_of(template, **settings):
    return StudentPrompts(
        tokenizer_of(template), PromptSettings(student_template="{problem}", **settings)
    )


def target(student, solution):
    ends = (student.tokenizer.eos_token_id,)
    return student.tokenizer.decode(student.target(Problem("Q", solution), ends, 999).ids)


def filled(written, reasoning, reply):
    return written.replace("@", reasoning, 1).replace("@", reply)


@each_format
def test_only_the_reply_is_credited(template, written):
    student = student_of(template)
    how = {"marks": student.marks, "reasoning_open": student.prompt(Problem("Q")).reasoning_open}
    unfinished = written.partition("@")[0] + r"Maybe \boxed{7}"
    assert final_answer(unfinished, **how) is None
    assert final_answer(unfinished + student.marks.closing + r"\boxed{8}", **how) == "8"
    assert final_answer(filled(written, r"\boxed{7}", "I give up."), **how) is None
    assert final_answer(filled(written, r"\boxed{7}", "The answer is 8"), **how) == "8"
    assert final_answer(r"<think>\boxed{7}", **how) is None


@each_format
@pytest.mark.parametrize("style", ["two_turn", "single_turn", "reason_first"])
def test_the_whole_reference_reaches_the_teacher(template, written, style):
    student = student_of(template)
    teacher = TeacherPrompts(student, TeacherPromptSettings(teacher_prompt=style))
    problem = Problem("Q", filled(written, "FIRST", "LAST"))
    text = student.tokenizer.decode(teacher.prompt(problem, 999, filled(written, "WHY", "SO")).ids)
    assert "FIRST" in text and text.partition("FIRST")[2].split()[0].startswith("LAST")
    assert ("WHY" in text) == (style == "reason_first")
    assert teacher.shortest(problem) > 0


@each_format
def test_a_supervised_target_is_what_the_model_would_write(template, written):
    student, wanted = student_of(template), filled(written, "Hm", "So 1.")
    assert target(student, "<think>\nHm\n</think>\n\nSo 1.") == wanted + END
    assert target(student, wanted) == wanted + END
    opened = student.prompt(Problem("Q")).reasoning_open
    reply = student.marks.reply(target(student, "So 1."), reasoning_open=opened)
    assert reply.endswith("So 1." + END)


def test_a_target_has_no_marks_once_the_prompt_has_closed_the_reasoning():
    student = student_of(chat(DROPS_THOUGHT, NO_THOUGHT), thinking=False)
    assert target(student, "<think>Hm</think>So 1.") == "Hm\nSo 1." + END


def test_marks_are_found_in_text_decoded_with_spaces():
    marks = student_of(CHANNELS).marks
    reasoning = r"<|channel|> analysis <|message|> \boxed{7}"
    assert final_answer(reasoning, marks=marks) is None
    assert final_answer(reasoning + r"<|channel|> final <|message|> \boxed{8}", marks=marks) == "8"


def test_the_tokenizers_response_template_names_the_marks():
    tokenizer = tokenizer_of(chat())
    fields = {"thinking": {"open": "<a>", "close": "<b>"}, "content": {"open": "<c>"}}
    tokenizer.response_template = {"start_anchor": "assistant", "fields": fields}
    assert reasoning_marks(tokenizer) == ReasoningMarks("<a>", "<b>", "<a>", "<b><c>")


def test_the_vocabulary_alone_names_the_marks(tmp_path):
    folder = shutil.copytree(MODEL_FOLDER, tmp_path / "model")
    file = folder / "tokenizer.json"
    file.write_text(file.read_text().replace("think>", "reasoning>"))
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.chat_template = None
    assert reasoning_marks(tokenizer) == ReasoningMarks("<reasoning>", "</reasoning>")


@pytest.mark.parametrize(
    "template",
    [
        None,
        chat(),
        chat("{{ m.content if m.content is string else m.content | tojson }}"),
        chat("<response>{{ m.content }}</response>"),
    ],
)
def test_a_template_with_no_reasoning_of_its_own_has_think_tags(template):
    assert reasoning_marks(tokenizer_of(template)) == THINK


@pytest.mark.parametrize(
    ("start", "end", "said"),
    [("<a>", None, "both"), (None, "<b>", "both"), ("<a>", " ", "empty"), ("--", "--", "part of")],
)
def test_marks_that_cannot_work_are_refused(start, end, said):
    with pytest.raises(UserError, match=said):
        PromptSettings(reasoning_start=start, reasoning_end=end)


@pytest.mark.parametrize("file", ["chat_template.json", "processor_config.json"])
@pytest.mark.parametrize("start", ["", "{{ bos_token }}"])
def test_a_processors_template_for_typed_parts_gives_the_whole_prompt(file, start, tmp_path):
    folder, bos = shutil.copytree(MODEL_FOLDER, tmp_path / "model"), "<|endoftext|>"
    tokenizer = AutoTokenizer.from_pretrained(folder, bos_token=bos, eos_token=bos)
    tokenizer.backend_tokenizer.post_processor = TemplateProcessing(
        f"{bos} $A", special_tokens=[(bos, tokenizer.bos_token_id)]
    )
    tokenizer.save_pretrained(folder)
    (folder / "chat_template.jinja").unlink()
    template = start + chat(TEXT_PARTS, user=TEXT_PARTS)
    (folder / file).write_text(json.dumps({"chat_template": template}))
    source = open_source(ModelSettings(model=folder))
    student = StudentPrompts(source.tokenizer, PromptSettings(student_template="{problem}"))
    assert source.tokenizer.decode(student.prompt(Problem("Q", system="S")).ids) == (
        f"{bos}<|im_start|>systemS{END}<|im_start|>userQ{END}<|im_start|>assistant"
    )
    assert source.tokenizer.decode(source.end_tokens[:1]) == END


def test_a_template_that_drops_the_problem_or_the_reference_is_refused():
    with pytest.raises(UserError, match="never see the problem"):
        student_of(chat(user="{{ m.text }}")).prompt(Problem("Q"))
    student = student_of(chat(reply=""))
    with pytest.raises(UserError, match="single_turn"):
        TeacherPrompts(student, TeacherPromptSettings()).shortest(Problem("Q"))
