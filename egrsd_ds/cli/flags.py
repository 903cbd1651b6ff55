"""Turns sections of settings into command-line flags."""

import argparse
import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn

from egrsd_ds.config.fields import Section, Setting, flag, settings_of
from egrsd_ds.config.other_trainers import SAME, hint
from egrsd_ds.errors import UserError, nearest
from egrsd_ds.terminal import is_rank_zero, leave_out_advice_on

logger = logging.getLogger(__name__)


class _LastWins(argparse.Action):
    """Stores one value, and warns if that drops another."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        value = self.const if self.nargs == 0 else values
        earlier = getattr(namespace, self.dest, value)
        if earlier != value and option_string and self.dest != "local_rank" and is_rank_zero():
            logger.warning(
                "%s is given more than once, and takes one value: %r is used, and %r is dropped.",
                *(flag(self.dest), value, earlier),
            )
        setattr(namespace, self.dest, value)


class Parser(argparse.ArgumentParser):
    """A parser that reports only the flags given, so that they can override a recipe."""

    def __init__(self, prog: str, description: str) -> None:
        super().__init__(
            prog,
            usage="%(prog)s [flags]",
            description=description,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        self.register("action", None, _LastWins)
        # DeepSpeed's launcher adds this flag; the rank is read from the environment.
        self.add_argument("--local-rank", help=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def add_settings(
        self,
        section: type[Section],
        *,
        skip: Collection[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        """Add a flag for each setting. `aliases` gives some of them a second spelling."""
        group = self.add_argument_group(section.__doc__)
        for declared in settings_of(section):
            if declared.name in skip:
                continue
            names = [flag(declared.name)]
            if aliases and declared.name in aliases:
                names.append(aliases[declared.name])
            options: dict[str, Any] = {"dest": declared.name, "help": _help(declared)}
            if declared.kind is bool:
                options |= {"nargs": "?", "const": "true", "metavar": "true|false"}
                group.add_argument(
                    *("--no-" + name[2:] for name in names),
                    dest=declared.name,
                    nargs=0,
                    const="false",
                    help=argparse.SUPPRESS,
                )
            else:
                options["metavar"] = "|".join(declared.rule.choices) or _metavar(declared)
            if declared.repeated:
                options |= {"action": "extend", "nargs": "+"}
            group.add_argument(*names, **options)

    def given(self, argv: Sequence[str]) -> dict[str, Any]:
        """The flags and arguments in `argv` by name, as text."""
        self.usage = (
            " ".join(
                [
                    "%(prog)s",
                    *(str(a.metavar or a.dest.upper()) for a in self._get_positional_actions()),
                ]
            )
            + " [flags]"
        )
        known = list(self._option_string_actions)
        leave_out_advice_on(lambda name: name not in known and name in _shared_flags())
        settings = {action.dest for action in self._actions}
        words = [_in_our_spelling(word, known) for word in argv]
        for word in words:
            name = word.partition("=")[0]
            if name.startswith("--") and name not in known and name != "--" and " " not in name:
                advice = hint(name[2:].replace("-", "_"), settings) or nearest(name, known)
                raise UserError(f"Unknown flag {name}.{advice}")
        values = vars(self.parse_args(words))
        values.pop("local_rank", None)
        return values


def _shared_flags() -> set[str]:
    """Those of the commands whose code others use too."""
    from egrsd_ds.config.eval_settings import EvalSettings
    from egrsd_ds.config.evaluation import CompletionFileSettings
    from egrsd_ds.config.settings import TrainSettings

    files = (declared.name for declared in settings_of(CompletionFileSettings))
    return set(map(flag, [*TrainSettings.declared(), *EvalSettings.declared(), *files]))


def _in_our_spelling(word: str, known: Collection[str]) -> str:
    """With dashes, and with our name for another trainer's flag."""
    if not word.startswith("--"):
        return word
    name, equals, value = word.partition("=")
    ours = flag(SAME.get(name[2:].replace("-", "_"), ""))
    return (ours if ours in known else name.replace("_", "-")) + equals + value


def _metavar(declared: Setting) -> str:
    return {int: "N", float: "X"}.get(declared.kind, "TEXT")


def _help(declared: Setting) -> str:
    text, default = declared.rule.help, declared.default
    if default not in (None, ()) and len(str(default)) < 40:
        text += f" [{str(default).lower() if declared.kind is bool else default}]"
    return text.replace("%", "%%")
