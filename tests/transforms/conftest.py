import pytest

from tests.transforms.driver import CONDITIONS, Driver


@pytest.fixture(params=CONDITIONS)
def conditions(request, monkeypatch):
    """Every `Driver` of the test behaves as a runner does under these conditions."""
    monkeypatch.setattr(Driver, "conditions", CONDITIONS[request.param])
    return Driver.conditions
