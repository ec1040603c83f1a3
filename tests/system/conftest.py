import pytest

from tests.system.site import Site


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site
    print(site.log)  # shown if the test fails
    assert "Traceback" not in site.log
