"""`egrsd recipes`: list the named recipes."""

from egrsd_ds.cli.flags import Parser
from egrsd_ds.config.recipes import is_ours, named_recipes
from egrsd_ds.config.resolve import resolve_training

_SHOWN: tuple[str, ...] = (
    "gamma",
    "window",
    "group_size",
    "divergence",
    "teacher",
    "ema_alpha",
    "copy_every",
)
_SHOWN += ("advantage", "reference", "mix", "sampling_mask", "force_answer", "tuning")
# These values are not worth a mention.
_PLAIN = {"window": 0, "group_size": 1, "teacher": "frozen", "tuning": "lora"}


def _row(name: str) -> tuple[str, str, str]:
    settings = resolve_training(name)
    if named_recipes()[name].keys() - {"extends"} == {"model"}:
        return name, settings.model.model, "the untrained model, for `egrsd eval`"
    values = settings.flat()
    details = [
        f"{key}={values[key]}" for key in _SHOWN if values[key] not in (None, _PLAIN.get(key))
    ]
    return name, settings.model.model, " ".join([settings.method.method, *details])


def main(argv: list[str]) -> int:
    Parser("egrsd recipes", "List the names that --recipe takes.").given(argv)
    rows = [("RECIPE", "MODEL", "FROM", "METHOD")]
    for name, model, method in (_row(n) for n in named_recipes() if not n.startswith(".")):
        rows.append((name, model, "ours" if is_ours(name) else "paper", method))
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for *cells, method in rows:
        print(*map(str.ljust, cells, widths), method, sep="  ")
    print("\nThose marked `ours` are not the paper's, and it has no results for them.")
    print("`egrsd train --recipe NAME --dry-run` shows a recipe's settings and prompts.")
    return 0
