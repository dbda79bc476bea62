"""Links and switches that an operator has taken out of use. Routes keep them as a last resort."""

from disco_agents.network.events import Event, TopologyChanged
from disco_agents.network.model import Network
from disco_agents.schemas.api import Drain

KIND = "drain"
DRAINED = "drained"


def listed(network: Network) -> list[Drain]:
    return sorted(network.store.read(KIND, Drain).values(), key=lambda drain: (drain.switch, drain.port or 0))


class Drains:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._drains = network.store.read(KIND, Drain)
        network.listen(self._note)
        network.store.listen(self._stored)

    def set(self, drain: Drain, drained: bool) -> None:
        """Raises ValueError for what this area does not have, and StoreError."""
        key = str(drain.switch) if drain.port is None else f"{drain.switch}:{drain.port}"
        if drained:
            self._check(drain)
        elif key not in self._drains:
            raise ValueError(f"{key} is not drained. `disco show drains` lists what is.")
        self._network.store.put(KIND, key, drain if drained else None)

    def _check(self, drain: Drain) -> None:
        if drain.switch not in self._network.switches:
            raise ValueError(f"This area has no switch {drain.switch}. `disco show switches` lists them.")
        port = self._network.ports.get((drain.switch, drain.port or 0))
        if drain.port is not None and not (port and port.peers):
            raise ValueError(
                f"Switch {drain.switch} has no link at port {drain.port}. See `disco show links`."
            )

    def _stored(self, kind: str, key: str, value: str | None) -> None:
        if kind == KIND:
            self._drains = self._network.store.read(KIND, Drain)
            self._apply()

    def _note(self, event: Event) -> None:
        if isinstance(event, TopologyChanged) and self._drains:
            self._apply()

    def _apply(self) -> None:
        wanted = {(drain.switch, drain.port) for drain in self._drains.values()}
        self._network.avoid(DRAINED, {end for end in self._network.ports if {end, (end[0], None)} & wanted})
