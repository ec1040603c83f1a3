"""The readers of a machine's files, on literal text."""

from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.errors import Rejected
from protocols.euromap63 import answers, cells, jobs
from protocols.euromap63.job_parser import statements, unquote
from protocols.euromap63.rows import Cutter

COLUMNS = ("DATE", "TIME", "ActTmpBrlZn[1,1]", "SetDescJob", "ActStsMach")
HEADER = b"DATE,TIME,ActTmpBrlZn[1,1],SetDescJob,ActStsMach"
ROW = b'20300131,06:00:00,225.5,"a, ""b""",0A000'
CELLS = ["20300131", "06:00:00", "225.5", '"a, ""b"""', "0A000"]


def cut(data, quiet=0, columns=COLUMNS):
    return [row.cells for row in Cutter("cp850", columns).cut(data, quiet) if row.is_record]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("REQ_0002 PROCESSED;", ("REQ_0002", None)),
        ('00000001 PROCESSED "no ERROR 05 1";', ("00000001", None)),
        ('00000001 ERROR 05 00000004 "Started   ";', ("00000001", (5, 4, "Started"))),
        ('ERROR 05 00000002 "Syntax";', (None, (5, 2, "Syntax"))),
        ('???????? ERROR 05 00000002 "x"', ("????????", (5, 2, "x"))),
        ("REQ_0003 ERROR 00000001 Any message;", ("REQ_0003", (5, 1, "Any message"))),
        ("00000001 ERROR 05 000", None),
        ('00000001 ERROR 05 00000004 "Sta', None),
        ("", None),
    ],
)
def test_session_answers(text, expected):
    assert answers.session_answer(text) == expected


def test_a_half_written_error_is_no_answer_yet():
    line = 'COMMAND 2 ERROR 06 00000021 "COMMAND 3 PROCESSED"'
    assert all(not answers.job_answers(line[:n]) for n in range(len(line) - len('3 PROCESSED"')))
    assert list(answers.job_answers(line)) == [2]


def test_errors_have_names():
    names = [
        answers.Refusal(*key, "").name for key in ((5, 6), (6, 6), (6, 10000), (3, 1), (42, 1))
    ]
    assert names == [
        "machine_offline",
        "unknown_report_parameter",
        "presentation_error",
        "network_error",
        "application_error",
    ]


def test_getinfo_with_tabs_empty_values_and_lists_over_lines():
    assert answers.info(
        'MachVendor,\t"Acme; Sons, Ltd";\r\nMachDesc,\t"";ContrType,\t;\r\nMaxJobs,\t99\r\n'
        "MaxEvents,\tCHANGES 2\r\n\tCURRENT_ALARMS 1\r\n\tALARMS 0;\r\nMaxArchives,;\r\n"
        'CharDef,\t"850";\r\nActiveReports,\r\n"status"\r\n"\\\\s\\a.job" "\\\\s\\a.dat";'
    ) == {
        "MachVendor": "Acme; Sons, Ltd",
        "MachDesc": "",
        "ContrType": "",
        "MaxJobs": 99,
        "MaxEvents": {"CHANGES": 2, "CURRENT_ALARMS": 1, "ALARMS": 0},
        "MaxArchives": None,
        "CharDef": "850",
        "ActiveReports": ["status", "\\\\s\\a.job", "\\\\s\\a.dat"],
    }


@pytest.mark.parametrize("end", [";\r\n", "\r\n", "\r", "\n", ";"])
def test_getid_rows_end_with_or_without_a_semicolon(end):
    text = f'SetTmpBrlZn[1,2],N,3,0,1,"°C","Zone; two"{end}@a//b.c,\tA, 8, 0, 0,"",""{end}'
    assert list(answers.definitions(text)) == [
        ("SetTmpBrlZn[1,2]", ("number", 3, 0, True, "degC"), "Zone; two"),
        ("@a//b.c", ("text", 8, 0, False, ""), ""),
    ]


@pytest.mark.parametrize(
    ("cell", "kind", "expected"),
    [
        ("0012.50", None, Decimal("12.50")),
        ("-1.5e+02", "number", Decimal(-150)),
        ('"0012345"', None, "0012345"),
        ("0012345", "text", "0012345"),
        ("00000", "code", "00000"),
        ("0A000", None, "0A000"),
        ("1", "bool", True),
        ("?", "number", None),
        ("", "text", None),
        ("NaN", "number", "NaN"),
        ("1e999999", "number", "1e999999"),
    ],
)
def test_values(cell, kind, expected):
    found = cells.value(cell, kind)
    assert (found, type(found)) == (expected, type(expected))


@pytest.mark.parametrize("end", [b"\r\n", b"\n", b"\r", b"\r\n\r\n"])
def test_a_row_is_taken_when_it_is_whole_and_not_a_byte_sooner(end):
    data = HEADER + end + ROW
    assert all(cut(data[:size], 3600) == [] for size in range(len(data)))
    assert cut(data) == cut(data + end) == cut(data + end + b"2030") == [CELLS]


@pytest.mark.parametrize("at", range(1, len(ROW)))
def test_a_row_may_be_wrapped_anywhere(at):
    if ROW[at : at + 1] != b" ":
        wrapped = ROW[:at] + b"\r\n  " + ROW[at:] + b"\r\n"
        assert cut(HEADER[:at] + b"\r\n\t" + HEADER[at:] + b"\r\n" + wrapped * 2) == [CELLS] * 2
        assert cut(wrapped[: at + 3]) == []


def test_a_line_end_may_take_the_place_of_a_comma():
    data = HEADER.replace(b",Set", b"\n Set") + b"\n" + ROW.replace(b",0A", b"\n 0A")
    assert cut(data) == [CELLS]


def test_padding_does_not_make_a_row_a_continuation():
    assert cut(b" 20300131,06:00:00,  1\r\n 20300131,06:00:01,  2\r\n", 0, COLUMNS[:3]) == [
        ["20300131", "06:00:00", "1"],
        ["20300131", "06:00:01", "2"],
    ]


def test_without_a_status_a_last_row_that_lacks_its_line_end_must_rest_first():
    data, columns = b"20300131,06:00:00,22", COLUMNS[:3]
    assert (len(cut(data, 9, columns)), len(cut(data, 10, columns))) == (0, 1)


def test_a_header_may_be_in_capitals_and_a_title_is_no_row():
    data = b"Shots,,,,\r\n" + HEADER.upper() + b"\r\n,,,,\r\n" + ROW
    rows = list(Cutter("cp850", COLUMNS).cut(data, 0))
    assert [row.kind for row in rows] == ["unreadable", "header", "unreadable", "data"]
    assert rows[-1].columns == COLUMNS


def test_a_row_that_begins_inside_a_broken_one_is_saved():
    assert cut(ROW[:20] + ROW + b"\r\n", 1) == [["20300131,06:00:00,22"], CELLS]


@given(st.lists(st.sampled_from([ROW, HEADER, *(bytes([b]) for b in b'\r\n ",[;\0\xff1')])))
def test_any_bytes_are_cut_forwards_and_crash_no_reader(parts):
    data = b"".join(parts)
    for cutter in Cutter("cp850", COLUMNS), Cutter("cp850", widths=(6, 7)), Cutter("utf-8"):
        ends = [0, *(row.end for row in cutter.cut(data, 3600))]
        assert ends == sorted(set(ends))
        assert ends[-1] <= len(data)
    text = data.decode("cp850")
    assert answers.session_answer(text) is None
    assert (answers.job_answers(text), list(answers.definitions(text))) == ({}, [])


@given(st.text(st.sampled_from('a ";,/\\\r\n\t\x1aü[')))
def test_text_stays_one_value_or_is_rejected(text):
    if set(text) & set(";\r\n\t\x1a"):
        with pytest.raises(Rejected):
            jobs.constant("x", text)
    else:
        ((_, _, word),) = statements(jobs.set_value("x", jobs.constant("x", text)) + ";")
        assert unquote(word) == cells.value(*cells.split(word)) == text


@given(st.decimals(allow_nan=False, allow_infinity=False, places=4, min_value=-1e9, max_value=1e9))
def test_numbers_are_written_exactly(number):
    assert cells.value(jobs.constant("x", number)) == number
