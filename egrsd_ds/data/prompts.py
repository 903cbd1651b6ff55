"""Renders problems as the token ids that the student and the teacher are given."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from egrsd_ds.config.prompts import PromptSettings, TeacherPromptSettings
from egrsd_ds.config.reasoning import THINK
from egrsd_ds.data.chat_template import (
    FOLLOW_UP,
    QUESTION,
    REPLY,
    ChatTemplate,
)
from egrsd_ds.data.chat_writer import ChatWriter
from egrsd_ds.data.examples import read_examples
from egrsd_ds.data.problem import GAP, Message, Problem
from egrsd_ds.data.reasoning_marks import reasoning_marks
from egrsd_ds.data.targets import TargetText, in_own_marks, refuse_tool_replies
from egrsd_ds.data.tool_forms import Tools
from egrsd_ds.errors import UserError

_TURN_TOKENS = 100  # more than any template puts around a message


@dataclass(frozen=True)
class Prompt:
    ids: tuple[int, ...]
    reasoning_open: bool = False  # the template has opened the reasoning, ahead of any prefill
    cut: bool = False  # the reference lost its middle


def fill(template: str, **values: str) -> str:
    """Replace the named placeholders in one pass, so that every other brace stays text."""
    pattern = "|".join(re.escape(f"{{{name}}}") for name in values)
    return re.sub(pattern, lambda match: values[match[0][1:-1]], template)


def most_tokens(problem: Problem) -> int:
    """A bound on what the problem adds to a prompt with its tools: a token is at least a byte."""
    size = len((problem.problem + problem.system).encode(errors="replace"))
    # A template spells JSON out, and has words of its own for each turn.
    size += 2 * sum(
        map(len, (replace(problem, tools=()) if problem.tools else problem).context_key)
    )
    return size + _TURN_TOKENS * len(problem.history + problem.underway)


def _shape(problem: Problem) -> tuple[object, ...]:
    turns = {(x["role"], len(x.get("tool_calls", ()))) for x in problem.history + problem.underway}
    return *problem.context, frozenset(turns)


class StudentPrompts:
    """The chat template applied to the user's wording."""

    def __init__(self, tokenizer: Any, settings: PromptSettings) -> None:
        self.tokenizer = tokenizer
        self.settings = settings
        self.marks = reasoning_marks(tokenizer, settings.marks)
        self._template = ChatTemplate(tokenizer, settings.date)
        self._writer = ChatWriter(self._template)
        self._checked: set[tuple[int, bool, bool]] = set()

    def wording(self, problem: Problem) -> dict[str, str | None]:
        """The prompt's settings that differ for this problem from the run's."""
        bare = problem.is_chat and self.settings.wrap_chats is False
        return {**({"student_template": "{problem}"} if bare else {}), **problem.wording}

    def question(self, problem: Problem) -> str:
        template = self.wording(problem).get("student_template") or self.settings.student_template
        return fill(template, problem=problem.problem)

    def system(self, problem: Problem) -> str:
        return problem.wording.get("system_prompt", self.settings.system_prompt) or problem.system

    def messages(self, problem: Problem) -> list[Message]:
        """The chat that `prompt` renders, up to any prefill."""
        return self._messages(problem, [self.question(problem)])

    def prompt(self, problem: Problem) -> Prompt:
        self.check_switch(self.settings.thinking, "--thinking false", "--eval-thinking false")
        return self.chat(problem, [self.question(problem)], self.settings.thinking)

    def chat(self, problem: Problem, turns: list[str], thinking: bool) -> Prompt:
        """`turns` alternate between the user and the assistant, and end with the user."""
        self._check_shown(problem, max(len(turns), 3 * bool(problem.history)), thinking)
        text = self._render(problem, turns, thinking)
        whole = text + self._prefill(problem, turns, thinking, text)
        # A chat template writes its own start token; plain text needs the tokenizer's, once.
        start = self.tokenizer.bos_token
        plain = not self.tokenizer.chat_template and not (start and whole.startswith(start))
        ids = self.tokenizer.encode(whole, add_special_tokens=plain)
        return Prompt(tuple(ids), reasoning_open=self.marks.left_open(text))

    def _prefill(self, problem: Problem, turns: list[str], thinking: bool, opening: str) -> str:
        """The prefill as it follows `opening`, after any header that a reply still needs there."""
        marks, prefill = self.marks, in_own_marks(problem.prefill, self.marks)
        if prefill.lstrip().startswith(marks.start):
            again = prefill.lstrip().removeprefix(marks.opening).removeprefix(marks.start)
            return again if marks.left_open(opening) else prefill
        if not prefill or marks.start in prefill or marks.left_open(opening):
            return prefill
        before = self._render(problem, [*turns, REPLY], thinking).rpartition(REPLY)[0]
        header = before[len(opening) :] if before.startswith(opening) else ""
        return prefill if marks.start in header or THINK.end in header else header + prefill

    def target(self, problem: Problem, end_tokens: tuple[int, ...], room: int) -> Prompt:
        """The reference as the assistant's reply with its end token, in at most `room` tokens."""
        refuse_tool_replies(problem)
        asked = self.messages(problem)
        written = TargetText(
            lambda reply, thinking: self.render([*asked, *reply], thinking, problem.tools),
            *(self.marks, self.settings.thinking),
        )
        # Only what the template adds can close the reply, as a stop token may be ordinary text.
        closing = self.tokenizer.encode(written.after, add_special_tokens=False)

        def closed(text: str, ends: Sequence[int]) -> Prompt:
            ids = self.tokenizer.encode(text, add_special_tokens=False)
            for end in end_tokens:
                if end in ends and end in ids:
                    return Prompt(tuple(ids[: len(ids) - ids[::-1].index(end)]))
            return Prompt(tuple(ids if ids[-1:] == [end_tokens[0]] else [*ids, end_tokens[0]]))

        if problem.demonstration:
            calls = written.of_calls(problem.demonstration[0], problem.prefill)
            ends = self.tokenizer.encode(calls, add_special_tokens=False)[-3:]
            return self.fitted(lambda text: closed(text, ends), calls, room)
        reply = written.of_reply
        if problem.prefill:
            reply = functools.partial(written.after_prefill, problem.prefill)
        return self.fitted(lambda text: closed(reply(text), closing), problem.solution, room)

    def check(self, problems: Sequence[Problem], *, targets: bool = False) -> None:
        """Refuse, before any work is done, a problem that would give a broken prompt or target."""
        if self._template.is_applied_to(self.settings.student_template):
            self._writer.warn(
                "--student-template holds the markers of the chat template, so prompts have them "
                "twice. Leave them out of it."
            )
        shapes = set()
        for problem in problems:
            if (shape := _shape(problem)) not in shapes and problem.context:
                shapes.add(shape)
                self.prompt(problem)  # for what the template has to say about it
            if targets:
                refuse_tool_replies(problem)
            if not problem.may_hold_markers and self._template.is_applied_to(problem.problem):
                raise UserError(
                    f"The problem {problem.problem[:60]!r} already holds the markers of the chat "
                    "template, which would be applied twice. Give its text without them, or its "
                    "turns as a list of messages. Work that began with it as it is goes on with "
                    "--reader 3."
                )

    @property
    def own_switch(self) -> str | None:
        """The variable that turns thinking off, if it is not transformers' `enable_thinking`."""
        names = self._template.switch.off if self._template.switch else ()
        return next((name for name in names if name != "enable_thinking"), None)

    def check_switch(self, thinking: bool, *flags: str) -> None:
        """Warn if one of `flags` turns thinking off and the template has no switch."""
        if not thinking and self._template.switch is None:
            self._writer.warn(
                f"The chat template has no switch for thinking, so {' or '.join(flags)} changes "
                "nothing in the prompt."
            )

    def fitted(self, build: Callable[[str], Prompt], reference: str, room: int) -> Prompt:
        """`build(reference)`, with as much of the reference's middle cut as `room` demands."""
        reference = self._ends(reference, room)
        prompt = build(reference)
        if len(prompt.ids) <= room:
            return prompt
        ids = self.tokenizer.encode(reference, add_special_tokens=False)
        keep = len(ids)
        while len(prompt.ids) > room and keep > 0:
            keep = max(keep - (len(prompt.ids) - room), 0)
            ends = ids[: keep // 2], ids[len(ids) - (keep - keep // 2) :]
            prompt = build(GAP.join(map(self.tokenizer.decode, ends)) if keep else "")
        return Prompt(prompt.ids, prompt.reasoning_open, cut=True)

    def _ends(self, text: str, room: int) -> str:
        """Without a middle that is sure to be cut, so that megabytes are never tokenised."""
        size = 4 * max(room, 64)
        while len(text) > 4 * size:
            ends = text[:size], text[-size:]
            if all(len(self.tokenizer.encode(end)) > room for end in ends):
                return "".join(ends)
            size *= 2
        return text

    def _check_shown(self, problem: Problem, turns: int, thinking: bool) -> None:
        """Refuse a template that leaves out a turn of a conversation of this shape."""
        shape = turns, bool(self.system(problem)), thinking
        if shape in self._checked:
            return
        words = [QUESTION, REPLY, FOLLOW_UP][:turns] + [f"Turn{at}." for at in range(3, turns)]
        text = self._render(Problem("", system=self.system(problem)), words, thinking)
        if turns == 1 and QUESTION not in text:
            raise UserError(
                "The chat template leaves the user's message out of the prompt, so the model "
                "would never see the problem. Give another with --chat-template."
            )
        if not all(word in text for word in words):
            raise UserError(
                "The chat template leaves earlier turns out of the prompt, so the model would "
                "not see them. If only the teacher has any, use --teacher-prompt single_turn. Or "
                "give another --chat-template."
            )
        self._checked.add(shape)

    def _messages(self, problem: Problem, turns: list[str]) -> list[Message]:
        """What is under way follows the last of the user's `turns`."""
        system = self.system(problem)
        opening = [{"role": "system", "content": system}] if system else []
        said = [
            {"role": ("user", "assistant")[index % 2], "content": turn}
            for index, turn in enumerate(turns)
        ]
        asked = len(said) - (len(said) + 1) % 2
        return [*opening, *problem.history, *said[:asked], *problem.underway, *said[asked:]]

    def _render(self, problem: Problem, turns: list[str], thinking: bool) -> str:
        return self.render(self._messages(problem, turns), thinking, problem.tools)

    def render(self, messages: Sequence[Message], thinking: bool, tools: Tools = ()) -> str:
        """Any chat as text. A model with no template gets its messages between blank lines."""
        return self._writer.write(messages, thinking, tools)


class TeacherPrompts:
    """The student's question with the privileged context added.

    With `concise` the teacher is told to be brief, and with `plain` it is asked as the student is.
    Neither shows a reference. `examples` are the rows of --teacher-examples, if they have been
    read already.
    """

    def __init__(
        self,
        student: StudentPrompts,
        settings: TeacherPromptSettings,
        *,
        concise: bool = False,
        plain: bool = False,
        examples: Sequence[Problem] | None = None,
    ) -> None:
        self.student = student
        self.settings = settings
        self.concise, self.plain = concise, plain
        self.examples = read_examples(settings.teacher_examples) if examples is None else examples
        student.check_switch(settings.teacher_thinking, "--teacher-thinking false")

    @property
    def needs_analysis(self) -> bool:
        shows_reference = not (self.concise or self.plain)
        return shows_reference and self.settings.teacher_prompt == "reason_first"

    def prompt(self, problem: Problem, room: int, analysis: str = "") -> Prompt:
        """The prompt in at most `room` tokens, if that is at least `shortest(problem)`."""
        analysis = self.student.marks.plain(analysis)
        prompt = self.student.fitted(
            lambda reference: self._build(problem, reference, analysis),
            self.student.marks.plain(problem.solution),
            room,
        )
        if len(prompt.ids) > room:  # the reference is gone, so the analysis must give way too
            return self.student.fitted(lambda text: self._build(problem, "", text), analysis, room)
        return prompt

    def with_feedback(self, problem: Problem, template: str, feedback: str, room: int) -> Prompt:
        """One turn of the user's, in which the feedback loses its middle if `room` demands."""
        question = self.student.question(problem)
        return self.student.fitted(
            lambda text: self._chat(problem, [fill(template, problem=question, feedback=text)]),
            feedback,
            room,
        )

    def shortest(self, problem: Problem) -> int:
        """Tokens in the prompt once all of the reference is cut."""
        return len(self._build(problem, "", "").ids)

    def analysis_prompt(self, problem: Problem, room: int) -> Prompt:
        """What the model is asked so that it writes the analysis of `reason_first`."""
        asked = replace(problem, underway=(), prefill="")  # those begin a reply, not an analysis
        return self.student.fitted(
            lambda reference: self.student.chat(asked, [self._asks_why(asked, reference)], False),
            self.student.marks.plain(problem.solution),
            room,
        )

    def _build(self, problem: Problem, reference: str, analysis: str) -> Prompt:
        question, request = self.student.question(problem), self.settings.teacher_request
        if self.concise:
            turns = [fill(self.settings.concise_template, problem=question)]
        elif self.plain:
            turns = [question]
        elif self.settings.teacher_prompt == "two_turn" and not problem.underway:
            turns = [question, reference, request]
        elif self.settings.teacher_prompt != "reason_first":
            turns = [f"{self._shown(problem, reference)}\n\n{request}"]
        else:
            turns = [self._asks_why(problem, reference), analysis, request]
        return self._chat(problem, turns)

    def _chat(self, problem: Problem, turns: list[str]) -> Prompt:
        """`turns` after the teacher's system prompt and its examples, worded like the problem."""
        student = self.student
        earlier = [turn for example in self.examples for turn in self._turns_of(example, problem)]
        problem = replace(problem, history=(*earlier, *problem.history))
        if extra := self.settings.teacher_system_prompt:
            system = "\n\n".join(filter(None, (student.system(problem), extra)))
            problem = replace(problem, wording={**problem.wording, "system_prompt": system})
        return student.chat(problem, turns, self.settings.teacher_thinking)

    def _turns_of(self, example: Problem, like: Problem) -> list[Message]:
        question = self.student.question(replace(like, problem=example.problem))
        reply = self.student.marks.plain(example.prefill + example.solution)
        replies = example.demonstration or [{"role": "assistant", "content": reply}]
        asked = {"role": "user", "content": question}
        return [*example.history, asked, *example.underway, *replies]

    def _shown(self, problem: Problem, reference: str) -> str:
        question = self.student.question(problem)
        return fill(self.settings.reference_template, problem=question, solution=reference)

    def _asks_why(self, problem: Problem, reference: str) -> str:
        return f"{self._shown(problem, reference)}\n\n{self.settings.analysis_request}"
