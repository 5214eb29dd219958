"""`lossml export`: a fitted model in the form that its next user needs."""

from enum import StrEnum
from pathlib import Path

from lossml_jobs.score import MODELS
from lossml_jobs.terminal import say
from lossml_spark import ConfigError, Warehouse, write_exhibits, write_rating_tables
from lossml_spark.reserving.review.estimator import REVIEW
from lossml_spark.storage.paths import Place, suffix_of, writing_file
from lossml_spark.warehouse.models import StoredModel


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
    if kind is None or form not in kind.forms:
        offered = [name for name, own in MODELS.items() if form in own.forms]
        offered += [REVIEW] * is_review(REVIEW, form)
        raise ConfigError(f"Cannot export {job!r} as {form}, which is for {', '.join(offered)}.")
    return kind


def is_review(job: str, form: Form) -> bool:
    return job.replace("-", "_") == REVIEW and form == Form.xlsx


def export_exhibits(warehouse: Warehouse, output: Place | None) -> None:
    say(f"Wrote {write_exhibits(warehouse, output or f'{REVIEW}.xlsx')}.")


def export_model(model: StoredModel, form: Form, output: Place | None) -> None:
    if form in _TABLES:
        path = output or Path(f"{model.kind}.{form}")
        if suffix_of(path) != f".{form}":
            raise ConfigError(f"--output {path} must end in .{form}.")
        say(f"Wrote {', '.join(map(str, write_rating_tables(model, path)))}.")
        return
    text = model.as_text(form)
    if output is None:
        print(text)
    else:
        with writing_file(output) as draft:
            draft.write_text(text + "\n", encoding="utf-8")
