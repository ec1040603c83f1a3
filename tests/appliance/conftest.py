import os
import pwd

import pytest

from image.setup.places import Places


@pytest.fixture
def places(tmp_path):
    me = pwd.getpwuid(os.getuid()).pw_name
    places = Places(tmp_path / "card", tmp_path / "data", tmp_path / "run", me, me)
    for folder in (places.card / "secrets", places.data, places.generated):
        folder.mkdir(parents=True)
    return places
