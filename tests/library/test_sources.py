import pandas as pd
import pyspark
import pytest
from deltalake import write_deltalake

from lossml_spark import InputError, SetupError, Source
from lossml_spark.sources.features import classify
from lossml_spark.sources.fingerprint import fingerprint
from lossml_spark.sources.source import open_table
from lossml_spark.sources.table import Table

CSV = 'id,zip,n,x,note\n1.10,02134,1,NA,"a, ""b""\nc"\n1.1,10001,20,2.5,é\n'
ROWS = [("1.10", "02134", 1, None, 'a, "b"\nc'), ("1.1", "10001", 20, 2.5, "é")]


def read(path, **options):
    return open_table(Source(path=path, **options), "rows", text=["id"])


@pytest.mark.parametrize(
    "saved",
    [
        CSV.encode(),
        CSV.encode("utf-8-sig"),
        CSV.encode("utf-16"),
        (CSV + "\n,,,,\n").replace(",", ";").replace("a;", "a,").encode(),
    ],
)
def test_csv_keeps_keys_and_codes_as_text(spark, tmp_path, saved):
    (path := tmp_path / "rows [1].csv").write_bytes(saved)
    assert [tuple(row) for row in read(path).frame.collect()] == ROWS


def test_derive_and_where_see_numbers_and_count_what_is_left_out(spark, tmp_path):
    (path := tmp_path / "rows.csv").write_text(CSV, encoding="utf-8")
    table = read(path, derive={"twice": "2 * n"}, where="twice > 3")
    assert [row.twice for row in table.frame.collect()] == [40]
    assert table.findings.notes == ["rows.csv: 1 row left out by where."]


def test_a_line_with_the_wrong_number_of_fields_is_rejected(spark, tmp_path):
    (path := tmp_path / "rows.csv").write_text("id,n\n1,2\n2,1,500\n3\n")
    table = read(path)
    assert [r[0] for r in table.frame.select(table.reason([])).collect()] == [
        None,
        *["wrong number of fields"] * 2,
    ]


@pytest.mark.parametrize(
    ("name", "saved", "options", "message"),
    [
        ("a.csv", b"", {}, "a.csv is empty"),
        ("a.csv", b"id,ID\n1,2\n", {}, "two columns named"),
        ("a.csv", b'id,a,b\n1,"x,2\n2,y,3\n3,z,4\n', {}, "quote is never closed"),
        ("a.csv", b'id,a\n1,"x\n2,y\n3,z\n', {}, "quote is never closed"),
        ("a.csv", b"id,n\n1,2\n", {"where": "m > 1"}, "a.csv: .*`m` cannot be resolved"),
        pytest.param(
            *("a.csv", b"id,n\n1,x\n", {"derive": {"m": "n / 2"}}, "a.csv: .*cannot be cast"),
            marks=pytest.mark.skipif(pyspark.__version__ < "4", reason="Spark 3.5 is not ANSI"),
        ),
        ("a.csv.gz", b"id,n\n1,2\n", {}, "a.csv.gz cannot be read: Not a gzipped"),
        ("a.parquet", b"not parquet", {}, "cannot be read as Parquet"),
        ("a.dat", b"1", {}, "Cannot tell the format"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(spark, tmp_path, name, saved, options, message):
    (tmp_path / name).write_bytes(saved)
    with pytest.raises(InputError, match=message):
        read(tmp_path / name, **options)


def test_delta_sources_and_their_fingerprints(spark, tmp_path):
    rows = pd.DataFrame({"zip": ["007", "a b/c", None], "n": [1, 2, 3]})
    write_deltalake(tmp_path, rows.assign(n=0), partition_by="zip")
    write_deltalake(tmp_path, rows, partition_by="zip", mode="overwrite")
    assert read(tmp_path).frame.orderBy("n").toPandas().equals(rows)
    assert fingerprint(spark, Source(path=tmp_path)).startswith("delta version 1, at ")


def test_a_delta_table_that_plain_parquet_would_misread_is_refused(spark, tmp_path):
    write_deltalake(
        tmp_path, pd.DataFrame({"n": [1]}), configuration={"delta.enableDeletionVectors": "true"}
    )
    with pytest.raises(SetupError, match="deletionVectors"):
        read(tmp_path)


def test_catalog_tables(spark):
    spark.range(3).createOrReplaceTempView("my_policies")
    assert open_table("my_policies", "policies").frame.count() == 3
    with pytest.raises(InputError, match="no catalog table named 'no_policies'"):
        open_table("no_policies", "policies")


def test_a_slip_does_not_make_a_number_a_level_and_codes_stay_levels(spark):
    rows = [
        ("3O" if i == 0 else str(i), f"{i:02d}", "N" if i % 2 else "NE", str(i)) for i in range(40)
    ]
    table = Table("t", spark.createDataFrame(rows, ["age", "zip", "area", "band"]))
    assert [f.numeric for f in classify(table, table.frame.columns, ["band"])] == [
        True,
        False,
        False,
        False,
    ]


def test_subfolders_are_read_and_a_join_counts_what_it_cannot_match(spark, tmp_path):
    (tmp_path / "claims/2024").mkdir(parents=True)
    (tmp_path / "claims/a.csv").write_text("id,n\n007,1\n")
    (tmp_path / "claims/2024/b.csv").write_text("id,n\n7,2\n")
    (tmp_path / "limits.csv").write_text("id,limit\n7,500\n")
    table = read(tmp_path / "claims", join=tmp_path / "limits.csv", on="id")
    assert sorted(map(tuple, table.frame.collect())) == [("007", 1, None), ("7", 2, 500)]
    assert table.findings.notes == ["claims: 1 row with no match in limits.csv."]


def test_mixed_line_ends(spark, tmp_path):
    (path := tmp_path / "rows.csv").write_bytes(b'\xef\xbb\xbfid,n\r\n1,2\n"3",4\r\n')
    assert [tuple(row) for row in read(path).frame.collect()] == [("1", 2), ("3", 4)]
