import gc

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _figures_are_drawn_but_not_laid_out(request, monkeypatch):
    """Laying one out takes longer than a small run does, so only the tests of figures do it."""
    if request.path.parent.name != "report":
        engine = "matplotlib.layout_engine.ConstrainedLayoutEngine"
        monkeypatch.setattr(f"{engine}.execute", lambda *_: None)


def pytest_collection_modifyitems(items):
    """The window's test is the longest, and would leave the other cores idle if it came last."""
    items.sort(key=lambda item: item.path.parent.name != "viewer")


def pytest_collection_finish():
    """Spare the garbage collector from walking all that the imports made, again and again."""
    gc.freeze()
