"""Where the problems come from."""

from dataclasses import dataclass

from egrsd_ds.config.fields import Section, setting

SAME_ROWS = "With --require answer solution, every method leaves out the rows that lack either."


@dataclass(frozen=True, kw_only=True)
class DataSettings(Section):
    """Data"""

    dataset: str = setting(
        "siyanzhao/Openthoughts_math_30k_opsd", "A file, a folder, a hub id, or `demo`."
    )
    dataset_config: str | None = setting(None, "The hub data set's configuration.")
    dataset_split: str | None = setting(None, "The split of a hub set or a saved folder.")
    dataset_revision: str | None = setting(None, "The hub data set's branch, tag or commit.")
    problem_column: str | None = setting(None, "The problem's column; `a.b` names a nested field.")
    solution_column: str | None = setting(
        None, "The column that the teacher is shown: a solution, tests, hints or feedback."
    )
    answer_column: str | None = setting(None, "The gold answer's column.")
    require: tuple[str, ...] = setting(
        (),
        "Leave out rows that lack these even if the method does not need them, so that every "
        "method gets the same rows.",
        choices=("answer", "solution"),
    )
    encoding: str | None = setting(None, "A text file's encoding, where it cannot be told.")
