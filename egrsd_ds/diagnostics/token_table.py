"""`tokens.parquet`: one row for each scored token.

- `benchmark`, `problem_index`, `sample_index`, `correct`: The completion, as in `samples.jsonl`.
- `position`, `token_id`, `token`: The token, decoded alone: part of a character reads as U+FFFD.
- `entropy`, `teacher_logprob`, `no_context_logprob`, `student_logprob`, `log_ratio`: In nats.
- `magnitude`, `gate`: w and ω.
- `normalised_entropy`, `normalised_lookahead`, `regime`: Ĥ before and after a lookahead of
  `regime_window`.
- `gate_without_lookahead`, `gate_with_lookahead`: At `regime_gamma` and `regime_window`.

The schema's metadata holds the format version and the settings under the key `egrsd`.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from egrsd_ds.diagnostics.gating import REGIMES, Gating

FORMAT_VERSION = 1
_ROW_GROUP = 1 << 19


def write_table(path: Path, gating: Gating, tokenizer: Any) -> None:
    scored, traces, starts = gating.scored, gating.scored.traces, gating.scored.starts
    ids = np.concatenate([trace.tokens for trace in traces])
    used = np.unique(ids)
    texts = [tokenizer.decode([i], clean_up_tokenization_spaces=False) for i in used.tolist()]
    by_id, regimes = pa.array(texts, pa.string()), pa.array(REGIMES)
    by_trace = {
        name: pa.array([getattr(trace, name) for trace in traces])
        for name in ("benchmark", "problem_index", "sample_index", "correct")
    }
    by_token = {
        "entropy": scored.entropy,
        "normalised_entropy": gating.normalised,
        "normalised_lookahead": gating.ahead,
        "teacher_logprob": scored.teacher_logprob,
        "no_context_logprob": scored.no_context_logprob,
        "student_logprob": scored.student_logprob,
        "log_ratio": gating.log_ratio,
        "magnitude": gating.magnitude,
        "gate": gating.gate,
        "gate_without_lookahead": gating.gate_before,
        "gate_with_lookahead": gating.gate_after,
    }
    metadata = {"egrsd": json.dumps({"format_version": FORMAT_VERSION, **vars(gating.settings)})}

    def rows(start: int) -> pa.Table:
        places = np.arange(start, min(start + _ROW_GROUP, len(ids)))
        owner = starts.searchsorted(places, side="right") - 1
        columns = {
            **{name: values.take(owner) for name, values in by_trace.items()},
            "position": (places - starts[owner]).astype(np.int32),
            "token_id": ids[places],
            "token": by_id.take(used.searchsorted(ids[places])),
            **{name: values[places] for name, values in by_token.items()},
            "regime": regimes.take(gating.regime[places]),
        }
        return pa.table(columns, metadata=metadata)

    partial, first = path.with_name(f".{path.name}.partial"), rows(0)
    repeating = [name for name in first.column_names if name not in by_token]
    try:
        with pq.ParquetWriter(
            partial, first.schema, compression="zstd", use_dictionary=repeating
        ) as writer:
            writer.write_table(first)
            for start in range(_ROW_GROUP, len(ids), _ROW_GROUP):
                writer.write_table(rows(start))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
