"""Gives each problem its teacher among --teachers, and refuses one that has none."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from egrsd_ds.data.load import ProblemSet
from egrsd_ds.errors import UserError, nearest
from egrsd_ds.rewards.custom import named_row

_OWN_SET = "dataset"  # as a column that the rows lack, it is the name of each one's set


def with_teachers(data: ProblemSet, column: str, names: Sequence[str]) -> ProblemSet:
    """`data` was read with this `teacher_column`."""
    problems = [
        replace(x, teacher=x.source.name)
        if column == _OWN_SET and x.source and not x.teacher
        else x
        for x in data.problems
    ]
    counts = Counter(problem.teacher for problem in problems)
    if unknown := [problem for problem in problems if problem.teacher not in names]:
        first, listed = unknown[0], ", ".join(names)
        if counts.keys() == {""}:
            raise UserError(
                f"No row has a teacher in a column {column!r} (--teacher-column). Each must name "
                f"one of --teachers: {listed}."
            )
        has = f"the teacher {first.teacher[:60]!r}" if first.teacher else "no teacher"
        raise UserError(
            f"{len(unknown):,} of {len(problems):,} rows name none of --teachers ({listed}) in "
            f"{column!r}. The first, {named_row(first.problem, first.where)}, has {has}."
            f"{nearest(first.teacher, names)}"
        )
    idle = [
        f"No row has the teacher {name}, which is loaded all the same."
        for name in names
        if name not in counts
    ]
    return replace(data, problems=problems, warnings=[*data.warnings, *idle])
