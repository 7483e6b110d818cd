"""Authenticated encryption of stored bytes, afresh at every write.

Why this is private: each message has its own AES-256-GCM key and nonce, which HKDF-SHA256 derives from the secret and
32 new random bytes. Without the secret, two writes cannot be told from random bytes of their lengths, even if their
contents are equal. The context is authenticated, so sealed bytes do not open in another place.

    salt (32 bytes) | check (8 bytes, derived with the key) | ciphertext | tag (16 bytes)
"""

import hmac
import os
from collections.abc import Mapping, Sequence
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from panpriv_beam.errors import PanprivError
from panpriv_beam.privacy.secret import Secret, Source, key_of, sources

_SALT_BYTES, _CHECK_BYTES = 32, 8
_HEAD_BYTES = _SALT_BYTES + _CHECK_BYTES
_PURPOSE = b"panpriv-beam seal 2"


class Seal:
    """The first secret seals and all open. They are read on first use, and are left behind when it is pickled."""

    def __init__(self, secrets: Sequence[Source]) -> None:
        self._secrets = tuple(secrets)
        self._keys: list[bytes] = []

    @classmethod
    def of(cls, secret: Any) -> "Seal | None":
        if secret is None or isinstance(secret, Seal):
            return secret
        return cls(sources(secret))

    @classmethod
    def for_pipeline(cls, secret: Any) -> "Seal | None":
        seal = cls.of(secret)
        if seal and any(kind.__name__ == "RawSecret" for each in seal._secrets for kind in type(each).__mro__):
            raise PanprivError(
                "A RawSecret would put the secret into the job graph. Use Secret.from_env, Secret.from_file, "
                "or a secret manager."
            )
        return seal

    @property
    def is_of_this_machine(self) -> bool:
        """Whether a secret is in an environment variable or a file, which another machine need not have."""
        return any(isinstance(each, Secret) for each in self._secrets)

    def __reduce__(self) -> tuple[Any, ...]:
        return Seal, (self._secrets,)

    def check(self) -> None:
        """Reads the secrets, and raises if one is missing or weak."""
        self._keys = self._keys or [key_of(secret) for secret in self._secrets]

    def close(self, data: bytes, context: bytes) -> bytes:
        self.check()
        salt = os.urandom(_SALT_BYTES)
        cipher, nonce, check = _derived(self._keys[0], salt)
        return salt + check + cipher.encrypt(nonce, data, context)

    def open(self, sealed: bytes | memoryview, context: bytes, what: str) -> bytes:
        """`what` names the bytes in an error."""
        self.check()
        view = memoryview(sealed)
        salt, check = bytes(view[:_SALT_BYTES]), bytes(view[_SALT_BYTES:_HEAD_BYTES])
        for key in self._keys:
            cipher, nonce, expected = _derived(key, salt)
            if hmac.compare_digest(check, expected):
                try:
                    return cipher.decrypt(nonce, view[_HEAD_BYTES:], context)
                except InvalidTag:
                    raise PanprivError(
                        f"{what} was altered, or belongs to another window, shard or statistic. "
                        "Restore it from a good copy, with the settings that wrote it."
                    ) from None
        raise PanprivError(
            f"{what} was sealed with another secret, or was altered. "
            "Give the secret that sealed it; after a rotation, list the old secret behind the new one."
        )


SecretLike = Source | Seal | str | Mapping[str, Any] | Sequence[Any]
"""A `Secret`, one of Beam's secret managers, a job file's way of naming one, or a list of them."""


def needed(seal: Seal | None, what: str) -> Seal:
    if seal is None:
        raise PanprivError(f"{what} is sealed, and no secret is given. Give the secret that sealed it.")
    return seal


def _derived(key: bytes, salt: bytes) -> tuple[AESGCM, bytes, bytes]:
    material = HKDF(hashes.SHA256(), 32 + 12 + _CHECK_BYTES, salt, _PURPOSE).derive(key)
    return AESGCM(material[:32]), material[32:44], material[44:]
