"""A dispenser's keys in the config, and where they put the decimal points that the wire lacks."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta

from protocols.declaration import Table
from protocols.errors import Rejected

Feature = Literal["pause", "discount", "nozzle_block", "temperature", "uncompensated_volume"]
Decimals = Annotated[int, Meta(ge=0, le=4)]


class Settings(Table, frozen=True, kw_only=True):
    address: Annotated[int, Meta(ge=1, le=31, description="The head's address on the line.")]
    price_decimals: Annotated[Decimals, Meta(description="Decimals of the price display.")] = 3
    amount_decimals: Annotated[
        Decimals, Meta(description="Decimals of the amount display and the amount totals.")
    ] = 2
    volume_decimals: Annotated[Decimals, Meta(description="Decimals of the volume display.")] = 2
    total_volume_decimals: Annotated[
        Decimals, Meta(description="Decimals of the volume totals.")
    ] = 2
    volume_unit: Annotated[
        Literal["L", "gal"], Meta(description="What the head measures in. Nothing is converted.")
    ] = "L"
    currency: Annotated[
        Annotated[str, Meta(min_length=1, max_length=8)] | None,
        Meta(description="Unit of amounts and prices in `meta` and the map."),
    ] = None
    products: Annotated[
        tuple[Annotated[str, Meta(min_length=1, max_length=64)], ...],
        Meta(max_length=6, description="Names for `materials`, in the order of the nozzles."),
    ] = ()
    auto_authorize: Annotated[
        bool, Meta(description="Enable each lifted nozzle without a command, for attended sites.")
    ] = False
    authorization_timeout: Annotated[
        float, Meta(ge=1, le=3600, description="Seconds that `authorize` waits for the nozzle.")
    ] = 120
    features: Annotated[
        tuple[Feature, ...],
        Meta(description="What this firmware has, though the specification calls it unavailable."),
    ] = ()
    amount_total_low_byte_first: Annotated[
        bool, Meta(description="Byte order of a single-product head's amount total.")
    ] = False
    reply_timeout: Annotated[
        float, Meta(ge=0.05, le=1, description="Seconds to wait for the head's answer.")
    ] = 0.3
    poll_interval: Annotated[
        float, Meta(ge=0, le=5, description="Least seconds from one poll to the next.")
    ] = 0.1

    def price(self, count: int) -> Decimal:
        return Decimal(count).scaleb(-self.price_decimals)

    def amount(self, count: int) -> Decimal:
        return Decimal(count).scaleb(-self.amount_decimals)

    def volume(self, count: int) -> Decimal:
        return Decimal(count).scaleb(-self.volume_decimals)

    def total_volume(self, count: int) -> Decimal:
        return Decimal(count).scaleb(-self.total_volume_decimals)

    def product(self, nozzle: int | None) -> str:
        if nozzle is None:
            return "unknown product"
        return self.products[nozzle - 1] if nozzle <= len(self.products) else f"product {nozzle}"


def to_count(name: str, value: Decimal, decimals: int, digits: int) -> int:
    """`value` as the head counts it. One that does not fit is rejected, never rounded."""
    step = Decimal(1).scaleb(-decimals)
    most = step * (10**digits - 1)
    if not (value.is_finite() and step <= value <= most):
        raise Rejected("out_of_range", f"{name} must be from {step} to {most} on this head")
    if value != value.quantize(step):
        raise Rejected("out_of_range", f"{name} has more than this head's {decimals} decimals")
    return int(value.quantize(step).scaleb(decimals))
