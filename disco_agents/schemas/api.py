"""What a node reports about itself. Fields may be added, never removed or renamed."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel


class StatusView(BaseModel):
    area: str
    instance: str
    parent: str | None
    role: Literal["area", "rooter"]
    state: Literal["starting", "recovering", "running"]
    uptime: float
    broker_connected: bool
    switches: int
    links: int
    hosts: int
    neighbours: int
    problems: list[str]
    counters: dict[str, int]
    standby: bool = False
    leader: str | None = None
    standbys: list[str] = []
    """Other than this instance."""
    drained: bool = False
    adopters: list[str] = []
    """The areas that would adopt this one."""
    adopted: list[int] = []
    """Other areas' switches that this one controls now."""

    @property
    def unready(self) -> str | None:
        """Why this instance cannot do its work yet."""
        if not self.broker_connected:
            return "The broker is not connected, or has a memory or disk alarm. See `disco doctor`."
        if self.standby:
            return None if self.leader else "No instance leads yet."
        return None if self.state == "running" else f"The node is {self.state}."


class AreaView(BaseModel):
    area: str
    relation: Literal["self", "peer", "parent", "child"]
    stale: bool
    borders: list[str]
    hosts: int


class NeighbourView(BaseModel):
    area: str
    state: Literal["up", "down"]
    links: int
    broker: str | None
    weak: bool


class SwitchView(BaseModel):
    dpid: int
    address: str
    connected: bool
    ports: int
    label: int
    rules: int
    synced: bool
    protected: bool
    """The rest of the area holds together without it."""
    problem: str | None
    packets: dict[str, int] = {}
    writing: bool = False
    """It is not synced only because a change is under way. Any other cause is in `problem`."""


class PortView(BaseModel):
    area: str
    switch: int
    port: int


class LinkView(BaseModel):
    kind: Literal["interior", "peering", "bridged"]
    local: PortView
    remote: PortView
    cost: int
    latency_ms: float | None = None
    loss: float | None = None
    impaired: bool = False
    drained: bool = False
    protected: bool = False
    """The switches alone would get around a cut."""


class Drain(BaseModel):
    """Also the stored form."""

    switch: int
    port: int | None = None
    """Null for the whole switch."""


class HostView(BaseModel):
    mac: str
    ips: list[str]
    vlans: list[int]
    area: str
    switch: int
    port: int
    mobility: int


class AgentView(BaseModel):
    name: str
    state: Literal["running", "failed", "stopped"]
    handled: int
    errors: int
    dropped: int
    last_error: str | None


class PortStatisticsView(BaseModel):
    """Rates are in bit/s. Null stands for not known."""

    switch: int
    port: int
    capacity: int | None
    rx_rate: int | None
    tx_rate: int | None
    load: float | None
    dropped: int | None
    errors: int | None
    weak: bool
    raised: list[str]


class TransitView(BaseModel):
    area: str
    ingress: str
    egress: str
    bandwidth: int | None
    latency_ms: float | None
    age: float


class EventView(BaseModel):
    age: float
    name: str
    state: Literal["raised", "cleared"]
    port: PortView
    value: float | None


class JournalEntry(BaseModel):
    number: int
    time: datetime
    kind: str
    """Such as `link_down` or `host_moved`. More kinds may come."""
    subject: str
    detail: str


class Health(BaseModel):
    ok: bool = True


class Reloaded(BaseModel):
    """The keys that differ from the running configuration."""

    applied: list[str]
    needs_restart: list[str]
