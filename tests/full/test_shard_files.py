"""Pieces that are written under one division are read under any other."""

import math
import os
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from egrsd_ds import UserError
from egrsd_ds.models.shard_files import Piece, read_pieces, write_pieces
from egrsd_ds.tracking.staged_folder import staged
from tests.support.policies import ALONE

SHAPES = {"scalar": (), "vector": (5,), "matrix": (3, 4), "experts": (3, 2, 5)}
WHOLE = {name: torch.arange(float(math.prod(shape))) for name, shape in SHAPES.items()}


@pytest.fixture
def written(tmp_path):
    with staged(tmp_path / "checkpoint") as folder:
        pieces = {name: Piece(shape, 0, WHOLE[name]) for name, shape in SHAPES.items()}
        write_pieces(folder, "shards", pieces, ALONE)
    return tmp_path / "checkpoint" / "shards"


@settings(max_examples=200, derandomize=True)
@given(st.lists(st.integers(1, 4), max_size=4), st.data())
def test_the_blocks_of_a_run_are_those_entries_of_the_tensor(shape, data):
    whole = torch.arange(math.prod(shape))
    start = data.draw(st.integers(0, len(whole) - 1))
    run = whole[start : data.draw(st.integers(start + 1, len(whole)))]
    blocks = Piece(tuple(shape), start, run).blocks()
    assert sum(block.numel() for block in blocks.values()) == len(run)
    for offsets, block in blocks.items():
        box = tuple(slice(at, at + size) for at, size in zip(offsets, block.shape, strict=True))
        assert whole.view(shape)[box].equal(block)


def test_any_run_is_read_back(written):
    runs = {"scalar": (0, 1), "vector": (2, 4), "matrix": (3, 10), "experts": (7, 28)}
    pieces = {k: Piece(SHAPES[k], a, torch.full([b - a], -1.0)) for k, (a, b) in runs.items()}
    read_pieces(written, pieces)
    assert all(pieces[name].values.equal(WHOLE[name][a:b]) for name, (a, b) in runs.items())


@pytest.mark.parametrize(("name", "shape"), [("matrix", (4, 3)), ("absent", (12,))])
def test_another_models_tensor_is_refused_by_name(name, shape, written):
    with pytest.raises(UserError, match=f"has no {name} of the shape"):
        read_pieces(written, {name: Piece(shape, 0, torch.zeros(12))})


def test_an_index_cannot_run_code(written, tmp_path):
    class Making:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    (written / ".metadata").write_bytes(pickle.dumps(Making()))
    with pytest.raises(UserError, match="mkdir"):
        read_pieces(written, {"vector": Piece((5,), 0, torch.zeros(5))})
    assert not (tmp_path / "made").exists()
