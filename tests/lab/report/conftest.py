import pytest

from sdrskg.lab.report import panels


@pytest.fixture
def undrawn(monkeypatch):
    """Leave the plots blank, for tests of the text around them."""
    monkeypatch.setattr(panels, "_address", lambda *_: "data:,")
