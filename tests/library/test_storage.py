"""Places that only Spark can reach, and what must never be lost or touched.

viewfs stands in for an object store: Python cannot open it, and it needs no server.
"""

import gzip
import io
import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from pyspark.errors import AnalysisException

from lossml_jobs.configuration import load
from lossml_jobs.runner import open_warehouse
from lossml_spark import (
    ConfigError,
    InputError,
    RiskTreeModel,
    SetupError,
    Source,
    Warehouse,
    write_rating_tables,
)
from lossml_spark.core import session
from lossml_spark.core.fan_out import fan_out
from lossml_spark.sources.fingerprint import fingerprint
from lossml_spark.sources.source import open_table
from lossml_spark.storage import object_stores, paths
from lossml_spark.storage.commits import FILE_RETENTION, KEEP_EVERY_VERSION

STORE = "viewfs://books"
ONE = pd.DataFrame({"n": [1]})


@pytest.fixture(scope="module")
def mounted(spark, tmp_path_factory):
    """The folder that Spark sees as viewfs://books/mnt."""
    folder = tmp_path_factory.mktemp("mounted")
    spark.conf.set("fs.viewfs.mounttable.books.link./mnt", folder.as_uri())
    return folder


@contextmanager
def default_filesystem(spark, uri):
    spark.conf.set("fs.defaultFS", uri)
    try:
        yield
    finally:
        spark.conf.unset("fs.defaultFS")


def put(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content.to_parquet(file)
    else:
        file.write_bytes(gzip.compress(content) if file.suffix == ".gz" else content)


def paid(source):
    return sorted(int(row.paid) for row in open_table(source, "claims").frame.collect())


def test_each_file_of_a_csv_folder_has_its_header_checked_at_any_depth(mounted):
    put(mounted / "csv/a.csv", b"id,paid\n900,1\n")
    put(mounted / "csv/2024/late/b.csv.gz", b"id,paid\n901,2\n")
    put(mounted / "csv/_temporary/c.csv", b"other\n3\n")
    assert paid(f"{STORE}/mnt/csv") == [1, 2]
    put(mounted / "csv/2024/swapped.csv", b"paid,id\n4,902\n")
    for uri in (f"{STORE}/mnt/csv", (mounted / "csv").as_uri()):
        with pytest.raises(InputError, match=r"same header: .*swapped\.csv"):
            open_table(uri, "claims")


def test_no_file_of_a_parquet_folder_is_passed_over(spark, mounted):
    put(mounted / "pq/a.parquet", pd.DataFrame({"paid": [1]}))
    put(mounted / "pq/x/y/b.parquet", pd.DataFrame({"id": [7], "paid": [2]}))
    assert paid(f"{STORE}/mnt/pq") == paid(mounted / "pq/*") == [1, 2]

    put(mounted / "years/year=2024/a.parquet", pd.DataFrame({"paid": [1]}))
    assert open_table(mounted / "years", "claims").frame.columns == ["paid", "year"]
    put(mounted / "years/late.parquet", pd.DataFrame({"paid": [2]}))
    with pytest.raises(InputError, match=r"has files in '\.' and 'year='"):
        open_table(f"{STORE}/mnt/years", "claims")


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_folders_key_keeps_its_leading_zeros(mounted, kind):
    for branch in ("01", "1"):
        content = b"id,paid\n7,5\n" if kind == "csv" else pd.DataFrame({"id": [7], "paid": [5]})
        put(mounted / f"keyed-{kind}/branch={branch}/year=2024/a.{kind}", content)
    rows = open_table(f"{STORE}/mnt/keyed-{kind}", "claims").frame.select("branch", "year", "paid")
    assert sorted(map(tuple, rows.collect())) == [("01", 2024, 5), ("1", 2024, 5)]


def test_a_csv_files_own_column_stands_before_its_folders_key(mounted):
    put(mounted / "twice/area=N/a.csv", b"area,paid\nNorth,5\n")
    row = open_table(mounted / "twice", "claims").frame.first()
    assert (row.area, row.paid) == ("North", 5)


def test_parquet_files_with_other_columns_are_told_of_or_refused(mounted):
    def read(name, first, second):
        for file, columns in (("a", first), ("b", second)):
            put(mounted / f"{name}/{file}.parquet", pd.DataFrame(columns, index=[0]))
        return open_table(f"{STORE}/mnt/{name}", "claims").findings

    added = read("added", {"paid": 1}, {"paid": 6, "area": "x"})
    assert (added.warnings, "some files lack area" in added.notes[0]) == ([], True)
    assert "was renamed" in read("renamed", {"paid": 1}, {"amount": 6}).warnings[0]
    assert open_table(mounted / "renamed", "claims").findings.warnings
    with pytest.raises(InputError, match="spell one column as"):
        read("respelled", {"paid_loss": 1}, {"PaidLoss": 6})
    with pytest.raises(InputError, match="DOUBLE"):
        read("retyped", {"paid": 1}, {"paid": 6.5})


@pytest.mark.parametrize("slip", ["main.pricing.", "main..pricing", "`pricing"])
def test_a_broken_schema_name_does_not_become_a_folder(spark, slip):
    with pytest.raises(ConfigError, match="no schema's name"):
        Warehouse(slip)


def test_a_delta_tables_old_files_are_never_read_as_parquet(mounted):
    for amount in (1, 2):
        table = mounted / "lake/claims.parquet"
        write_deltalake(table, pd.DataFrame({"paid": [amount]}), mode="overwrite")
    assert paid(Source(path=table.as_uri(), format="parquet")) == [2]
    with pytest.raises(SetupError, match="--delta-jars"):
        open_table(f"{STORE}/mnt/lake/claims.parquet", "claims")
    for folder in (f"{STORE}/mnt/lake", mounted / "lake"):
        with pytest.raises(InputError, match="holds a Delta table"):
            open_table(folder, "claims")


def test_plain_paths_under_another_default_filesystem(spark, mounted, tmp_path):
    put(tmp_path / "beside.csv", b"id,paid\n1,5\n")
    put(mounted / "far.parquet", pd.DataFrame({"paid": [6]}))
    with default_filesystem(spark, STORE):
        with Warehouse(tmp_path / "out").running("job", {}) as run:
            run.write("a", open_table(tmp_path / "beside.csv", "claims").frame)
        assert paid(tmp_path / "out/a") == [5]
        assert paid("/mnt/far.parquet") == [6]
        before = fingerprint(spark, Source(path="/mnt/far.parquet"))
        put(mounted / "far.parquet", pd.DataFrame({"paid": [6, 7]}))
        assert fingerprint(spark, Source(path="/mnt/far.parquet")) != before
        with pytest.raises(InputError, match="There is no file"):
            open_table("file:///mnt/far.parquet", "claims")


@pytest.fixture(scope="module")
def tree(format_1):
    return RiskTreeModel.load(format_1 / "models/risk_tree.json")


def test_a_uri_never_becomes_a_local_folder(tree, tmp_path, monkeypatch):
    stored = {}
    monkeypatch.setattr(object_stores, "upload", lambda content, uri: stored.update({uri: content}))
    monkeypatch.setattr(object_stores, "download", stored.__getitem__)
    monkeypatch.chdir(tmp_path)
    tree.save("s3://books/tree.json")
    assert RiskTreeModel.load(Path("s3://books/tree.json")).to_json() == tree.to_json()
    written = write_rating_tables(tree, "s3://books/rates.csv")
    assert written == [f"s3://books/rates_{name}.csv" for name in tree.rating_tables()]
    assert set(stored) == {"s3://books/tree.json", *written}
    with pytest.raises(ConfigError, match="s3: as a folder"):
        tree.save(Path("s3://books/tree.json").resolve())
    assert not any(tmp_path.iterdir())

    tree.save((tmp_path / "my tree.json").as_uri())
    assert [file.name for file in tmp_path.iterdir()] == ["my tree.json"]


def test_a_scheme_that_only_spark_knows_is_refused_by_name(tree):
    with pytest.raises(InputError, match="cannot open a single file at dbfs:/tree"):
        tree.save("dbfs:/tree.json")


def test_databricks_paths(monkeypatch, tmp_path):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    given = ["/Volumes/main/a", "/dbfs/mnt/a", "/Workspace/a"]
    wanted = ["dbfs:/Volumes/main/a", "dbfs:/mnt/a", "file:///Workspace/a"]
    assert [paths.driver_uri(Path(path)) for path in given] == wanted
    monkeypatch.setattr(paths, "_DBFS", tmp_path / "dbfs")
    with pytest.raises(InputError, match="use a path in /Volumes"):
        paths.read_file("/mnt/a")
    put(tmp_path / "dbfs/mnt/a", b"kept")
    assert paths.read_file("/mnt/a") == paths.read_file("dbfs:/mnt/a") == b"kept"


def test_a_workbook_is_written_in_order_as_a_volume_needs(tree, tmp_path, monkeypatch):
    class InOrder(io.FileIO):
        def write(self, content):
            if self.tell() < Path(self.name).stat().st_size:
                raise OSError(95, "Operation not supported")
            return super().write(content)

    def opening(file, mode="r", *more, real=io.open, **options):
        is_volume = "w" in mode and str(file).startswith(str(tmp_path))
        return InOrder(file, "w+") if is_volume else real(file, mode, *more, **options)

    monkeypatch.setattr(io, "open", opening)
    (file,) = write_rating_tables(tree, tmp_path / "rates.xlsx")
    assert openpyxl.load_workbook(file).sheetnames == list(tree.rating_tables())


@pytest.mark.parametrize("name", ["main.pricing", "my-catalog.pricing", "`pricing`", "`a b`.c"])
def test_a_schemas_name_never_becomes_a_folder(spark, tmp_path, name):
    (config := tmp_path / "book.toml").write_text(f'warehouse = "{name}"')
    with pytest.raises(SetupError, match="needs Delta"):
        open_warehouse(load(config), None, False)


def test_a_folder_is_beside_its_configuration(spark, tmp_path):
    (tmp_path / "old.results").mkdir()
    for name in ("results", "motor-2024", "./main.pricing", "old.results"):
        (config := tmp_path / "book.toml").write_text(f'warehouse = "{name}"')
        assert Path(open_warehouse(load(config), None, False).location) == tmp_path / name


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", ["delta", "parquet"])
def test_a_users_own_table_is_neither_replaced_nor_cleaned(spark, tmp_path, name):
    warehouse = Warehouse(tmp_path)
    with warehouse.running("job", {}) as run:
        run.write(name, ONE)
    shutil.rmtree(own := tmp_path / name)
    if name == "delta":
        for _ in range(2):
            write_deltalake(own, ONE.assign(run_id="mine"), mode="overwrite")
    else:
        put(own / "part-0.parquet", ONE)
    before = contents(own)
    refusal = pytest.raises(InputError, match=f"{name}, which lossml did not make")
    with refusal, warehouse.running("job", {}) as run:
        run.write(name, ONE)
    warehouse.clean(keep_days=0)
    assert contents(own) == before


def test_a_users_own_runs_is_not_taken_for_the_log(spark, tmp_path):
    write_deltalake(tmp_path / "runs", ONE)
    with pytest.raises(InputError, match="runs, which lossml did not make"):
        Warehouse(tmp_path).tables()


def test_a_run_mends_the_retention_and_keeps_a_users_properties(spark, tmp_path):
    warehouse, mine = Warehouse(tmp_path), {"delta.enableChangeDataFeed": "true"}
    with warehouse.running("job", {}) as run:
        run.write("a", ONE)
    short = {FILE_RETENTION: "interval 1 hours"}
    DeltaTable(tmp_path / "a").alter.set_table_properties(mine | short)
    with warehouse.running("job", {}) as run:
        run.write("a", ONE.assign(m=2))
    assert DeltaTable(tmp_path / "a").metadata().configuration == KEEP_EVERY_VERSION | mine


def test_settings_that_may_not_be_read_stop_nothing(spark, monkeypatch):
    def refuse(self, key, default=None):
        raise AnalysisException(f"[CONFIG_NOT_AVAILABLE] Configuration {key} is not available.")

    monkeypatch.setattr(type(spark.conf), "get", refuse)
    assert session.has_delta(spark)
    assert session.environment(spark).endswith("time zone UTC")
    with session.sending_narrow_rows(spark):
        assert fan_out(spark, [-3], abs) == [3]


SECRET = "wJalr/K7MDENG+bPxRfiCY"


@pytest.mark.parametrize(
    "change",
    [
        f"warehouse=s3a://AKIA:{SECRET}@books/out",
        f"report=abfss://box@books/report.html?sig={SECRET}",
        f"score.records=s3a://AKIA:{SECRET}@books/policies.csv",
        f"title.x=password={SECRET}",
    ],
)
def test_a_secret_in_a_setting_is_not_repeated(change):
    with pytest.raises(ConfigError) as refused:
        load(None, [change])
    assert "***" in str(refused.value)
    assert SECRET not in str(refused.value)


def test_no_secret_is_logged_and_a_new_key_is_still_a_change(spark, tmp_path):
    load(None, ["spark.hadoop.fs.s3a.secret.key=of-the-bucket"])
    warehouse = Warehouse(tmp_path)
    for key in ("the-first-cipher", "the-other-cipher"):
        settings = {"derive": {"id": f"aes_decrypt(unbase64(id), '{key}', 'GCM')"}}
        with pytest.raises(RuntimeError), warehouse.running("job", settings):
            raise RuntimeError(f"403 for of-the-bucket and {key}")
    first, other = warehouse.log.entries()
    assert first.error == other.error == "403 for *** and ***"
    assert first.configuration != other.configuration
    assert "cipher" not in json.dumps([first.configuration, other.configuration])
