import pytest

from photonsample.backends.native import library


@pytest.fixture(params=[1, 3], scope="module")
def threads(request):
    """Split even small images, so that the seams between threads are tested."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "threads", lambda work: request.param)
        yield
