"""What a table's history says: whose it is, and whether its rows have changed."""

import re
import uuid
from collections.abc import Callable, Iterable
from typing import NamedTuple

# The last complete run may name an old version, so Delta's own expiry must never act.
FILE_RETENTION = "delta.deletedFileRetentionDuration"
KEEP_EVERY_VERSION = {
    "delta.logRetentionDuration": "interval 36500 days",
    FILE_RETENTION: "interval 36500 days",
}
RECENT = 20  # commits
_TAG = re.compile(r"(lossml )?[0-9a-f]{32}")  # earlier versions did not always give their name
_UPKEEP = ("OPTIMIZE", "VACUUM", "SET TBLPROPERTIES", "UNSET TBLPROPERTIES")


class Commit(NamedTuple):
    version: int
    operation: str
    tag: str | None
    parameters: str = ""

    @property
    def is_lossmls(self) -> bool:
        """A catalog drops the tag of an append that creates its table, but keeps the retention."""
        if self.operation == "CREATE TABLE AS SELECT" and self.tag is None:
            return KEEP_EVERY_VERSION[FILE_RETENTION] in self.parameters
        return _TAG.fullmatch(self.tag or "") is not None


def new_tag() -> str:
    """Marks a commit as lossml's, and finds it even if another writer commits just after it."""
    return f"lossml {uuid.uuid4().hex}"


def is_upkeep(operation: str) -> bool:
    """Whether it leaves the rows as they were."""
    return operation.startswith(_UPKEEP)


def made_by_lossml(history: Callable[[int | None], Iterable[Commit]]) -> bool:
    """Whether lossml has written since anyone else created or replaced the table.

    `history(n)` is the last n commits, or all, newest first.
    """
    for most in (RECENT, None):
        for commit in history(most):
            if commit.is_lossmls:
                return True
            if commit.operation.startswith(("CREATE", "REPLACE", "CLONE")) or commit.version == 0:
                return False
    return False
