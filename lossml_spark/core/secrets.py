"""Keep keys and passwords out of messages, logs and `runs`."""

import hashlib
import os
import re
from collections.abc import Mapping
from typing import Any

HIDDEN = "***"
_SECRET_NAME = r"secret|passw|token|credential|(?:access|account|api|private)[._-]?key|\.sas\b"
# An Azure URI has container@account, with no colon. A key may hold a slash; a port is no key.
_IN_URI = re.compile(
    r"(?i)(\b[a-z][a-z0-9]+://?)[^\s/:@]+:(?!\d+/)[^\s@]+(?=@)"
    r"|(\b[a-z][a-z0-9]+:/[^\s?]*\?)[\w-]+=[^\s'\"]*"
)
_ASSIGNED = re.compile(rf"(?i)(?<![\w.-])([\w.-]*(?:{_SECRET_NAME})[\w.-]*=)[^\s;,]+")
_CIPHER_KEY = re.compile(
    r"""(?is)(aes_(?:de|en)crypt\s*\((?:[^,()]|\((?:[^()]|\([^()]*\))*\))+,[^'",]*['"])([^'"]+)"""
)
_SHORTEST = 8  # a shorter value is a switch, such as "true", and would hide plain words
_known: set[str] = set()


def remember_secrets(settings: Mapping[str, str]) -> None:
    """From now on, hide the values of those whose names say that they are secret."""
    _known.update(
        value
        for name, value in settings.items()
        if re.search(_SECRET_NAME, name, re.IGNORECASE)
        and len(value) >= _SHORTEST
        and not re.search(r"(?i)(provider|file|path|type|endpoint)\b", name.replace("_", "."))
    )


def has_secret(uri: str) -> bool:
    return _IN_URI.search(uri) is not None


def without_secrets(text: str) -> str:
    """A message that is safe to print or store.

    >>> without_secrets("Cannot read s3a://AKIA:se/cret@books/a.csv or abfss://c@x/b?sig=1")
    'Cannot read s3a://***@books/a.csv or abfss://c@x/b?***'
    """
    remember_secrets({k: v for k, v in os.environ.items() if k.startswith(("AWS_", "AZURE_"))})
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    text = _IN_URI.sub(lambda found: (found[1] or found[2]) + HIDDEN, text)
    return _ASSIGNED.sub(rf"\1{HIDDEN}", _CIPHER_KEY.sub(rf"\1{HIDDEN}", text))


def loggable(settings: Any) -> Any:
    """Settings with a digest for each cipher key in their SQL, so that a new key is a change.

    >>> loggable({"derive": {"id": "aes_decrypt(unbase64(id), 'abcdefghijklmnop')"}})
    {'derive': {'id': "aes_decrypt(unbase64(id), '***f39dac6c')"}}
    """
    if isinstance(settings, Mapping):
        return {name: loggable(value) for name, value in settings.items()}
    if isinstance(settings, list | tuple):
        return list(map(loggable, settings))
    if not isinstance(settings, str):
        return settings
    for key in (found[2] for found in _CIPHER_KEY.finditer(settings)):
        if len(key) >= _SHORTEST:
            _known.add(key)
    return _CIPHER_KEY.sub(
        lambda found: found[1] + HIDDEN + hashlib.sha256(found[2].encode()).hexdigest()[:8],
        settings,
    )
