"""Tell a text file's encoding, and whether its quoted values span lines."""

import codecs
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lossml_spark.core.errors import InputError

WESTERN = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# These are matched against a line's bytes, each taken as one character.
_HIGH = r"[\x80-\xff]"
_UTF_8 = r"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}"
_NOT_WESTERN = r"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{5}"


class Survey(NamedTuple):
    encoding: str
    breaks_in_quotes: bool


def marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) > len(head[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_wide(encoding: str | None) -> bool:
    return (encoding or "").startswith(("utf-16", "utf-32"))


def survey(source: str, lines: DataFrame, encoding: str | None) -> Survey:
    """One pass by executors over every line, since the first accent may come late in a file."""
    line = F.decode(F.col("value").cast("binary"), "ISO-8859-1")
    is_high = line.rlike(_HIGH)
    quotes = F.length(line) - F.length(F.replace(line, F.lit('"')))
    valid, invalid, foreign, breaks = lines.agg(
        F.max(is_high & line.rlike(_UTF_8)),
        F.min(F.when(is_high & F.regexp_replace(line, _UTF_8, "").rlike(_HIGH), line)),
        F.max(is_high & line.rlike(_NOT_WESTERN)),
        F.max(line.contains('"') & (quotes % 2 == 1)),
    ).collect()[0]
    if invalid is None or (encoding and not encoding.startswith("utf")):
        return Survey(encoding or "utf-8", bool(breaks))
    if valid or foreign or encoding:
        shown = invalid.encode("latin-1").decode("utf-8", "replace")[:200]
        raise InputError(
            f"{source} is neither UTF-8 nor Windows-1252, as in the line {shown!r}. "
            'Set encoding, such as encoding = "cp1251", or save it as CSV UTF-8.'
        )
    return Survey(WESTERN, bool(breaks))


def spark_encoding(encoding: str) -> str:
    """Spark 4 knows no code page but Latin-1, so the others are read as that and `recoded`."""
    if is_wide(encoding):
        return encoding.upper().replace("-LE", "LE").replace("-BE", "BE")
    return "UTF-8" if encoding.startswith("utf") else "ISO-8859-1"


def recoded(text: Column, encoding: str) -> Column:
    if encoding.startswith("utf"):
        return text
    high = bytes(range(128, 256))
    return F.translate(text, high.decode("latin-1"), high.decode(encoding, "replace"))
