"""Tickets and mixes: the numbers of their fields, and what is refused before anything is sent."""

from decimal import Decimal

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.modbus.codec import width
from protocols.errors import Rejected
from protocols.ulink import messages, schema
from protocols.ulink.fields import declared
from protocols.ulink.mix import Admixture, Aggregate, Cement, Design, SendMix, Water, write_design
from protocols.ulink.settings import Settings, check
from protocols.ulink.ticket import UNNAMED, ExtraProduct, SendTicket, write_ticket
from tests.protocols.ulink.yard import MIX, TICKET

D = Decimal


def ticket(encoding="ascii", **changes):
    return write_ticket(
        msgspec.convert({"ticket": 1001} | TICKET | changes, SendTicket), 1, encoding
    )


def mix(**changes):
    return write_design(msgspec.convert(MIX | changes, SendMix), "", "ascii")


def materials(*names, quantity=1):
    return [{"name": name, "quantity": quantity} for name in names]


def test_the_least_ticket():
    assert messages.ticket(ticket()).text == (
        b"T0021001\rT00700101\r0021001\r00312\r0048.00\r005C30\r0074.50\r01977\r0820\rT0031001\r"
    )


def test_the_mix_of_the_logs():
    fields = mix(
        mix="30001",
        description="mix",
        aggregates=[{"name": "750", "quantity": 1200}, {"name": "715", "quantity": 1800}],
        cements=[],
        waters=materials("850", quantity=35),
        admixtures=materials("805", quantity=D("0.5")),
        mixer_time=30,
        metric=False,
    )
    assert messages.mix(fields).text == (
        b"M00230001\rM00700130001\r002mix\r003750\r0041200\r005715\r0061800\r015850\r01635.0\r"
        b"017805\r0180.5\r03330\r03410.00\r042N\rM00330001\r"
    )


def test_every_field_of_the_table_has_exactly_one_name():
    def numbers(*kinds):
        return [n for kind in kinds for field in declared(kind).values() for n in field.numbers]

    design = numbers(Design, Aggregate, Cement, Water, Admixture)
    named = numbers(SendTicket, ExtraProduct) + [100 + n for n in design]
    assert sorted([*named, *UNNAMED]) == list(range(1, 1000))


def test_lists_and_nested_tables_find_their_numbers():
    least = ticket()
    fields = ticket(
        customer_name=["Bridge Works", "Site 2"],
        delivery_address="1 Quay Road",
        delivery_instructions=["a", "b", "c", "d"],
        extra_products=[
            {"name": "REBAR", "price": D("0.5")},
            {"name": "FIBRE", "price_unit": "BAG"},
        ],
        adjusted_mix={"aggregates": materials(*"ABCDE"), "moisture_reference": "oven_dry"},
        user_fields={"1": "first", "50": "last"},
        fields={"26": "8.00"},
        air_percent=110,
        print_weights=True,
    )
    assert "|".join(f"{n:03}{fields[n].decode()}" for n in sorted(fields.keys() - least)) == (
        "011Bridge Works|012Site 2|0161 Quay Road|021a|022b|023c|0268.00|035REBAR|0380.50|041FIBRE|"
        "093110|100Y|101C30|103A|1041|105B|1061|107C|1081|109D|1101|135E|1361|1412|"
        "150first|199last|207BAG|224d"
    )


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"ticket": 123456789}, "ticket"),
        ({"ticket": 0}, "ticket"),
        ({"ticket": "12A"}, "ticket"),
        ({"ticket": "12\n"}, "ticket"),
        ({"truck": -1}, "truck"),
        ({"order": 10**5000}, "order"),
        ({"load_size": 100}, "load_size"),
        ({"load_size": 0}, "load_size"),
        ({"load_size": D("8.005")}, "load_size"),
        ({"load_size": D("1e999999")}, "load_size"),
        ({"slump": D("1e-999999")}, "slump"),
        ({"slump": D("NaN")}, "slump"),
        ({"mix": "  "}, "mix"),
        ({"mix": "NINECHARS"}, "mix"),
        ({"customer_name": "Works\r00499.00"}, "customer_name has a control"),
        ({"customer_name": ["ok", "\x03\x04"]}, "customer_name, item 2"),
        ({"customer_name": ["a"] * 4}, "customer_name"),
        ({"driver_name": "Früh"}, "driver_name"),
        ({"user_fields": {"51": "x"}}, "user_fields"),
        ({"extra_products": [{"name": "X", "price": 1000}]}, "extra_products, item 1: price"),
        ({"adjusted_mix": {"waters": materials("W", "w")}}, "adjusted_mix.waters"),
        ({"fields": {"004": "99.00"}}, "fields"),
        ({"fields": {"26": "a", "026": "b"}}, "fields"),
        ({"fields": {"300": "a\rb"}}, "fields.300"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_ticket_field_that_does_not_fit_is_named(changes, named):
    with pytest.raises(Rejected, match=f"^{named}"):
        ticket(**changes)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"cements": materials("SAND")}, 'cements: the mix names "SAND" twice'),
        ({"aggregates": materials("A", "")}, "aggregates, item 2: name"),
        ({"aggregates": materials("A", quantity=10000)}, "aggregates, item 1: quantity"),
        ({"cements": materials("A", quantity=D("1.5"))}, "cements, item 1: quantity"),
        ({"admixtures": materials("A", quantity=10000)}, "admixtures, item 1: quantity"),
        ({"aggregates": [], "cements": [], "waters": []}, "needs a material"),
    ],
)
def test_the_format_rules_of_a_mix(changes, named):
    with pytest.raises(Rejected, match=named):
        mix(**changes)


def test_leading_zeros_and_a_code_page_are_kept():
    fields = ticket("cp850", truck="0012", driver_name="Früh", slump=D("-0"))
    assert (fields[3], fields[15], fields[7]) == (b"0012", b"Fr\x81h", b"0.00")


@given(st.text(max_size=34), st.decimals(-1, 101, places=3))
def test_a_value_arrives_unchanged_or_not_at_all(name, size):
    fits = len(name) <= 32 and all(" " <= c <= "~" for c in name)
    if fits and 0 < size < 100 and size == round(size, 2):
        fields = ticket(driver_name=name, load_size=size)
        assert (fields[15].decode(), D(fields[4].decode())) == (name, size)
    else:
        with pytest.raises(Rejected):
            ticket(driver_name=name, load_size=size)


def mix_from_registers(**written):
    (block,) = (command.block for command in schema.COMMANDS if command.name == "send_mix")
    blank = {p.name: "" if p.type == "text" else 0 for p in block.points(Settings())}
    args = block.to_args(Settings(), blank | {"mix": "M40", "max_load_size": D(10)} | written)
    return write_design(msgspec.convert(args, SendMix), "", "ascii")


def test_a_mix_over_modbus():
    fields = mix_from_registers(cement_1_name="CEMENT", cement_1_quantity=D("600.0"))
    assert fields == {1: b"M40", 11: b"CEMENT", 12: b"600", 34: b"10.00", 42: b"N"}
    with pytest.raises(Rejected, match="cement_2 follows an empty slot"):
        mix_from_registers(cement_2_name="ASH")
    with pytest.raises(Rejected, match="name"):
        mix_from_registers(water_1_quantity=D(30))


def test_no_registers_overlap_or_leave_their_range():
    settings = Settings(materials=tuple(f"M{n}" for n in range(32)))
    areas = [(schema.points(settings) + schema.record_points(settings), 16, 999)]
    areas += [(command.block.points(settings), 1002, 1122) for command in schema.COMMANDS]
    for points, first, last in areas:
        used = [p.register.address + n for p in points for n in range(width(p.register))]
        assert len(used) == len(set(used))
        assert all(first <= address <= last for address in used)
    assert [command.block.code for command in schema.COMMANDS] == [1, 2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"tolerance": D(-1)}, "tolerance"),
        ({"tolerances": {"SAND": D("1e999999")}}, "tolerances.SAND"),
        ({"materials": ("SAND", "sand")}, "materials"),
        ({"materials": ("A\rB",)}, "materials"),
        ({"timezone": "Nowhere/Land"}, "timezone"),
    ],
)
def test_faults_in_the_settings(settings, key):
    assert [found for found, _ in check(Settings(**settings))] == [key]


@pytest.mark.parametrize(("plant", "field"), [("7", 7), ("007", 7), ("A2", 1), ("100", 1)])
def test_the_plant_id_follows_the_plant_code_where_it_can(plant, field):
    assert Settings(plant=plant).ticket_plant_id == field
    assert Settings(plant=plant, plant_id=0).ticket_plant_id == 0
