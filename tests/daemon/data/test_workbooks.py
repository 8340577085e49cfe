"""What a workbook's XML may hold, and what it may cost."""

import io
import tracemalloc
import zipfile

import pytest

from nzpc import DataError
from nzpc_daemon.data.text import MAX_ROWS
from nzpc_daemon.data.workbook import MAX_ELEMENTS, read_workbook
from tests.daemon.data.logs import U, Y, assert_is_the_run, book, read


def with_rows(rows, strings="<si><t>time</t></si>", **parts):
    parts = {
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        "xl/sharedStrings.xml": f"<sst>{strings}</sst>",
        **parts,
    }
    with (
        zipfile.ZipFile(io.BytesIO(book([]))) as empty,
        zipfile.ZipFile(content := io.BytesIO(), "w") as archive,
    ):
        for name, xml in ({name: empty.read(name) for name in empty.namelist()} | parts).items():
            archive.writestr(name, xml)
    return content.getvalue()


def the_run(after=""):
    names = '<c t="s"><v>0</v></c><c t="inlineStr"><is><t>T1</t></is></c><c t="str"><f>A9</f><v>Q1</v></c>'
    values = (f"<c><v>{10 * k}</v></c><c><v>{Y[k]}</v></c><c><v>{U[k]}</v></c>" for k in range(len(Y)))
    return "".join(f"<row>{cells}{after.format(n)}</row>" for n, cells in enumerate([names, *values], 1))


def test_empty_cells_at_the_far_edges_of_a_sheet_cost_nothing(tmp_path):
    content = with_rows(the_run('<c r="XFD{}" s="0"/>') + '<row r="1048576"><c r="A1048576" s="0"/></row>')
    assert len(read_workbook(content, [], []).content) < 20 * len(Y)
    assert_is_the_run(read(tmp_path, content))


def test_rich_text_is_joined_and_a_prefix_ignored(tmp_path):
    strings = "<si> <r><t>ti</t></r> <r><rPr><b/></rPr><t>me</t></r><rPh><t>taimu</t></rPh></si>"
    rows = the_run().replace("</", "[").replace("<", "<x:").replace("[", "</x:")
    assert read_workbook(with_rows(rows, strings), [], []).head(2) == [
        "time\tT1\tQ1\n",
        f"0\t{Y[0]}\t{U[0]}\n",
    ]


def test_a_message_counts_the_rows_that_a_sheet_leaves_out(tmp_path):
    rows = the_run().replace("<row>", '<row r="7">', 1).replace(f"<c><v>{Y[1]}", '<c t="e"><v>Err', 1)
    assert "on line 9" in read(tmp_path, with_rows(rows)).notes[0]


TOO_MUCH = {
    "limit of 500,000 rows": lambda: with_rows("<row><c><v>1</v></c></row>" * (MAX_ROWS + 1000)),
    "limit of 6,000,000 XML elements": lambda: with_rows("<c/>" * MAX_ELEMENTS),
    "more than 16,384 cells": lambda: with_rows(f"<row>{'<c/>' * 10**6}</row>"),
    "more than 1,000,000 characters": lambda: with_rows(
        "<row>" + '<c t="s"><v>0</v></c>' * 1000 + "</row>", f"<si><t>{'x' * 32_000}</t></si>"
    ),
    "100 MB as text": lambda: with_rows(
        the_run() + "".join(f'<row><c r="XFD{k}"><f>1</f><v>1</v></c></row>' for k in range(1000, 8000))
    ),
    "as text; delete the columns that hold long notes": lambda: with_rows(
        the_run() + '<row><c t="s"><v>0</v></c></row>' * 60_000, f"<si><t>{'é' * 1000}</t></si>"
    ),
    "nested too deeply": lambda: with_rows("<row>" * 10**6),
    "document type": lambda: with_rows(
        the_run(), **{"xl/styles.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>'}
    ),
}


@pytest.mark.parametrize("message", TOO_MUCH)
def test_too_much_is_refused_before_it_is_held(message):
    content = TOO_MUCH[message]()
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=message):
            read_workbook(content, ["T1"], [])
        assert tracemalloc.get_traced_memory()[1] < 3 * len(content) + 20e6
    finally:
        tracemalloc.stop()


def test_a_sheet_past_a_limit_is_refused_without_being_parsed():
    far = "".join(f'<row><c r="XFD{k}"><v>1</v></c></row>' for k in range(1000, 8000))
    with pytest.raises(DataError, match="100 MB as text"):
        read_workbook(with_rows(the_run() + "</broken>" + far, "<si></broken>"), ["T1"], [])


def test_a_sheet_past_a_limit_does_no_harm_beside_the_one_that_names_the_channels(tmp_path):
    far = "".join(f'<row><c r="XFD{k}"><v>1</v></c></row>' for k in range(1, 7000))
    other = {"xl/worksheets/sheet2.xml": f"<worksheet><sheetData>{far}</sheetData></worksheet>"}
    assert_is_the_run(read(tmp_path, with_rows(the_run(), **other)))


def test_neither_formatting_nor_empty_far_cells_count_as_text():
    bold = "<si><r><rPr>" + "<b/>" * 10_000 + "</rPr><t>K</t></r></si>"
    rows = "".join(
        f'<row><c t="s"><v>0</v></c><c r="XFD{k}"><f>A1</f><v></v></c></row>' for k in range(1, 7001)
    )
    assert read_workbook(with_rows(rows, bold), [], []).content == b"K\n" * 7000


def test_a_header_far_down_the_strings_does_not_delay_a_refusal():
    far = "".join(f'<row><c r = "XFD{k}"><v>1</v></c></row>' for k in range(2, 7000))
    other = {"xl/worksheets/sheet2.xml": "<worksheet><row><c><v>1</v></c></row></worksheet>"}
    content = with_rows('<row><c t="s"><v>2000000</v></c></row>' + far, "<si></broken>", **other)
    with pytest.raises(DataError, match="100 MB as text"):
        read_workbook(content, ["T1"], [])
