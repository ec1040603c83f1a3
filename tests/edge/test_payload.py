from datetime import datetime

import pytest

from edge import payload


@pytest.mark.parametrize(
    ("moment", "text"),
    [
        ("2030-01-31T14:30:00+00:00", "2030-01-31T14:30:00.000Z"),
        ("2030-01-31T14:30:00.000001+00:00", "2030-01-31T14:30:00.000Z"),
        ("2030-01-31T14:30:00.5+00:00", "2030-01-31T14:30:00.500Z"),
        ("2030-01-01T00:59:59.999999+01:00", "2029-12-31T23:59:59.999Z"),
        ("0987-01-31T14:30:00.012+00:00", "0987-01-31T14:30:00.012Z"),
    ],
)
def test_a_time_is_written_in_utc_to_the_millisecond(moment, text):
    assert payload.timestamp(datetime.fromisoformat(moment)) == text
