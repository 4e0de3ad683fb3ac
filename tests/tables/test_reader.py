import os
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from omni_fm import InputError
from omni_fm.signals import read_table
from omni_fm.tables.cells import MAX_BYTES

CLEAN = "name,onset,note\nFp1,1.5,Müller\n007,1200.25,n/a\n"
EXPECTED = [
    {"name": "Fp1", "onset": 1.5, "note": "Müller"},
    {"name": "007", "onset": 1200.25, "note": None},
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "semicolons and decimal commas": SEMICOLONS.encode(),
    "thousands": SEMICOLONS.replace("1200", "1.200").encode(),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("1200.25", '"1200,25"').encode(),
    "separator line": f"sep=;\n{SEMICOLONS}".encode(),
    "letter case and spaces": CLEAN.replace("name,onset", " Name , ONSET ").encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title row": f"Events of 2024, ward 3\n\n{CLEAN}".encode(),
    "spare columns": CLEAN.replace("\n", ",,\n").encode(),
    "an empty column between others": CLEAN.replace(",", ",,").encode(),
    "unnamed row numbers": ",name,onset,note\n0,Fp1,1.5,Müller\n1,007,1200.25,\n".encode(),
    "decomposed letters": CLEAN.replace("ü", "u\u0308").encode(),
    "full-width digits": CLEAN.replace("1.5", "１．５").encode(),
    "a stray byte in UTF-8": b"\xa9 2024\n" + CLEAN.encode(),
    "repeated header": CLEAN.replace("007", "name,onset,note\n007").encode(),
}


def read(path):
    return [row.facts() for row in read_table(path, ["name", "onset"])]


@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_reads_like_the_clean_table(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(FORMS[form])
    assert read(tmp_path / "t.csv") == EXPECTED


def test_a_workbook_reads_like_the_clean_table(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet()
    for row in (["Title"], [], ["Name", "Onset", "Note"], *(r.values() for r in EXPECTED)):
        sheet.append(list(row))
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx") == EXPECTED
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="several sheets"):
        read(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("note", "encoding"), [("癫痫发作", "gbk"), ("приступ", "cp1251"), ("płat czołowy", "cp1250")]
)
def test_a_code_page_that_would_be_misread_is_refused(tmp_path, note, encoding):
    (tmp_path / "t.csv").write_bytes(CLEAN.replace("Müller", note).encode(encoding))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name\tonset\na\t1,200\n", "line 2: onset '1,200' could be read in two ways"),
        ("name;onset\na;1.200\n", "line 2: onset '1.200' could be read in two ways"),
        ("name,onset\na,00:01:30\n", "line 2: onset '00:01:30' is not a number"),
        ("name,onset\na,1,5\n", "line 2 has more cells"),
        ("name,,onset\na,,1\nb,5,2\n", "line 3 has a value in column 2, which has no name"),
        ('name,onset\n"a,1\nb,2\nc,3\n', "line 2: a quote is not closed"),
        ("name,onset,Onset\na,1,2\n", "two columns named onset"),
        ("name,begin\na,1\n", "no column named onset; it has name, begin"),
    ],
)
def test_an_ambiguous_table_is_refused_with_its_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        [row.number("onset") for row in read_table(tmp_path / "t.csv", ["name", "onset"])]


def test_a_table_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="larger than the 128 MiB"):
        read(tmp_path / "t.csv")


@given(st.lists(st.floats(-1e9, 1e9), min_size=1), st.booleans())
def test_numbers_survive_either_decimal_mark(tmp_path_factory, numbers, comma):
    text = "name,onset\n" + "".join(f"a,{number!r}\n" for number in numbers)
    path = tmp_path_factory.mktemp("t") / "t.csv"
    path.write_text(text.replace(",", ";").replace(".", ",") if comma else text)
    assert [row["onset"] for row in read(path)] == numbers


def test_a_last_row_of_totals_is_no_data(tmp_path):
    (tmp_path / "a.csv").write_text("recording,onset\ntotal,1\nb,2\nTotal:,3\n")
    assert [row.number("onset") for row in read_table(tmp_path / "a.csv", ["onset"])] == [1, 2]


def write_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("other_row", [["b", "2,5"], ["b", 20, "1,2"]])
def test_a_workbooks_number_keeps_its_value_beside_text_with_a_comma(tmp_path, other_row):
    rows = [["name", "onset", "contacts"], ["a", 1.234], other_row]
    assert read(write_workbook(tmp_path / "t.xlsx", rows))[0]["onset"] == 1.234


def test_a_workbooks_number_does_not_decide_the_decimal_mark_of_text(tmp_path):
    path = write_workbook(tmp_path / "t.xlsx", [["onset"], [2.5], ["1,234"]])
    with pytest.raises(InputError, match="line 3: onset '1,234' could be read in two ways"):
        [row.number("onset") for row in read_table(path, ["onset"])]


def test_a_row_of_totals_does_not_decide_the_decimal_mark(tmp_path):
    (tmp_path / "t.csv").write_text("name;onset\na;1,234\nb;2,345\nTotal;3.58\n")
    assert [row["onset"] for row in read(tmp_path / "t.csv")] == [1.234, 2.345]


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="this system gives pipes no path")
def test_a_quoted_list_in_another_column_does_not_turn_a_point_into_thousands(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text('onset,contacts\n1.234,"1,2"\n')
    with pytest.raises(InputError, match=r"line 2.*1\.234"):
        read_table(path, ["onset"])[0].number("onset")


def test_a_table_from_a_pipe_is_read_whole():
    read_end, write_end = os.pipe()
    with open(write_end, "wb") as pipe:
        pipe.write(CLEAN.encode())
    with open(read_end, "rb"):
        assert read(Path(f"/dev/fd/{read_end}")) == EXPECTED


@pytest.mark.parametrize("note", ["12 mm³", "¿crisis?", "£5", "manœuvre", "søvn"])
def test_western_symbols_and_letters_are_not_taken_for_another_code_page(tmp_path, note):
    (tmp_path / "t.csv").write_bytes(CLEAN.replace("Müller", note).encode("cp1252"))
    assert read(tmp_path / "t.csv")[0]["note"] == note
