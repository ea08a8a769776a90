import matplotlib
import pytest


@pytest.fixture(autouse=True)
def no_style_changes():
    before = dict(matplotlib.rcParams)
    yield
    assert dict(matplotlib.rcParams) == before
