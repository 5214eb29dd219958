"""Parquet files, and what can go wrong where a folder holds several."""

import re
from collections import defaultdict
from itertools import combinations

import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import types as T

from lossml_spark.core.errors import InputError, first_line
from lossml_spark.core.findings import Findings
from lossml_spark.core.formatting import listing
from lossml_spark.sources.table import Table, plain_name
from lossml_spark.storage.listing import file_names, folder_keys
from lossml_spark.storage.paths import is_on_driver, name_of, spark_path

# The folder values that Spark can type and lose nothing: 01 would become 1.
_SAFE_TO_TYPE = re.compile(r"0|-?[1-9]\d{0,17}|\d{4}-\d\d-\d\d|__HIVE_DEFAULT_PARTITION__")


def read_parquet(spark: SparkSession, path: str) -> Table:
    name, place, keys = name_of(path), spark_path(path), folder_keys(spark, path)
    try:
        frame = spark.read.parquet(place, mergeSchema=True, recursiveFileLookup=True)
        schema = frame.schema  # Spark Connect has not looked until now
    except Exception as error:  # a bad footer arrives as a bare Java exception
        cause = first_line(error)
        if types := re.search(r'incompatible data types ("[^"]+" and "[^"]+")', str(error)):
            cause = f"a column is of the types {types[1]} in different files."
        raise InputError(f"{name} cannot be read as Parquet: {cause}") from error
    findings = _compare_files(spark, path, schema.names)
    if keys:
        folded = {key.lower() for key in keys}
        if twice := [column for column in schema.names if column.lower() in folded]:
            findings.note(f"{name}: for {listing(twice)}, the folders' names overrule the files.")
        fields = [field for field in schema if field.name not in twice]
        codes = [key for key, own in keys.items() if not all(map(_SAFE_TO_TYPE.fullmatch, own))]
        fields += [T.StructField(key, T.StringType()) for key in codes]
        frame = spark.read.schema(T.StructType(fields)).parquet(place)
    return Table(name, frame, findings)


def _compare_files(spark: SparkSession, path: str, columns: list[str]) -> Findings:
    """Spark leaves a column empty in the rows of a file that lacks it, and says nothing."""
    name, findings, files = name_of(path), Findings(), file_names(spark, path)
    if len(files) < 2:
        return findings
    if is_on_driver(path):
        found = [pq.read_metadata(file).schema.to_arrow_schema().names for file in files]
    else:  # each look is a Spark job
        some = {files[0], files[len(files) // 2], files[-1]}
        found = [spark.read.parquet(spark_path(file)).columns for file in some]
    layouts = {frozenset(map(str.lower, own)) for own in found}

    spellings = defaultdict(list)
    for column in columns:
        spellings[plain_name(column)].append(column)
    for alike in spellings.values():
        if alike[1:] and not any(set(map(str.lower, alike)) <= own for own in layouts):
            raise InputError(f"{name}: its files spell one column as {listing(alike)}. Use one.")
    if partial := [own for own in columns if not all(own.lower() in seen for seen in layouts)]:
        fact = f"{name}: some files lack {listing(partial)}, which their rows leave empty."
        if any(a - b and b - a for a, b in combinations(layouts, 2)):
            advice = "If a column was renamed, part of it is missed: join the parts with derive."
            findings.warn("renamed_column", len(partial), f"{fact} {advice}")
        else:
            findings.note(fact)
    return findings
