"""Files as people save them give the same rows as a clean one."""

import csv
import io
from datetime import date, datetime

import openpyxl
import pytest

from lossml_spark import InputError, Source
from lossml_spark.sources import spelled_dates, workbooks
from lossml_spark.sources.source import open_table
from lossml_spark.storage.paths import files_under

HEADER = ["policy_id", "start_date", "paid", "town"]
ROWS = [
    ("007", date(2020, 4, 3), 1234567.5, "Liège €"),
    ("7", date(2020, 4, 13), -1200.0, 'the "old"\nmill; a, b'),
    ("1.10", date(2021, 12, 31), 0.25, None),
]


def rows_of(path, **options):
    table = open_table(Source(path=path, **options), "rows", text=["policy_id"])
    values = [table.text("policy_id"), table.date("start_date"), table.number("paid")]
    found = table.frame.select(*values, table.text("town"), table.reason([])).collect()
    assert [row[-1] for row in found] == [None] * len(found)
    return [row[:-1] for row in found]


def saved(header=HEADER, day=str, number=str, above=(), delimiter=",", encoding="utf-8"):
    lines = [*above, header, *([k, day(d), number(n), t] for k, d, n, t in ROWS), [""] * 4, []]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(lines)
    return text.getvalue().encode(encoding)


def european(number):
    return f"{number:,.2f} €".translate(str.maketrans(",.", ".,"))


def accounting(number):
    return f"(${-number:,.2f})" if number < 0 else f" ${number:,.2f} "


@pytest.mark.parametrize(
    "content",
    [
        saved(delimiter=";", encoding="cp1252", number=european, day="{:%d.%m.%Y}".format),
        saved(delimiter="\t", encoding="utf-16", number=accounting, day="{:%m/%d/%y}".format),
        saved(
            [" Policy ID", "StartDate", "PAID ", "Town"],
            above=[["Motor book, 2021"], []],
            encoding="utf-8-sig",
            day="{:%d-%b-%Y}".format,
        ),
        saved(day=lambda day: (day - date(1899, 12, 30)).days, number="{:,}".format),
    ],
    ids=["continental", "american", "titled", "serial"],
)
def test_csv(spark, tmp_path, content):
    (path := tmp_path / "rows.csv").write_bytes(content)
    assert rows_of(path) == ROWS


def test_xlsx(spark, tmp_path):
    book = openpyxl.Workbook()
    for row in [["Motor book"], [], HEADER, *ROWS, [], ["Total", None, 1233367.75]]:
        book.active.append(row)
    book.active["A4"], book.active["A4"].number_format = 7, "000"
    book.active["B5"] = datetime(2020, 4, 13, 9, 30)
    book.create_sheet("Notes")["A1"] = "=1+1"
    book.save(path := tmp_path / "rows.xlsx")
    assert rows_of(path, sheet="Sheet") == ROWS
    with pytest.raises(InputError, match="has the sheets 'Sheet', 'Notes': set sheet"):
        rows_of(path)
    with pytest.raises(InputError, match="formula in A1 has no stored result"):
        rows_of(path, sheet="Notes")


def test_what_is_ambiguous_stops_and_names_the_setting(spark, tmp_path):
    (path := tmp_path / "rows.csv").write_text(f"{';'.join(HEADER)}\n1;03/04/2020;1.234;a\n")
    with pytest.raises(InputError, match=r"rows.csv: in column paid, '1.234'.*Set decimal"):
        rows_of(path)
    with pytest.raises(InputError, match=r"column start_date, '03/04/2020'.*Set date_order"):
        rows_of(path, decimal=",")
    assert rows_of(path, decimal=",", date_order="dmy") == [("1", date(2020, 4, 3), 1234, "a")]
    assert rows_of(path, decimal=".", date_order="mdy") == [("1", date(2020, 3, 4), 1.234, "a")]


def numbers_of(path, **options):
    table = open_table(Source(path=path, **options), "rows")
    return [number for (number,) in table.frame.select(table.number("n")).collect()]


@pytest.mark.parametrize(
    ("texts", "decimal", "expected"),
    [
        (["1.500", "-", "-", "-"], ",", [1500, None, None, None]),
        (["1.500", "12.000", "950"], None, "Set decimal"),
        (["1.500", "950", "00"], ",", "leading zeros"),
        (["1.500", "open", "open"], ",", "words"),
        (["52.52", "48.137"], ",", "do not have the decimal mark"),
    ],
)
def test_a_mark_of_thousands_is_never_a_decimal_point(spark, tmp_path, texts, decimal, expected):
    (path := tmp_path / "rows.csv").write_text("id\tn\n" + "".join(f"a\t{t}\n" for t in texts))
    if isinstance(expected, list):
        assert numbers_of(path, decimal=decimal) == expected
        return
    with pytest.raises(InputError, match=f"rows.csv: in column n.*{expected}"):
        numbers_of(path, decimal=decimal)


def test_a_workbooks_text_can_be_in_doubt_where_its_numbers_are_not(spark, tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in {"1": 1.234, "2": "1.234"}.items():
        book.create_sheet(sheet)
        for row in [["id", "n"], ["a", value]] * 2:
            book[sheet].append(row)
    book.save(path := tmp_path / "rows.xlsx")
    assert numbers_of(path, sheet=1) == [1.234] * 2
    assert numbers_of(path, sheet=2, decimal=",") == [1234] * 2
    with pytest.raises(InputError, match="Set decimal"):
        numbers_of(path, sheet=2)


def test_wrapped_headers_and_prose(spark, tmp_path):
    lines = [
        'id,"Start\nDate",note',
        "a,1,Far\u00a0North",
        ",,",
        'b,2,"Shunt.\nBoot, lights, tow"',
        "c,3,",
    ]
    (path := tmp_path / "rows.csv").write_bytes("\r\n".join([*lines, ""]).encode())
    assert [tuple(row) for row in open_table(path, "rows").frame.collect()] == [
        ("a", 1, "Far North"),
        ("b", 2, "Shunt.\nBoot, lights, tow"),
        ("c", 3, None),
    ]


def test_totals_that_stay_are_told_of_and_linked_folders_are_read(spark, tmp_path):
    for year in ("book/2023", "2024"):
        (tmp_path / year).mkdir(parents=True)
        (tmp_path / year / "rows.csv").write_text("id,n\na,EUR 3\nTotal,EUR 3\n")
    (tmp_path / "book/2024").symlink_to(tmp_path / "2024")
    assert "2 rows starting with Total" in open_table(tmp_path / "book", "rows").findings.notes[0]
    assert len(files_under(str(tmp_path / "book"))) == 2
    assert numbers_of(tmp_path / "2024") == [3]


def test_another_code_page_must_be_named(spark, tmp_path):
    content = f"{','.join(HEADER)}\n1,2020-01-01,1,Москва\n".encode("cp1251")
    (path := tmp_path / "rows.csv").write_bytes(content)
    with pytest.raises(InputError, match="Set encoding"):
        rows_of(path)
    assert rows_of(path, encoding="cp1251")[0][-1] == "Москва"


def test_executors_share_a_big_file(spark, tmp_path):
    (path := tmp_path / "big.csv").write_text("Title\nid;paid\n" + f"{'x' * 99};1,5\n" * 60_000)
    frame = open_table(path, "rows").frame
    totals = frame.selectExpr("spark_partition_id() task", "paid").groupBy("task").sum("paid")
    sums = [total for _, total in totals.collect()]
    assert (len(sums), sum(sums)) == (2, 90_000)


@pytest.mark.parametrize(
    ("texts", "orders"),
    [
        (["03/04/2020", "04/13/2020"], ["mdy"]),
        (["13/04/2020", "04/13/2020"], []),
        (["03.04.2020"], ["dmy"]),
        ([f"31/12/{year}" for year in range(15, 25)], ["dmy", "ymd"]),
        ([f"{year}/12/31" for year in range(15, 25)], ["dmy", "ymd"]),
        ([f"31.12.{year}" for year in range(15, 25)], ["dmy", "ymd"]),
        ([f"{day}/04/24" for day in range(1, 32)], ["dmy"]),  # the 31st is a slip
    ],
)
def test_the_order_of_day_and_month(texts, orders):
    assert spelled_dates.possible_orders(dict.fromkeys(texts, 1)) == orders


def test_errors_wide_digits_and_an_empty_column(spark, tmp_path):
    wide = "".join(chr(ord(c) + 0xFEE0) for c in "1234.5")
    lines = ["id,n,,area,paid", f"a,{wide},,{wide[0]} Elm,1", "b,#DIV/0!,,#REF!,#VALUE!"]
    (path := tmp_path / "rows.csv").write_text("\n".join(lines), encoding="utf-8")
    table = open_table(path, "rows")
    assert list(table.dtypes) == ["id", "n", "area", "paid"]
    assert [tuple(row) for row in table.frame.collect()] == [
        ("a", 1234.5, f"{wide[0]} Elm", 1),
        ("b", None, None, None),
    ]
    assert len(table.findings.notes) == 3
    assert [warning[:24] for warning in table.findings.warnings] == ["rows.csv: paid has 1 cel"]


def test_the_sheet_with_the_columns_is_taken_and_a_vast_one_refused(spark, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for name, header in {"Sheet": ["Read me"], "A": ["id", "Start"], "B": ["id", "Paid"]}.items():
        sheet = book[name] if name in book else book.create_sheet(name)
        for row in (header, *[[1, 2]] * 50 * (name != "Sheet")):
            sheet.append(row)
    book.save(path := tmp_path / "rows.xlsx")
    assert open_table(path, "rows", needs=["id", "paid"]).name == "rows.xlsx [B]"
    with pytest.raises(InputError, match="set sheet"):
        open_table(path, "rows", needs=["id"])
    monkeypatch.setattr(workbooks, "MOST_CELLS", 80)
    monkeypatch.setattr(workbooks, "_open", None)  # it must be refused before a cell is read
    with pytest.raises(InputError, match="more than a workbook may have: 80 cells"):
        open_table(path, "rows")


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("greatest(day, date'2020-06-01')", "2020-06-01"),
        ("day + 30", "2020-05-13"),
        ("other - day", "1 day, 0:00:00"),
        ("concat(day, '!')", "2020-04-13!"),
        ("coalesce(nullif(day, ''), 'none')", "2020-04-13"),
    ],
)
def test_dates_are_dates_in_sql_and_text_where_it_needs_text(spark, tmp_path, sql, expected):
    (path := tmp_path / "rows.csv").write_text("day,other\n13/04/2020,2020-04-14\n")
    (row,) = open_table(Source(path=path, derive={"new": sql}), "rows").frame.collect()
    assert (row.day, row.other, str(row.new)) == ("2020-04-13", "2020-04-14", expected)
