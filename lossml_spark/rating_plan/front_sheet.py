"""The workbook's first sheet: the base rate, and all else that a premium needs, by name."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from lossml_spark.core.errors import InputError
from lossml_spark.core.settings import suggestion
from lossml_spark.core.versions import FORMAT_VERSION, check_format
from lossml_spark.rating_plan.formulas import Renewal
from lossml_spark.rating_plan.settings import Expenses, PlanSettings
from lossml_spark.rating_plan.sheets import number_in, spelled, unspelled
from lossml_udfs.rating_plan.plan import Plan

_EXPENSES = [f"expenses.{name}" for name in Expenses.model_fields]
_SETTINGS = ["cap", "profit", "max_premium_change"]
_NUMBERS = ["base_rate", "base_severity", *_EXPENSES, *_SETTINGS, "level", "off_balance"]
_WORDS = ["model", "basis", "offset", "source"]


class Front(NamedTuple):
    base_rate: float
    base_severity: float
    settings: PlanSettings
    dtypes: dict[str, str]
    basis: str
    renewal: Renewal | None


def write(
    plan: Plan,
    settings: PlanSettings,
    dtypes: Mapping[str, str],
    basis: str,
    renewal: Renewal | None,
) -> pd.DataFrame:
    """`source` is for lossml alone: how the records were laid out."""
    values: dict[str, Any] = {"model": settings.model, "base_rate": plan.base_rate}
    if settings.model == "frequency_severity":
        values["base_severity"] = plan.base_severity
    values |= {"basis": basis, "offset": settings.offset and spelled(settings.offset)}
    values |= {f"expenses.{name}": own for name, own in settings.expenses or ()}
    values |= {name: dict(settings)[name] for name in _SETTINGS}
    if renewal:
        values |= {"level": renewal.level, "off_balance": renewal.off_balance}
    source = {
        "format_version": FORMAT_VERSION,
        "settings": settings.model_dump(include={"columns", "open_claims"}, exclude_defaults=True),
        "dtypes": dtypes,
        "premium": renewal and renewal.columns,
    }
    values["source"] = json.dumps(source).replace("_x", r"\u005fx")  # xlsx has escapes of its own
    return pd.DataFrame(
        [own for own in values.items() if own[1] is not None], columns=["name", "value"]
    )


def read(sheet: pd.DataFrame) -> Front:
    """A plan that was typed in needs only its base_rate."""
    if list(sheet.columns[:2]) != ["name", "value"]:
        raise InputError("The sheet plan must have the columns name and value.")
    given: dict[str, Any] = {}
    for name, value, *_ in sheet.itertuples(index=False):
        if name not in (known := [*_NUMBERS, *_WORDS]):
            raise InputError(
                f"The sheet plan has an unknown name {name!r}. {suggestion(str(name), known)}"
            )
        if name in given:
            raise InputError(f"The sheet plan has {name} twice.")
        given[name] = number_in(value, f"In the sheet plan, {name}") if name in _NUMBERS else value
    base_rate, base_severity = given.get("base_rate", 0), given.get("base_severity", 1.0)
    if min(base_rate, base_severity) <= 0:
        raise InputError("The sheet plan needs a base_rate, and any base_severity, above 0.")
    try:
        source = dict(json.loads(given.get("source") or "{}"))
    except (ValueError, TypeError):
        raise InputError("In the sheet plan, source has been changed: delete its row.") from None
    check_format(source.get("format_version", FORMAT_VERSION), "The workbook")
    expenses = {name.partition(".")[2]: given[name] for name in _EXPENSES if name in given}
    stated: dict[str, Any] = {name: given.get(name) for name in _SETTINGS}
    settings = PlanSettings(
        model=given.get("model")
        or ("frequency_severity" if "base_severity" in given else "tweedie"),
        offset=given.get("offset") and unspelled(given["offset"]),
        expenses=Expenses(**expenses) if expenses else None,
        **stated,
        **source.get("settings", {}),
    )
    renewal = None
    if source.get("premium") and settings.max_premium_change:
        renewal = Renewal(source["premium"], given.get("level", 1.0), given.get("off_balance", 1.0))
    basis = given.get("basis") or "not stated"
    return Front(base_rate, base_severity, settings, source.get("dtypes", {}), basis, renewal)
