"""SQL that reads a column as text, a number or a date, and gives null where it cannot.

The same SQL serves sessions with and without ANSI mode. Spark copies these expressions into every
filter that uses them, so they must stay small or planning takes minutes.
"""

from lossml_spark.frames import quote

NUMBER = r"^ *([+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]{1,2})?) *$"
# Leading zeros mark a code, and so do more digits than a number can hold.
CODE = r"^ *(0[0-9]+|[0-9]{19,}) *$"
NOT_AVAILABLE = r"(?i)^ *(na|n/a|#n/a|nan|null|none)? *$"
_ISO_DATE = r"^ *([0-9]{4}-[0-9]{1,2}-[0-9]{1,2})([ T].*)?$"


def is_numeric(dtype: str) -> bool:
    return dtype in {"tinyint", "smallint", "int", "bigint"} or is_fractional(dtype)


def is_fractional(dtype: str) -> bool:
    return dtype in {"float", "double"} or dtype.startswith("decimal")


def text_sql(name: str, dtype: str) -> str:
    """Trimmed text; blank is null. The number 7.0 is '7', so that it matches the integer."""
    value = quote(name)
    text = f"CAST({value} AS STRING)"
    if is_fractional(dtype):
        whole = f"TRY_CAST({value} AS BIGINT)"
        return (
            f"CASE WHEN isnan({value}) THEN NULL "
            f"WHEN {value} = {whole} THEN CAST({whole} AS STRING) ELSE {text} END"
        )
    return f"IF(TRIM({value}) = '', NULL, TRIM({value}))" if dtype == "string" else text


def number_sql(name: str, dtype: str) -> str:
    """A finite double."""
    value = quote(name)
    if dtype in {"float", "double"}:
        return f"IF(ABS({value}) < DOUBLE('inf'), DOUBLE({value}), NULL)"
    if is_numeric(dtype) or dtype == "boolean":
        return f"DOUBLE({value})"
    return _extracted(name, NUMBER, "DOUBLE")  # a bare cast would read the code '12D' as 12


def date_sql(name: str, dtype: str) -> str:
    """A date. Text must be ISO: a bare cast would read the serial 43831 as a year."""
    if dtype.startswith(("date", "timestamp")):
        return f"CAST({quote(name)} AS DATE)"
    return _extracted(name, _ISO_DATE, "DATE")


def _extracted(name: str, pattern: str, dtype: str) -> str:
    return f"TRY_CAST(regexp_extract(CAST({quote(name)} AS STRING), '{pattern}', 1) AS {dtype})"


def blank_sql(name: str, dtype: str) -> str:
    """Whether a number or date was left out, rather than written badly."""
    if dtype == "string":
        return f"COALESCE({quote(name)} RLIKE '{NOT_AVAILABLE}', TRUE)"
    if dtype in {"float", "double"}:
        return f"({quote(name)} IS NULL OR isnan({quote(name)}))"
    return f"{quote(name)} IS NULL"
