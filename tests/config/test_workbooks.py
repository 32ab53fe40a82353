"""Workbooks from two writers. In each, state a earns 1 for ever or moves to b, which earns 2: so a is worth 18."""

import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
from helpers import refusal
from openpyxl.worksheet.formula import ArrayFormula

import fvi_cli

HEADER = ["state", "action", "next_state", "probability", "reward"]
ROWS = [HEADER, ["a", "stay", "a", 1, 1], ["a", "go", "b", 1, 0], ["b", "stay", "b", 1, 2]]
OLD_ROWS = [HEADER, ["a", "stay", "a", 1, 1]]


def model(**table):
    return {"discount": 0.9, "table": {"file": "t.xlsx"} | table}


def solved(**table):
    run = fvi_cli.solve(model(**table))
    assert fvi_cli.load_run(run.save("out")).value(state="a") == run.value(state="a")
    return pytest.approx(run.value(state="a")), run.summary["warnings"]


def add_sheet(book, name="new", rows=ROWS):
    sheet = book.add_worksheet(name)
    for line, row in enumerate(rows):
        sheet.write_row(line, 0, row)
    return sheet


@pytest.fixture
def book():
    return xlsxwriter.Workbook("t.xlsx")


def as_a_spreadsheet_saves_it():
    """A spreadsheet computes every formula, and so drops the request to compute them."""
    with zipfile.ZipFile("t.xlsx") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("t.xlsx", "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(b' fullCalcOnLoad="1"', b""))


@pytest.mark.parametrize("mode", ["auto", "manual", "auto_except_tables"])
@pytest.mark.parametrize("cell", ["A4", "D4", "E4"])
def test_a_formula_that_was_never_computed_is_refused(book, mode, cell):
    book.set_calc_mode(mode)
    add_sheet(book).write_formula(cell, "=1+1")
    book.close()
    assert f"line 4: model.table: the cell {cell} of the sheet 'new' holds a formula that was never" in refusal(model())


def test_a_computed_zero_is_believed_and_an_unused_column_does_not_matter(book):
    sheet = add_sheet(book)
    sheet.write_formula("E3", "=1-1", value=0)
    sheet.write("F1", "check")
    sheet.write_formula("F2", "=1/0", value="#DIV/0!")
    book.close()
    as_a_spreadsheet_saves_it()
    assert solved() == (18, ["t.xlsx: the column(s) 'check' are not used"])


def test_an_array_formula(book):
    sheet = add_sheet(book)
    sheet.write_array_formula("E2:E4", "{=D2:D4*G2:G4}", value=1)
    sheet.write_number("E4", 2)
    book.close()
    assert "cell E3 of the sheet 'new' holds a formula that was never computed" in refusal(model())
    as_a_spreadsheet_saves_it()
    assert solved() == (18, [])


def test_an_array_formula_from_openpyxl_has_no_value():
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active["E2"] = ArrayFormula("E2:E4", "=D2:D4")
    book.save("t.xlsx")
    assert "cell E2 of the sheet 'Sheet' holds a formula that was never computed" in refusal(model())


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#NAME?", "#DIV/0!"])
def test_an_error_is_no_label(book, error):
    add_sheet(book).write_formula("B2", "=Z9", value=error)
    book.close()
    assert f"cell B2 of the sheet 'new' holds the error {error}" in refusal(model())
    Path("t.csv").write_text(f"{','.join(HEADER)}\n#1,{error},#1,1,1\n")
    assert f"line 2: model.table: the action is {error}," in refusal(model(file="t.csv"))


def test_merged_cells_count_in_each_row(book):
    sheet = add_sheet(book, rows=[ROWS[0], ROWS[1], [], *ROWS[2:]])
    sheet.merge_range("A2:A4", "a")
    book.close()
    assert solved() == (18, [])


def test_a_visible_sheet_comes_before_a_hidden_one(book):
    old = add_sheet(book, "old", OLD_ROWS)
    add_sheet(book).activate()
    old.hide()
    book.close()
    assert solved() == (18, [])
    assert solved(sheet="Old") == (10, [])
    assert "has no sheet 'nwe'\n  Fix: did you mean 'new'?" in refusal(model(sheet="nwe"))
    assert "does not take 'encoding'" in refusal(model(encoding="cp1251"))


def test_a_slip_in_the_visible_sheet_does_not_select_the_hidden_one(book):
    add_sheet(book).write("E1", "rewrad")
    add_sheet(book, "old", OLD_ROWS).hide()
    book.close()
    assert "no header in the sheet 'new' has the column(s) reward" in refusal(model())


def test_a_choice_among_sheets_is_told(book):
    add_sheet(book, "2023", OLD_ROWS)
    add_sheet(book, "2024")
    book.close()
    value, (warning,) = solved()
    assert value == 10 and "the sheet '2023' was read, and not '2024'" in warning
    assert solved(sheet=2024) == (18, [])


def test_a_true_number_is_not_taken_for_thousands(book):
    add_sheet(book, rows=[HEADER, ["a", "stay", "a", "1,0", 1.234]])
    book.close()
    assert "ambiguous" in refusal(model())
