import re

import pytest

from egrsd_ds import EvalSettings, TrainSettings
from egrsd_ds.config.reference import reference
from tests.support.manual import PAGES
from tests.support.runs import ROOT


def test_the_settings_page_is_current():
    assert (ROOT / "docs" / "settings.md").read_text() == reference(), "run `make docs`"


def test_something_reads_every_setting():
    code = "\n".join(path.read_text() for path in (ROOT / "egrsd_ds").rglob("*.py"))
    names = TrainSettings.declared() | EvalSettings.declared()
    assert [name for name in names if not re.search(rf'\.{name}\b|_size\("{name}"\)', code)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_in_the_manual_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
