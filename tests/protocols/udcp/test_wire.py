"""Files in the forms of the specification, and as Windows software bends them."""

from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import FrameError
from protocols.udcp import wire
from protocols.udcp.wire import Canister, Message

FEATURES = """[General]
OUTPUT=12345678
RESULT=0
[Features]
Text1=Type: Gravimetric
Text2=100% = 32 canisters; no mixer
[CanisterContents]
canister_1_ml=12790
canister_1_size_ml=20000
canister_1_min_ml=1000
canister_1_warn_ml=2000
canister_1_dosed_ul=0
canister_1_colorantName=Grün
canister_10_ml=-1
canister_10_dosed_ul=0
[ErrorLog]
Error10=6/9/2008 1:01:42 PM > Idle.
Error2=6/9/2008 1:01:55 PM > @EXT MACHINE_INFO FEATURES
"""
ENCODINGS = ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("line_end", ["\r\n", "\n", "\r"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_result_reads_the_same_in_any_encoding_and_line_end(encoding, line_end):
    assert wire.read_result(FEATURES.replace("\n", line_end).encode(encoding)) == wire.Result(
        code=0,
        output=12345678,
        canisters={
            1: Canister(name="Grün", level=12790, size=20000, warning=2000, minimum=1000),
            10: Canister(in_use=False),
        },
        doses={},
        features=("Type: Gravimetric", "100% = 32 canisters; no mixer"),
        error_log=(
            "6/9/2008 1:01:55 PM > @EXT MACHINE_INFO FEATURES",
            "6/9/2008 1:01:42 PM > Idle.",
        ),
    )


def test_a_code_page_comes_from_the_settings():
    data = "[General]\nResult=1\nMsgResult=Ошибка".encode("cp1251")
    assert wire.read_result(data, "cp1251").message == "Ошибка"


def test_a_file_may_mix_utf_8_and_latin_1():
    data = b"[General]\nResult=1 # failed\nMsgResult=Gr\xfcn: D\xc3\xbcse"
    assert wire.read_result(data).message == "Grün: Düse"


def test_comments_spaces_and_quotes():
    data = b'; note\n [ GENERAL ] \n result = 0  // valid\nOutput = "20000"\n;Result=5\n\x1a'
    assert wire.read_result(data) == wire.Result(code=0, output=20000)


def test_a_repeated_key_hides_neither_a_failure_nor_a_dose():
    result = wire.read_result(
        b"[General]\nResult=0\n[CanisterContents]\nCanister_2_ml=7\nCanister_2_ml=8\n"
        b"Canister_2_dosed_ul=0\nCanister_2_dosed_ul=1250\nCanister_2_dosed_ul=1250\n"
        b"[General]\nResult=33\n"
    )
    assert (result.code, result.canisters[2].level, result.doses) == (33, 7, {2: Decimal("1.25")})


@pytest.mark.parametrize(
    ("text", "dose"),
    [("12500", "12.5"), ("12500,5", "12.5005"), ("12,500", None), ("1e999999", None), ("", None)],
)
def test_a_dose_is_exact_or_unknown(text, dose):
    data = f"[General]\nResult=0\n[CanisterContents]\nCanister_1_dosed_ul={text}".encode()
    assert wire.read_result(data).doses == (dose and {1: Decimal(dose)})


@pytest.mark.parametrize(
    "data",
    [b"\0\0", b"Result=0", b"[General]\nResult=ok", b"[General]\nResult=0" + b"\n" * 20_000],
    ids=["nulls", "no section", "no number", "too many lines"],
)
def test_what_is_no_result(data):
    with pytest.raises(FrameError):
        wire.read_result(data)


def test_the_messages_of_appendix_d():
    place = (
        b"[Msg]\r\nMsg=Place can $1$<brk>of size $2$\r\nDlgttype=3\r\nbuttons=12\r\nCode=1\r\n"
        b"[MsgValues]\r\nCount=2\r\nParm1=5L Pail\r\nParm2=5 L\r\n"
    )
    assert wire.read_message(place) == Message(
        code=1,
        dialog="information",
        buttons=("ok", "cancel"),
        text="Place can 5L Pail\nof size 5 L",
        parameters=("5L Pail", "5 L"),
    )
    cancel = b"[Msg]\r\nMsg=\r\nDlgttype=-1\r\nbuttons=0\r\nCode=0\r\n[MsgValues]\r\nCount=0\r\n"
    assert wire.read_message(cancel).dialog is None
    assert wire.reply("ok") == b"[Reply]\r\nButton=4\r\n"
    assert wire.reply("help") == b"[Reply]\r\nButton=1024\r\n"


def test_a_parameter_is_not_filled_again_and_a_missing_one_shows():
    message = wire.read_message(
        b"[Msg]\nDlgType = 1 // warning\nButtons=0\nMsg=$1$ <BRK> $2$ $3$ 5$\n"
        b"[MsgValues]\nParm1=$2$\\1\nParm2=x"
    )
    assert (message.dialog, message.text) == ("warning", "$2$\\1\nx $3$ 5$")


@given(st.lists(st.text(st.characters(exclude_categories=["Cc", "Cs"])), max_size=5))
def test_text_stays_one_parameter(texts):
    assert wire.split_parameters(" ".join(map(wire.word, texts))) == texts


@given(st.integers(0, len(FEATURES)), st.integers(0, 40), st.binary(max_size=20))
def test_damage_gives_a_message_or_a_frame_error(at, cut, junk):
    for whole, read, kind in (
        (FEATURES.encode(), wire.read_result, wire.Result),
        (b"[Msg]\nButtons=4\nMsg=$1$\nDlgType=2\n" * 9, wire.read_message, Message),
    ):
        with suppress(FrameError):
            assert isinstance(read(whole[:at] + junk + whole[at + cut :]), kind)
