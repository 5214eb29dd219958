"""Heavy libraries are optional: say how to get one that is missing."""

from collections.abc import Iterable
from importlib.util import find_spec

from lossml_spark.core.errors import SetupError


class MissingExtraError(SetupError):
    """An optional library is not installed."""


def require_extra(extra: str, packages: Iterable[str]) -> None:
    if missing := sorted({package for package in packages if find_spec(package) is None}):
        raise MissingExtraError(
            f"This job needs {', '.join(missing)}. Install lossml again with its {extra} extra, "
            f"as in: pip install '.[{extra}]'"
        )
