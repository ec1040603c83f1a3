import pytest

from tests.edge.toy import Plant


@pytest.fixture
def plant(tmp_path, monkeypatch):
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(tmp_path / "run"))
    plant = Plant(tmp_path)
    yield plant
    plant.store.close()
