import pytest
from hypothesis import HealthCheck, settings

from beam_csm import oracles  # noqa: F401 (so that every objective has entered its forms)
from beam_csm.objectives.forms import FORMS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def plain(monkeypatch):
    """Runs every search as Python, where it would otherwise be compiled."""
    for kind, forms in FORMS.items():
        monkeypatch.setitem(FORMS, kind, forms._replace(compiled=None))
