"""SQL that reads a column as text, a number or a date, and gives null where it cannot.

The same SQL serves sessions with and without ANSI mode. Spark copies these expressions into every
filter that uses them, so they must stay small or planning takes minutes. A TRY_CAST that fails
costs a Java exception, so a pattern guards each one.
"""

from lossml_spark.core.frames import quote

NUMBER = r"^ *([+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]{1,2})?) *$"
# Leading zeros mark a code, and so do more digits than a number can hold.
CODE = r"^ *(0[0-9]+|[0-9]{19,}) *$"
SPREADSHEET_ERROR = "#(div/0!|value!|ref!|name[?]|num!|null!|spill!|calc!|error!)|err:5[0-9]{2}"
NOT_AVAILABLE = rf"(?i)^ *(na|n/a|#n/a|nan|null|none|{SPREADSHEET_ERROR})? *$"
ISO_DATE = r"^ *([0-9]{4}-[0-9]{1,2}-[0-9]{1,2})([ T].*)?$"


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
    # A bare cast would read the code '12D' as 12.
    text = f"CAST({value} AS STRING)"
    return f"IF({text} RLIKE '{NUMBER}', TRY_CAST({text} AS DOUBLE), NULL)"


def date_sql(name: str, dtype: str) -> str:
    """A date, from ISO text, a spreadsheet's serial number from 1970 to 2099, or YYYYMMDD."""
    if dtype.startswith(("date", "timestamp")):
        return f"CAST({quote(name)} AS DATE)"
    # A lambda names the text once. A bare cast would read the serial 43831 as a year.
    days = "INT('0' || regexp_extract(t, '^([0-9]{5}|2958465)([.][0-9]*)?$', 1))"
    packed = "^((?:19|20|99)[0-9]{2})([0-9]{2})([0-9]{2})$"
    day = (
        f"CASE WHEN t RLIKE '{ISO_DATE}' THEN TRY_CAST(regexp_extract(t, '{ISO_DATE}', 1) AS DATE) "
        f"WHEN t RLIKE '{packed}' THEN TRY_CAST(regexp_replace(t, '{packed}', '$1-$2-$3') AS DATE) "
        f"WHEN {days} BETWEEN 25569 AND 73050 OR {days} = 2958465 "
        f"THEN date_add(DATE'1899-12-30', {days}) END"
    )
    return f"transform(array({text_sql(name, dtype)}), t -> {day})[0]"


def blank_sql(name: str, dtype: str) -> str:
    """Whether a number or date was left out, rather than written badly."""
    if dtype == "string":
        return f"COALESCE({quote(name)} RLIKE '{NOT_AVAILABLE}', TRUE)"
    if dtype in {"float", "double"}:
        return f"({quote(name)} IS NULL OR isnan({quote(name)}))"
    return f"{quote(name)} IS NULL"
