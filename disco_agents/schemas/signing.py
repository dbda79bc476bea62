"""The areas' keys, and for whom each may speak."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from disco_agents.schemas.text_file import read_text

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

MISSING_LIBRARY = "signing needs the cryptography package. Run: pip install cryptography"
_KEY_SIZE = 32


def check_public_key(text: str) -> str:
    try:
        if len(base64.b64decode(text, validate=True)) == _KEY_SIZE:
            return text
    except ValueError:
        pass
    raise ValueError("not a public key. Give the 44 characters that `disco bus keygen` printed")


def read_private_key(path: Path) -> "Ed25519PrivateKey":
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        if isinstance(key := load_pem_private_key(read_text(path).encode(), None), Ed25519PrivateKey):
            return key
    except (ValueError, TypeError, UnsupportedAlgorithm):
        pass
    raise ValueError("not an unencrypted Ed25519 key in PEM form. Make one with `disco bus keygen FILE`")


def public_text(key: "Ed25519PrivateKey") -> str:
    return base64.b64encode(key.public_key().public_bytes_raw()).decode()


def constituencies(parents: Mapping[str, str | None]) -> dict[str, set[str]]:
    """For each area: itself and all below it, and for a rooter also all below the rooters beside it.

    Those are its by the wills when such a rooter dies, and others cannot tell a death from a partition.
    """
    below: dict[str, set[str]] = {area: set() for area in parents}
    for area, parent in parents.items():
        while parent in below and area not in below[parent]:
            below[parent].add(area)
            parent = parents[parent]
    estates: dict[str | None, set[str]] = {}
    for area, parent in parents.items():
        estates.setdefault(parent, set()).update(below[area])
    return {area: {area, *(estates[parent] if below[area] else ())} for area, parent in parents.items()}
