"""Signs envelopes, checks those of others, and knows for whom an area may speak."""

import asyncio
import base64
import logging
from collections import Counter

from disco_agents.schemas.bus import Envelope
from disco_agents.schemas.config import Config
from disco_agents.schemas.signing import constituencies, read_private_key

log = logging.getLogger(__name__)

_MEMORY = 30.0
_MOST_PROBLEMS = 16


class Trust:
    """Without `signing` in the configuration it signs nothing and accepts everything."""

    def __init__(self, config: Config, counters: Counter[str]) -> None:
        self.enabled = config.signing is not None
        self._counters = counters
        self._refusals: dict[str, float] = {}
        self._key = None
        if signing := config.signing:
            from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

            self._key = read_private_key(signing.key_file) if signing.key_file else None
            self._keys = {
                name: Ed25519PublicKey.from_public_bytes(base64.b64decode(area.key)) if area.key else None
                for name, area in signing.areas.items()
            }
            self._constituencies = constituencies({name: area.parent for name, area in signing.areas.items()})

    def sign(self, encoded: bytes) -> bytes:
        if self._key is None:
            return encoded
        return encoded[:-1] + _ending(base64.b64encode(self._key.sign(encoded)))

    def accepts(self, envelope: Envelope, encoded: bytes) -> bool:
        if not self.enabled:
            return True
        if envelope.area not in self._keys:
            text = f"Messages from {envelope.area} are refused. If it is yours, add it to `signing.areas`."
        elif self._is_genuine(envelope, encoded):
            return True
        else:
            text = (
                f"Messages in the name of {envelope.area} lack its signature, and are refused. "
                f"Check its `signing.key_file` against `signing.areas.{envelope.area}.key`."
            )
        self.refuse("bus_bad_signatures", text)
        return False

    def speaks_for(self, sender: str) -> set[str]:
        return self._constituencies.get(sender, set())

    def refuse(self, counter: str, text: str) -> None:
        self._counters[counter] += 1
        recent = self.problems()
        if text in recent or len(recent) < _MOST_PROBLEMS:
            self._refusals[text] = asyncio.get_running_loop().time()
            if text not in recent:
                log.warning("%s", text)

    def problems(self) -> list[str]:
        oldest = asyncio.get_running_loop().time() - _MEMORY
        self._refusals = {text: when for text, when in self._refusals.items() if when > oldest}
        return list(self._refusals)

    def _is_genuine(self, envelope: Envelope, encoded: bytes) -> bool:
        from cryptography.exceptions import InvalidSignature

        if (key := self._keys[envelope.area]) is None:
            return True
        if not envelope.sig or not encoded.endswith(ending := _ending(envelope.sig.encode())):
            return False
        try:
            key.verify(base64.b64decode(envelope.sig), encoded[: -len(ending)] + b"}")
        except InvalidSignature:
            return False
        return True


def _ending(signature: bytes) -> bytes:
    return b',"sig":"%b"}' % signature
