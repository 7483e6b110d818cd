"""Repeatable noise, for this process or for one that a test starts."""

import hashlib
import os
import threading

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from panpriv_beam.privacy import noise


def key_stream():
    """Always the same one. PANPRIV_TEST_SEED picks another."""
    key = hashlib.sha256(os.environ.get("PANPRIV_TEST_SEED", "0").encode()).digest()
    stream = Cipher(algorithms.AES(key), modes.CTR(bytes(16))).encryptor()
    lock = threading.Lock()  # The stream refuses two threads at once.

    def draw(size):
        with lock:
            return stream.update(bytes(size))

    return draw


if __name__ == "sitecustomize":  # Python runs a file of that name on its path at start-up.
    noise._entropy = key_stream()
