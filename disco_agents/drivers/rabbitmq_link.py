"""One federation link: what it is made of on our broker, and why it may be down.

Federation copies an exchange's bindings to its upstream. So a link gets an exchange of its own,
whose only binding is the link's topic, and nothing else can cross whatever anyone subscribes to.
"""

import asyncio
import ipaddress
import re
import zlib
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

from yarl import URL

from disco_agents.drivers.health import Trouble
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, EXCHANGE, vhost_of
from disco_agents.drivers.refusals import is_limit
from disco_agents.messenger.driver import link_topic, topic_word
from disco_agents.schemas.config import Address
from disco_agents.schemas.config_messenger import BrokerTls, FederationConfig, PeerConfig

UPSTREAMS = "parameters/federation-upstream"
POLICY_PRIORITY = 100
_MESSAGE_LIFE_MS = 5_000
_UNUSED_QUEUE_LIFE_MS = 60_000
_ANY_AREA = "[^.]+"


def name_pattern(receiver: str | None, sender: str | None) -> str:
    """Matches the names of links. None stands for any area."""
    ends = (re.escape(topic_word(area)) if area else _ANY_AREA for area in (receiver, sender))
    return r"\.".join([EXCHANGE, "link", *ends, "[0-9a-f]{8}"])


def peer_url(settings: FederationConfig, own: URL, area: str, address: Address) -> URL:
    """Credentials come from our configuration alone, whoever told us the address."""
    peer = settings.peers.get(area, PeerConfig())
    user = peer.username or settings.username or own.user or "guest"
    secret = peer.password or settings.password
    password = secret.get_secret_value() if secret else own.password or "guest"
    user, password, vhost = (quote(text, safe="") for text in (user, password, vhost_of(own)))
    return URL(f"{'amqps' if settings.tls else 'amqp'}://{user}:{password}@{address}/{vhost}", encoded=True)


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


@dataclass(frozen=True, slots=True)
class Link:
    receiver: str
    sender: str
    address: Address

    @property
    def topic(self) -> str:
        return link_topic(self.receiver, self.sender)

    @property
    def name(self) -> str:
        """Of its exchange, upstream and policy.

        It ends the name of the queue on the sender's broker too, which is why brokers that share a
        cluster name cannot take each other's messages.
        """
        return f"{EXCHANGE}.{self.topic}.{zlib.crc32(str(self.address).encode()):08x}"

    @property
    def check(self) -> str:
        return f"link from {self.sender}"

    def upstream(self, url: URL, tls: BrokerTls | None) -> dict[str, Any]:
        options: dict[str, object] = {"heartbeat": 2, "connection_timeout": 2000}
        if url.scheme == "amqps":
            files = tls or BrokerTls()
            paths = {"cacertfile": files.ca, "certfile": files.cert, "keyfile": files.key}
            options |= {option: path.absolute() for option, path in paths.items() if path}
            options["verify"] = "verify_peer"
            if not _is_ip_address(self.address.host):
                options["server_name_indication"] = self.address.host  # What the certificate is checked for.
        return {
            "uri": f"{url}?{urlencode(options, quote_via=quote)}",
            "exchange": EXCHANGE,
            "max-hops": 1,
            "ack-mode": "no-ack",
            "reconnect-delay": 1,
            "message-ttl": _MESSAGE_LIFE_MS,
            "expires": _UNUSED_QUEUE_LIFE_MS,
        }

    def policy(self) -> dict[str, Any]:
        return {
            "pattern": f"^{re.escape(self.name)}$",
            "apply-to": "exchanges",
            "priority": POLICY_PRIORITY,
            "definition": {"federation-upstream": self.name},
        }

    async def check_allowed(self, settings: FederationConfig) -> None:
        """A host name is allowed if all its addresses are."""
        if not settings.allow:
            return
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                found = await asyncio.get_running_loop().getaddrinfo(self.address.host, None)
        except (OSError, UnicodeError):
            raise self._down("its name cannot be resolved", "Check the name, or use an IP address.") from None
        for *_, (host, *_) in found:
            if not any(ipaddress.ip_address(host) in network for network in settings.allow):
                remedy = "Add the address to messenger.federation.allow if it is right."
                raise self._down("its address is not allowed", remedy)

    def explain(self, status: dict[str, Any] | None) -> Trouble:
        """From the broker's report on a link that is not running."""
        if status is None:
            remedy = f"Check that no policy of priority {POLICY_PRIORITY} or more matches `{self.name}`."
            return self._down("our broker does not start the link", remedy)
        error = str(status.get("error", "")).lower()
        if "auth_failure" in error:
            remedy = f"Check username and password under messenger.federation or its peers.{self.sender}."
            return self._down("it refuses our login", remedy)
        if is_limit(error):
            remedy = "Raise it there: see rabbitmqctl list_vhost_limits and list_user_limits."
            return self._down("its limit of queues or connections is reached", remedy)
        if "access_refused" in error or "not_allowed" in error:
            remedy = (
                f"Check that a node of {self.sender} has run, and that our user there may configure "
                f"and write `^federation: {EXCHANGE} ->`, and read that and `^{EXCHANGE}$`. "
                "A limit of connections there has the same effect."
            )
            return self._down("it denies our user access", remedy)
        if any(word in error for word in ("tls_alert", "certfile", "keyfile", "cacerts")):
            remedy = (
                "Check that our broker can read the files of messenger.tls, and both brokers' certificates."
            )
            return self._down("TLS fails", remedy)
        remedy = (
            "Check that it runs, that our broker can reach it, and that messenger.federation.tls suits it."
        )
        return self._down("it cannot be reached", remedy)

    def _down(self, why: str, remedy: str) -> Trouble:
        return Trouble(
            self.check, f"No link from the broker of {self.sender} at {self.address}: {why}.", remedy
        )
