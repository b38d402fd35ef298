import pytest

from .gate import Gate


@pytest.fixture
def hold(tmp_path, monkeypatch):
    """Gives a closed gate before the blocks of a stage."""
    gate = Gate(tmp_path / "gate")
    yield lambda stage: gate.hold(stage, monkeypatch.setattr)
    gate.open()
