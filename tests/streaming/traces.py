"""Searches what a job leaves behind for what must not be there."""

import base64

import numpy as np
import pyarrow as pa

from panpriv_beam.privacy import hashing
from panpriv_beam.privacy.secret import key_of
from tests.streaming import servers


def of_users(data, users):
    """Any ID as text, any of its hashes in either byte order, or a message of cells on its way to an owner."""
    fingerprints = hashing.fingerprints(pa.array(users))
    hashes = np.concatenate([fingerprints, *(hashing.salted(fingerprints, 0, purpose) for purpose in range(4))])
    words = np.ndarray((max(len(data) - 7, 0),), "<u8", data, strides=(1,))
    found = [text for text in (b"CANARY", b"Updates", str(hashes[0]).encode()) if text in data]
    return found + ["a hash"] * bool(np.isin(np.concatenate([hashes, hashes.byteswap()]), words).any())


class _Held(str):
    def get_secret_bytes(self):
        return self.encode()


def of_secrets(data):
    """How many spellings of a secret, its key or Kafka's password are there."""
    plain = [text.encode() for text in (*servers.SECRETS.values(), servers.KAFKA_PASSWORD)]
    plain += [key_of(_Held(text)) for text in servers.SECRETS.values()]
    return sum(form in data for each in plain for form in (each, each.hex().encode(), base64.b64encode(each)[:-4]))


def contents(*folders):
    return [path.read_bytes() for folder in folders for path in sorted(folder.rglob("*")) if path.is_file()]
