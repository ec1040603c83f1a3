"""Each command against the simulator, as the specification has it and as one driver does."""

from decimal import Decimal

import msgspec
import pytest

from protocols.errors import Rejected
from protocols.udcp.driver import DECLARATION
from protocols.udcp.schema import ServiceWindow
from protocols.udcp.settings import Settings
from tests.protocols.udcp.shop import QUERY, ByHand, result_file, simulated


@pytest.fixture(params=[False, True], ids=["specified", "quirky"])
def shop(request):
    return simulated(quirky=request.param)


def test_a_dispense_with_a_prompt(shop):
    dispense = shop.start(
        "dispense", colorants={"RED": Decimal("2.5"), "BLUE": 1}, can="5 L", lot=2
    )
    shop.until(lambda: shop.points["activity"] == "attention")
    assert shop.points["prompt"] == "Place can 5 L\nand press OK"
    assert shop.do("reply", button="ok").status == "done"
    record = shop.end(dispense).data
    assert [(m.name, m.quantity, m.target) for m in record.materials] == [
        ("RED", 5, 5),
        ("BLUE", 2, 2),
    ]
    assert (record.differs, shop.equipment.machine.dosed) == (False, [{3: 5000, 4: 2000}])


def test_an_aborted_dispense_records_what_was_dosed(shop):
    dispense = shop.start("dispense", colorants={"RED": 3, "BLUE": 1})
    shop.until(lambda: any(shop.equipment.machine.dosed))
    assert shop.do("abort").status == "done"
    assert shop.end(dispense).error == ("failed", "aborted")
    (record,) = shop.events("dispense")
    assert [(m.name, m.quantity) for m in record.materials] == [("RED", 3), ("BLUE", 0)]


def test_a_jam_is_recorded_and_is_an_alarm_until_the_machine_works():
    shop = simulated()
    shop.equipment.jam = 40
    assert shop.do("dispense", colorants={"RED": 3, "BLUE": 1}).code == "driver_error"
    assert [(r.ending, r.result_code, r.volume) for r in shop.events("dispense")] == [
        ("failed", 40, 3)
    ]
    shop.run(40)
    assert "40" in shop.host.alarms["driver_error"]
    assert (shop.do("reset").status, shop.host.alarms) == ("done", {})


def test_a_colorant_that_the_driver_skips_shows_in_the_record():
    shop = simulated(quirky=True)
    shop.equipment.machine.tanks[4].name = "VIOLET"
    assert shop.do("dispense", colorants={"RED": 3, "BLUE": 1}).data.differs is True


@pytest.mark.parametrize(
    ("command", "args", "line"),
    [
        ("reset", {}, "RESET"),
        ("reset", {"hard": True}, "RESET HARD"),
        ("purge", {}, "PURGE 0"),
        ("purge", {"canister": 6}, "PURGE 6"),
        ("purge", {"colorant": "red"}, 'PURGECOL "RED"'),
        ("clean", {}, "CLEAN 0"),
        ("clean", {"colorant": "RED"}, 'CLEANCOL "RED"'),
        ("machine_info", {}, "MACHINE_INFO FEATURES"),
        ("machine_info", {"topic": "canister_count"}, "MACHINE_INFO CANISTERCOUNT"),
        ("fill_canister", {"canister": 2, "action": "prepare"}, "FILLCANISTER PREPARE 2"),
        ("fill_canister", {"canister": 2, "action": "add", "amount": -4}, "FILLCANISTER ADD 2 -4"),
        ("fill_canister", {"canister": 2, "action": "set", "amount": 0}, "FILLCANISTER SET 2 0"),
    ],
)
def test_extensions_as_written(shop, command, args, line):
    assert shop.do(command, **args).status == "done"
    assert shop.equipment.taken[-1] == f"@RUN\r\n@EXT {line}\r\n@END\r\n"
    assert shop.event_names() == ["purge"] * (command == "purge")


def test_what_extensions_return(shop):
    assert shop.do("version").data == {"version": Decimal("1.02"), "text": ("Simulated driver",)}
    assert shop.do("machine_info", topic="pump_count").data == {"pump_count": 8}
    assert shop.do("machine_info", topic="canisters").data["canisters"]["3"].name == "RED"
    assert shop.do("machine_info").data["features"] == ("Shelf",)
    filled = shop.do("fill_canister", canister=2, action="add", amount=5000)
    assert (filled.data["level"], shop.points["canister_2_level"]) == (3000, 3000)
    purged = shop.do("purge", colorant="RED").data
    assert (purged.volume, purged.differs) == (Decimal("0.5"), False)


@pytest.mark.parametrize(
    ("command", "args", "code"),
    [
        ("purge", {"canister": 9}, "unknown_canister"),
        ("clean", {"colorant": "PINK"}, "unknown_colorant"),
        ("clean", {"colorant": "RED", "canister": 3}, "bad_arguments"),
        ("fill_canister", {"canister": 2, "action": "add"}, "bad_arguments"),
        ("fill_canister", {"canister": 2, "action": "set", "amount": -1}, "out_of_range"),
        ("set_colorant_name", {"canister": 9, "name": "PINK"}, "unknown_canister"),
        ("set_colorant_name", {"canister": 2, "name": "A\nB"}, "bad_text"),
    ],
)
def test_extensions_are_checked_too(command, args, code):
    assert simulated().command(command, **args).error == ("rejected", code)


def test_a_name_is_set_in_the_spelling_that_the_driver_knows(shop):
    assert shop.do("set_colorant_name", canister=2, name='Grün "2"').status == "done"
    assert shop.points["canister_2_name"] == 'Grün "2"'
    keys = [text.split()[2] for text in shop.equipment.taken[1:]]
    assert keys == ["SETCANCOLORNAME", "SETCANCOLNAME"][: 1 + shop.equipment.machine.quirky]
    assert shop.do("dispense", colorants={'Grün "2"': 1}).data.differs is False


@pytest.mark.parametrize(("name", "status"), [(b"=PINK", "done"), (b"=A2", "failed")])
def test_a_level_query_has_the_last_word_on_a_name(name, status):
    shop = ByHand().ready()
    rename = shop.start("set_colorant_name", canister=2, name="PINK")
    for code in (0, 1):
        assert b" 2 PINK\r\n" in shop.take()
        shop.answer(result_file(code))
    assert shop.take() == QUERY
    shop.answer(result_file().replace(b"=A2", name))
    assert shop.end(rename).status == status


@pytest.mark.parametrize(
    ("command", "args", "code"),
    [
        ("version", {}, "no_output"),
        ("fill_canister", {"canister": 1, "action": "add", "amount": 5}, "not_applied"),
    ],
)
def test_success_without_an_effect_is_a_failure(command, args, code):
    shop = ByHand().ready()
    started = shop.start(command, **args)
    shop.take()
    shop.answer(result_file())
    assert shop.end(started).error == ("failed", code)


def everything_kept(shop):
    return repr((shop.host.records, shop.host._checkpoint, shop.points, shop.host.alarms))


@pytest.mark.parametrize("restart", [False, True])
def test_the_password_goes_to_the_driver_and_nowhere_else(restart):
    shop = ByHand().ready()
    window = shop.start("service_window", password='open "sesame')
    assert shop.take(busy=False) == b'@RUN\r\n@EXT SHOWSERVICEWINDOW "open ""sesame"\r\n@END\r\n'
    if restart:
        shop.restart()
    shop.run(1000)
    shop.put("MSG", b'[Msg]\nButtons=4\nMsg=Bad: $1$\n[MsgValues]\nParm1=open "sesame')
    shop.poll()
    assert (shop.points["activity"], "sesame" in everything_kept(shop)) == ("attention", False)
    shop.answer(result_file(40, general='MsgResult=open "sesame is wrong\r\n'))
    assert shop.end(window).code == "driver_error"
    info = shop.start("machine_info")
    shop.take()
    log = b'[ErrorLog]\nError1=@EXT SHOWSERVICEWINDOW "open ""sesame"\nError2=Idle'
    shop.answer(result_file() + log)
    assert shop.end(info).data["error_log"] == ("@EXT SHOWSERVICEWINDOW ***", "Idle")
    assert "sesame" not in everything_kept(shop) + repr(shop.files.get("CMD.DAT"))


@pytest.mark.parametrize(
    ("restart", "text", "shown"),
    [
        (False, "Access with $1$ ended, 10020 mL", "Access with *** ended, 10020 mL"),
        (True, "Wrong password: $1$", "Wrong password ***"),
    ],
)
def test_the_password_stays_hidden_after_its_command(restart, text, shown):
    shop = ByHand().ready()
    shop.start("service_window", password=1002)
    shop.take()
    shop.answer(result_file())
    if restart:
        shop.restart()
        shop.ready()
    shop.put("MSG", f"[Msg]\nButtons=0\nMsg={text}\n[MsgValues]\nParm1=1002\nParm2=3".encode())
    shop.poll()
    (prompt,) = shop.events("prompt")
    assert (prompt.text, prompt.parameters) == (shown, ["***", "3"])
    shop.ready(result_file(40, general=f"MsgResult={text.replace('$1$', '1002')}\r\n"))
    assert shop.host.alarms["driver_error"].endswith(shown)


@pytest.mark.parametrize("password", [["sesame"], "sesame\n", "sesame" * 50, "sesame€", True])
def test_a_bad_password_is_not_repeated(password):
    with pytest.raises(Rejected, match="password") as caught:
        simulated().driver.service_window(ServiceWindow(password=password))
    assert "sesame" not in caught.value.message


def test_the_service_window_needs_a_person_until_it_closes(shop):
    window = shop.start("service_window", password=1002)
    shop.run(700)
    assert "SHOWSERVICEWINDOW 1002\r" in shop.equipment.taken[-1]
    assert shop.points["activity"] == "attention"
    shop.equipment.window_open = False
    assert shop.end(window).status == "done"


COMMANDS = {command.name: command for command in DECLARATION.commands}


def from_registers(name, **written):
    block = COMMANDS[name].block
    values = {point.name: 0 for point in block.points(Settings())} | written
    args = block.to_args(Settings(), values)
    msgspec.convert(args, COMMANDS[name].args)
    return args


def test_arguments_from_registers():
    slots = {"canister_1": 3, "amount_1": Decimal("1.5"), "canister_16": 3, "amount_16": Decimal(1)}
    assert from_registers("dispense", **slots) == {"canisters": {"3": Decimal("2.5")}, "lot": 1}
    assert from_registers("reply", button=4) == {"button": "ok", "code": None}
    assert from_registers("fill_canister", canister=2, action="set")["amount"] == 0
    assert from_registers("fill_canister", canister=2, action="prepare")["amount"] is None
    for name, written in (("dispense", {"amount_2": 1}), ("reply", {}), ("reply", {"button": 3})):
        with pytest.raises(Rejected):
            from_registers(name, **written)


def test_registers_do_not_overlap_and_hold_no_password():
    settings = Settings(canisters=96)
    areas = [(16, 999, [*DECLARATION.points(settings), *DECLARATION.record_points(settings)])]
    blocks = [command.block for command in COMMANDS.values() if command.block]
    areas += [(1002, 1122, block.points(settings)) for block in blocks]
    for first, last, points in areas:
        used = [
            r.address + n
            for r in (point.register for point in points if point.register)
            for n in range(r.length // 2 or (2 if "32" in r.type else 1))
        ]
        assert len(used) == len(set(used))
        assert all(first <= address <= last for address in used)
    assert sorted(block.code for block in blocks) == list(range(1, 12))
    assert not COMMANDS["service_window"].block.points(settings)
