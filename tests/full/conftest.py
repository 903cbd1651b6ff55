import pytest

from tests.full.runs import build_models


@pytest.fixture(scope="session")
def bases(tmp_path_factory):
    return build_models(tmp_path_factory.mktemp("bases"))
