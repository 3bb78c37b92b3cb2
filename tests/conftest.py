import gc
from collections import Counter
from pathlib import Path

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


def pytest_collection_modifyitems(config, items):
    """The window's test is the longest, and would leave the other cores idle if it came last."""
    items.sort(key=lambda item: item.path.parent.name != "viewer")
    if not config.getoption("--all"):
        long, seen = set(Path(__file__).with_name("long.txt").read_text().split()), Counter()

        def wanted(item):
            seen[item.originalname] += 1
            return item.originalname not in long or seen[item.originalname] % 3 == 1

        items[:] = filter(wanted, list(items))
    if config.getoption("--quick"):
        slow = set(Path(__file__).with_name("slow.txt").read_text().split())
        items[:] = [item for item in items if not {item.path.name, item.originalname} & slow]


def pytest_collection_finish():
    """Spare the garbage collector from walking all that the imports made, again and again."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests in slow.txt")
    parser.addoption("--all", action="store_true", help="run every case of the tests in long.txt")
