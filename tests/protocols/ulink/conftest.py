import pytest

from tests.protocols.ulink.yard import Works


@pytest.fixture(params=["tcp", "serial"])
def works(request):
    return Works(request.param)


@pytest.fixture
def tcp():
    return Works("tcp")


@pytest.fixture
def serial():
    return Works("serial")
