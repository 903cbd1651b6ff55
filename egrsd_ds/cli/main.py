"""Finds the subcommand, and turns expected errors into a message and an exit status."""

import atexit
import gc
import importlib
import io
import shlex
import sys
from collections.abc import Sequence

from egrsd_ds.errors import RunError, Unreachable, UserError, nearest
from egrsd_ds.terminal import for_this_command, leave_out_advice_on, show_messages

# Each name is a module beside this one with a `main(argv) -> int`, imported only when it runs.
COMMANDS = {
    "audit": "say whether the teacher will help, before training",
    "train": "train a LoRA adapter, or full weights",
    "eval": "evaluate a model, an adapter or a run's checkpoints",
    "compare": "compare evaluations, with intervals",
    "sweep": "train and evaluate a grid of settings",
    "diagnose": "report what the gate does to each token",
    "export": "write a trained model on its own, with any adapter merged",
    "recipes": "list the named recipes",
    "plan": "estimate the memory and time that a run needs",
    "servers": "print the command of a vLLM server for a run",
    "doctor": "test this machine before a long run",
    "fetch": "download a job's model, data and benchmarks, for use offline",
    "grade": "grade completions that are already written",
    "data": "show a data file's rows as they will be used",
    "sync": "send MLflow what it missed while it was away",
}
FETCHABLE = ("train", "audit", "eval", "diagnose", "sweep")  # those that `fetch` can precede


def _usage() -> str:
    rows = "\n".join(f"  {name:<9} {purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: egrsd COMMAND [flags]\n\n"
        "On-policy self-distillation of reasoning models.\n\n"
        f"{rows}\n\n`egrsd COMMAND --help` lists a command's flags."
    )


def _dispatch(words: list[str]) -> int:
    # DeepSpeed's launcher puts --local_rank before the subcommand.
    words = [word for word in words if not word.startswith("--local_rank=")]
    if not words or words[0] in ("-h", "--help", "help"):
        print(_usage())
        return 0
    if words[0] == "--version":
        from importlib.metadata import version

        print(version("egrsd-ds"))
        return 0
    if words[0] not in COMMANDS:
        raise UserError(
            f"Unknown command {words[0]!r}.{nearest(words[0], COMMANDS)} See `egrsd --help`."
        )
    try:
        return importlib.import_module(f"egrsd_ds.cli.{words[0]}").main(words[1:])
    except Unreachable as error:
        if words[0] not in FETCHABLE:
            raise
        fetch = shlex.join(["egrsd", "fetch", *words])
        raise Unreachable(
            f"{error}\nTo work offline, first run this where there is a network, with the same "
            f"HF_HOME:\n  {fetch}"
        ) from error


def main(argv: Sequence[str] | None = None) -> int:
    """Run `egrsd`. A user's mistake gives status 2, and a run that cannot go on gives 1."""
    show_messages()
    atexit.register(gc.freeze)  # or Python spends seconds searching torch for garbage as it exits
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale must not end a command
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except (UserError, RunError) as error:
        print(f"egrsd: {for_this_command(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except KeyboardInterrupt:
        print("egrsd: interrupted.", file=sys.stderr)
        return 130
    finally:
        leave_out_advice_on(None)
