"""`lossml export`: a fitted model in the form that its next user needs."""

from enum import StrEnum
from pathlib import Path

from lossml_jobs.score import MODELS
from lossml_jobs.terminal import say
from lossml_spark import ConfigError, RiskTreeModel, SeverityModel, write_rating_tables
from lossml_spark.sources.paths import writing_file
from lossml_spark.stored import StoredModel


class Form(StrEnum):
    json = "json"
    xlsx = "xlsx"
    csv = "csv"
    rules = "rules"
    sql = "sql"
    ansi_sql = "ansi-sql"


_TABLES = (Form.xlsx, Form.csv)


def exportable(job: str, form: Form) -> type[StoredModel]:
    kind = MODELS.get(job.replace("-", "_"))
    is_rated = kind is SeverityModel and form in _TABLES
    if kind is None or not (form is Form.json or kind is RiskTreeModel or is_rated):
        raise ConfigError(f"Cannot export {job!r} as {form}: see lossml export --help.")
    return kind


def export_model(model: StoredModel, form: Form, output: Path | None) -> None:
    if form in _TABLES and isinstance(model, RiskTreeModel | SeverityModel):
        path = output or Path(f"{model._kind}.{form}")
        if path.suffix.lower() != f".{form}":
            raise ConfigError(f"--output {path} must end in .{form}.")
        say(f"Wrote {', '.join(map(str, write_rating_tables(model, path)))}.")
        return
    if form is Form.json or not isinstance(model, RiskTreeModel):
        text = model.to_json()
    elif form is Form.rules:
        text = model.rules()
    else:
        text = model.to_sql("spark" if form is Form.sql else "ansi")
    if output is None:
        print(text)
    else:
        with writing_file(output) as draft:
            draft.write_text(text + "\n", encoding="utf-8")
