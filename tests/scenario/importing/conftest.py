import pytest

from tests.scenario.importing.files import Importer


@pytest.fixture
def imported(tmp_path):
    return Importer(tmp_path)
