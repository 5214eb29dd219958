"""The errors that a user can mend. Anything else that is raised is a fault of lossml."""

from pyspark.sql import DataFrame

from lossml_spark.core.secrets import without_secrets


class LossmlError(Exception):
    """Base of every error whose message is written for the user."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


class ConfigError(LossmlError, ValueError):
    """A setting is unknown, missing or out of range."""


class InputError(LossmlError, ValueError):
    """A file, table or column cannot be used."""


class SetupError(LossmlError):
    """The machine or the Spark session lacks something."""


class TooManyRejectsError(InputError):
    """Too much of a source was unusable. `rejects` holds the rows and their reasons."""

    def __init__(self, message: str, rejects: DataFrame) -> None:
        super().__init__(message)
        self.rejects = rejects


class StrictError(InputError):
    """A strict run met a warning, and so published nothing."""


class WarehouseBusyError(SetupError):
    """Another run is writing to the warehouse. The last complete run is as it was."""

    def __str__(self) -> str:
        return f"Another run is writing to {self.args[0]}: run this one again when it has ended."


def first_line(error: Exception) -> str:
    """What Spark said, without its query plan, its stack trace or any secret."""
    return without_secrets(str(error).strip().partition("\n")[0].partition(" SQLSTATE")[0])
