"""Settings that say how a CSV file or a workbook was saved, where the file does not show it."""

import codecs
from typing import Annotated, Literal

from pydantic import Field, field_validator

from lossml_spark.core.settings import Settings

Mark = Literal[".", ","]
Order = Literal["dmy", "mdy", "ymd"]


class FileOptions(Settings):
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    sheet: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    header_row: Annotated[int, Field(ge=1)] | None = None
    decimal: Mark | None = None
    date_order: Order | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, given: str | None) -> str | None:
        try:
            name = given and codecs.lookup(given).name
            # Spark finds the delimiters as if each byte were a character.
            is_readable = (
                not name
                or name.startswith("utf")
                or all(len(bytes([b, 44]).decode(name, "replace")) == 2 for b in range(256))
            )
        except LookupError:
            raise ValueError(f"there is no encoding {given!r}") from None
        if not is_readable:
            raise ValueError(f"{given} cannot be read: save the file as UTF-8")
        return name
