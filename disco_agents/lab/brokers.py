"""RabbitMQ nodes inside a sandbox. They outlive a lab, so that the next lab there need not boot them."""

import json
from base64 import b64encode
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from disco_agents.lab.broker import Broker, BrokerError
from disco_agents.lab.errors import LabError
from disco_agents.lab.sandbox import Sandbox

T = TypeVar("T")

_brokers: dict[Path, Broker] = {}  # Filled only in the sandbox.


class LabBroker:
    """Works a `Broker` that lives in the sandbox. Its addresses are on the sandbox's loopback."""

    def __init__(self, sandbox: Sandbox, name: str, federated: bool) -> None:
        self._sandbox = sandbox
        self._directory = sandbox.directory / name
        self.url, self.address, self.management_url = sandbox.call(_claim, self._directory, federated)

    def start(self, wait: bool = True) -> None:
        self._do(Broker.start)
        if wait:
            self._do(Broker.wait_ready)

    def stop(self) -> None:
        self._do(Broker.stop)

    def kill(self) -> None:
        self._do(Broker.kill)

    def freeze(self) -> None:
        self._do(Broker.freeze)

    def thaw(self) -> None:
        self._do(Broker.thaw)

    def control(self, *arguments: str) -> str:
        """Runs rabbitmqctl."""
        return self._do(Broker.control, *arguments)

    def forget_federation(self) -> None:
        """Removes the upstreams that an earlier lab left."""
        self._do(_forget_federation)

    def _do(self, action: Callable[..., T], *args: object) -> T:
        try:
            return self._sandbox.call(_apply, self._directory, action, args)
        except BrokerError as error:
            raise LabError(str(error)) from None


def _claim(directory: Path, federated: bool) -> tuple[str, str, str | None]:
    if directory not in _brokers:
        _brokers[directory] = Broker(directory, directory.name, management=federated)
    broker = _brokers[directory]
    broker.listen_on = "0.0.0.0"  # Of the sandbox's own network: each controller calls at another address.
    broker.thaw()
    return broker.url, broker.address, broker.management_url if federated else None


def _apply(directory: Path, action: Callable[..., T], args: tuple[object, ...]) -> T:
    return action(_brokers[directory], *args)


def _manage(broker: Broker, path: str, method: str = "GET", body: object = None) -> Any:
    headers = {"Authorization": f"Basic {b64encode(b'guest:guest').decode()}"}
    with closing(HTTPConnection(broker.management_url.rpartition("@")[2], timeout=30)) as connection:
        connection.request(method, f"/api/{path}", None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        text = response.read().decode()
    if response.status >= 400:
        raise BrokerError(f"Broker {broker.name} refused {method} {path}: {response.status} {text}")
    return json.loads(text) if text else None


def _forget_federation(broker: Broker) -> None:
    for upstream in _manage(broker, "parameters/federation-upstream/%2F"):
        _manage(broker, f"parameters/federation-upstream/%2F/{quote(upstream['name'], safe='')}", "DELETE")
