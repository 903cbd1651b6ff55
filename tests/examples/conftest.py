import runpy

import pytest

from tests.support.runs import ROOT


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A working directory with the examples in it."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def example_data(checkout, request):
    """In that directory, the data of the test module's `EXAMPLE`."""
    runpy.run_path(str(request.module.EXAMPLE / "make_data.py"))["write"]()
