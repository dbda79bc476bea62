"""RabbitMQ's management API, within one virtual host."""

import asyncio
from typing import Any
from urllib.parse import quote

import httpx
from yarl import URL

from disco_agents.drivers.health import Trouble
from disco_agents.drivers.rabbitmq_connection import ANSWER_TIMEOUT, tls_context, vhost_of
from disco_agents.drivers.refusals import quoted, tls_failure
from disco_agents.schemas.config import Address
from disco_agents.schemas.config_messenger import BrokerTls

PLUGINS = "rabbitmq_management rabbitmq_federation rabbitmq_federation_management"
_ENABLE = f"On the broker, run: rabbitmq-plugins enable {PLUGINS}"


class Management:
    """Every failure is a Trouble. A URL without a login borrows that of the broker's URL."""

    def __init__(self, url: URL, broker: URL, tls: BrokerTls | None) -> None:
        login = url if url.user else broker
        self._login = login
        self.user = login.user or "guest"
        self.name = f"The management API at {Address(url.host or '', url.port or 0)}"
        self._auth = (self.user, login.password or "guest")
        self._base = f"{url.origin()}{url.raw_path.rstrip('/').removesuffix('/api')}/api"
        self._vhost = vhost_of(broker)
        self._tls = (tls or BrokerTls()) if url.scheme == "https" else None
        self._client: httpx.AsyncClient | None = None

    async def close(self) -> None:
        if client := self._client:
            self._client = None
            await client.aclose()

    async def listing(self, kind: str, *path: str) -> list[dict[str, Any]]:
        response = await self._request("GET", kind, path)
        try:
            rows = response.json()
        except ValueError:
            rows = None
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            remedy = "Set messenger.federation.management to the broker's management port, usually 15672."
            raise Trouble("plug-ins", f"{self.name} is not RabbitMQ's.", remedy)
        return rows

    async def put(self, kind: str, name: str, body: dict[str, Any]) -> None:
        await self._request("PUT", kind, (name,), body)

    async def delete(self, kind: str, name: str) -> None:
        await self._request("DELETE", kind, (name,))

    async def bind(self, source: str, destination: str, topic: str) -> None:
        await self._request("POST", "bindings", ("e", source, "e", destination), {"routing_key": topic})

    async def _request(
        self, method: str, kind: str, path: tuple[str, ...], body: dict[str, Any] | None = None
    ) -> httpx.Response:
        response = await self._send(method, self._path(kind, *path), body)
        if response.is_success or (method == "DELETE" and response.status_code == 404):
            return response
        if response.status_code in (400, 404, 405) and await self._loses_slashes():
            server = quoted(response.headers.get("server", "unnamed"), self._login)
            cause = (
                f"{self.name} is behind a proxy ({server}) that decodes %2F, "
                f"so the virtual host `{self._vhost}` cannot be addressed."
            )
            remedy = "Use a named virtual host without a slash, or in nginx a proxy_pass without a path."
            raise Trouble("federation", cause, remedy)
        raise self._explain(response, kind)

    def _path(self, kind: str, *words: str) -> str:
        return "/".join([kind, *(quote(word, safe="") for word in (self._vhost, *words))])

    async def _loses_slashes(self) -> bool:
        """The API is there, but not an exchange that every virtual host has."""
        return (
            "/" in self._vhost
            and (await self._send("GET", self._path("exchanges", "amq.topic"))).status_code == 404
            and (await self._send("GET", "whoami")).is_success
        )

    async def _send(self, method: str, path: str, body: dict[str, Any] | None = None) -> httpx.Response:
        if self._client is None:
            verify = tls_context(self._tls) if self._tls else False  # Plain HTTP has nothing to verify.
            self._client = httpx.AsyncClient(auth=self._auth, verify=verify, trust_env=False)
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                return await self._client.request(method, f"{self._base}/{path}", json=body)
        except (httpx.HTTPError, OSError) as error:
            remedy = (
                f"Check messenger.federation.management{' and messenger.tls' if self._tls else ''}. {_ENABLE}"
            )
            silence = Trouble("plug-ins", f"{self.name} does not answer.", remedy)
            raise tls_failure(self.name, error, "plug-ins") or silence from None

    def _explain(self, response: httpx.Response, kind: str) -> Trouble:
        status = response.status_code
        if status in (401, 403):
            remedy = (
                "Check the password, and that the user has the tags policymaker and monitoring "
                "and the permissions `^disco(\\..*)?$`."
            )
            return Trouble("permissions", f"{self.name} refuses `{self.user}`.", remedy)
        if status in (404, 405) and kind == "federation-links":
            return Trouble("plug-ins", f"{self.name} lacks a federation plug-in.", _ENABLE)
        remedy = "Check that it belongs to the broker of messenger.url, and read that broker's log."
        return Trouble("federation", f"{self.name} answers a request for {kind} with HTTP {status}.", remedy)
