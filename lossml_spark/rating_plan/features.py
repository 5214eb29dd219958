"""How a plan reads a feature, so that a value is rated alike whatever its column's type."""

import re
from dataclasses import dataclass, replace

from lossml_spark.core.errors import InputError
from lossml_spark.core.frames import quote
from lossml_spark.experience.dialects import DIALECTS, TrainedFeature
from lossml_spark.sources import values
from lossml_spark.sources.table import Table


@dataclass(frozen=True)
class PlanFeature(TrainedFeature):
    """A 32-bit 1.2 is read by its digits, since its exact value lies past an edge at 1.2."""

    @classmethod
    def of(cls, name: str, numeric: bool) -> "PlanFeature":
        return cls(name, numeric, "double" if numeric else "string", [], False)

    def sql(self, dtype: str) -> str:
        if self.numeric and dtype == "float":
            return f"nanvl(DOUBLE(STRING({quote(self.name)})), NULL)"
        return super().sql(dtype)

    def sql_in(self, table: Table) -> str:
        return replace(self, name=table.find(self.name) or self.name).sql(table.dtype(self.name))

    def operand(self, dialect: str) -> str:
        chosen = DIALECTS[dialect]
        text = f"CAST({chosen.name(self.name)} AS VARCHAR(4000))"
        if dialect == "ansi" and self.numeric and self.dtype == "float":
            return f"CAST({text} AS DOUBLE PRECISION)"
        if dialect == "ansi" and self.is_text:
            return f"NULLIF(TRIM({text}), '')"
        return chosen.operand(self)

    def spellings(self) -> dict[str, list[str]]:
        """Each level's. A database spells the number 500 as 500.0, unless that is another level."""
        known = set(self.levels)
        return {
            level: [level, f"{level}.0"]
            if re.fullmatch("-?[0-9]+", level) and f"{level}.0" not in known
            else [level]
            for level in self.levels
        }

    @property
    def has_only_words(self) -> bool:
        return bool(self.levels) and not any(re.match(values.NUMBER, own) for own in self.levels)

    def refuse_numbers(self, table: Table) -> None:
        if self.has_only_words and values.is_numeric(table.dtype(self.name)):
            raise InputError(
                f"{table.name}: {self.name} is a number, and the plan has levels such as "
                f"{self.levels[0]!r}. Give a band's ends in above and up_to."
            )
