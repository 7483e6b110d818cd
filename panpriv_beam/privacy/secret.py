"""References to a secret. A reference travels with the job, and each worker reads the secret for itself.

Why privacy needs it: a seal protects nothing if its secret lies beside the state, in a job graph or in a log. So no
message here quotes a secret, nor a setting that might have been one.
"""

import base64
import binascii
import os
import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from panpriv_beam.errors import PanprivError
from panpriv_beam.variables import VARIABLE

KEY_BYTES = 32
MAKE_ONE = "Make one with `panpriv secret`."
_MOST_BYTES = 4096
_LEAST_VARIETY = 16  # 32 random bytes take fewer different values than this less than once in 10^15.


class Source(Protocol):
    """The method of Beam's own `Secret` that is needed here."""

    def get_secret_bytes(self) -> bytes: ...


@dataclass(frozen=True)
class Secret:
    """Says where a secret is, and never holds it. Make one with `from_env` or `from_file`."""

    _kind: str
    _place: str

    @classmethod
    def from_env(cls, name: str) -> "Secret":
        if not isinstance(name, str) or not name.isidentifier() or _is_key(name):
            raise PanprivError("from_env takes the name of an environment variable, such as PANPRIV_SECRET.")
        return cls("env", name)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Secret":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or _is_key(os.fspath(path)):
            raise PanprivError("A secret's path must name the file that holds it.")
        return cls("file", os.fspath(path))

    def __repr__(self) -> str:
        return f"Secret.from_{self._kind}({self._place!r})"

    def __str__(self) -> str:
        return f"the environment variable {self._place}" if self._kind == "env" else f"the file {self._place}"

    def get_secret_bytes(self) -> bytes:
        if self._kind == "env":
            if not os.environ.get(self._place):
                raise PanprivError(f"The secret is missing: {self} is not set. Set it wherever the workers run.")
            return os.fsencode(os.environ[self._place])
        try:
            with open(os.path.expanduser(self._place), "rb") as file:
                return file.read(_MOST_BYTES + 1)
        except OSError as error:
            raise PanprivError(
                f"The secret is missing: {self} cannot be read ({error.strerror}). Put it wherever the workers run."
            ) from None


def new_secret() -> str:
    return secrets.token_hex(KEY_BYTES)


def sources(given: Any) -> tuple[Source, ...]:
    """From what `secret=` or a job file gives: one reference, or a list of them."""
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        raise PanprivError("secret lists no secret. List at least one, or leave the setting out.")
    return tuple(map(_source, listed))


def key_of(source: Source) -> bytes:
    where = str(source) if isinstance(source, Secret) else f"a {type(source).__name__}"
    try:
        key = _decoded(source.get_secret_bytes())
    except PanprivError:
        raise
    except Exception as error:  # A secret manager's own message is not ours to vouch for.
        raise PanprivError(
            f"The secret is missing: {where} gave {type(error).__name__}. Check its name and the workers' rights."
        ) from None
    if not _is_strong(key):
        raise PanprivError(
            f"The secret in {where} is too weak: it must be {KEY_BYTES} random bytes in hex or base64, "
            f"not a password. {MAKE_ONE}"
        )
    return key


def _source(given: Any) -> Source:
    if hasattr(given, "get_secret_bytes"):
        source: Source = given
        return source
    if isinstance(given, str) and (variable := VARIABLE.fullmatch(given.strip())):
        return Secret.from_env(variable[1])
    if isinstance(given, Mapping) and set(given) == {"path"}:
        return Secret.from_file(given["path"])
    raise PanprivError(
        "secret must say where the secret is, and not hold it. Write ${NAME}, {path: FILE}, {gcp: NAME} or "
        "{aws: NAME}; in Python, Secret.from_env(NAME) or Secret.from_file(FILE)."
    )


def _decoded(data: bytes) -> bytes:
    """Empty if the data is no way of writing a key."""
    if len(data) > _MOST_BYTES:
        return b""
    is_wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))  # As Windows PowerShell writes a file.
    text = data.decode("utf-16" if is_wide else "utf-8-sig", "replace").strip()
    if len(data) == KEY_BYTES and "\ufffd" in text:
        return data
    try:
        if re.fullmatch(r"[0-9a-fA-F]+", text):
            return bytes.fromhex(text)
        if re.fullmatch(r"([A-Za-z0-9+/]+|[A-Za-z0-9_-]+)={0,2}", text) and _has_both_cases(text):
            return base64.urlsafe_b64decode(text + "==")
    except (ValueError, binascii.Error):
        pass
    return b""


def _has_both_cases(text: str) -> bool:
    """Random base64 has several letters of each case; words joined by dashes have not."""
    return min(sum(map(str.isupper, text)), sum(map(str.islower, text))) >= 2


def _is_strong(key: bytes) -> bool:
    return len(key) >= KEY_BYTES and len(set(key)) >= _LEAST_VARIETY


def _is_key(text: str) -> bool:
    """Whether a name looks like the secret itself, given by mistake."""
    return bool(re.fullmatch(r"[0-9a-f]{64}|[A-Za-z0-9+/_-]{43}=", text))
