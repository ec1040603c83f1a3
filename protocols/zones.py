"""The time zone of a machine's own clock. None stands for the box's."""

from collections.abc import Iterator
from datetime import tzinfo


def zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    from zoneinfo import ZoneInfo  # few sites name one, and it costs memory

    return ZoneInfo(name)


def check_zone(name: str | None) -> Iterator[tuple[str, str]]:
    """Faults of the key `timezone`, as a declaration's `check` yields them."""
    try:
        zone(name)
    except (LookupError, ValueError, OSError):
        yield "timezone", 'must be a zone that this box knows, such as "Europe/Vienna"'
