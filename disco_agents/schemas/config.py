"""A node's configuration. What depends on the machine (files, plug-ins) is checked only for a file."""

import logging
import re
import socket
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SecretStr,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from disco_agents.schemas.config_api import ApiConfig
from disco_agents.schemas.config_messenger import MessengerConfig
from disco_agents.schemas.config_section import Section, installed
from disco_agents.schemas.fields import (
    MASK,
    Address,
    AreaName,
    HostAndPort,
    LocalPath,
    Name,
    ReadableFile,
)
from disco_agents.schemas.plugins import check_pattern, parse_settings, settings_model
from disco_agents.schemas.signing import MISSING_LIBRARY, check_public_key, public_text, read_private_key
from disco_agents.schemas.text_file import ConfigError, read_text
from disco_agents.schemas.thresholds import Thresholds
from disco_agents.schemas.units import Dpid, Duration, Integer, Rate
from disco_agents.schemas.yaml_file import InvalidKey, did_you_mean, load_model

__all__ = ["Address", "Config", "ConfigError", "load_config"]

log = logging.getLogger(__name__)

_SHORT_SECRET = 8
_SHORT_TOKEN = 16
_LAST_PORT = 0xFFFFFF00


class OpenFlowTls(Section):
    cert: ReadableFile
    key: ReadableFile
    ca: ReadableFile | None = None


class OpenFlowConfig(Section):
    listen: HostAndPort = Address("127.0.0.1", 6653)
    adopt: HostAndPort | None = None
    """Where other areas' switches connect, to be adopted if their area has no instance left."""
    tls: OpenFlowTls | None = None
    rule_budget: Annotated[Integer, Field(ge=0)] = 2000
    packet_in_rate: Annotated[Integer, Field(ge=0, le=1_000_000)] = 100
    """Frames a second that one port may send to the controller; 0 for no limit."""

    @model_validator(mode="after")
    def _ports_differ(self) -> Self:
        if self.adopt and self.adopt.port in (0, self.listen.port):
            raise InvalidKey("this needs a port of its own. Choose another", "adopt")
        return self


class LogConfig(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class PortConfig(Section):
    switch: Dpid
    port: Annotated[Integer, Field(ge=1, le=_LAST_PORT)]
    capacity: Rate | None = None
    cost: Annotated[Integer, Field(ge=1, le=65535)] | None = None
    weak: bool = False


class HostsConfig(Section):
    probe_after: Annotated[Duration, Field(gt=0)] = 120.0
    offered: Annotated[Integer, Field(ge=0)] = 1000
    faucet_events: LocalPath | None = None


class EngineeringConfig(Section):
    threshold: Annotated[float, Field(ge=0.1, le=0.99)] = 0.8


class ReservationsConfig(Section):
    reservable: Annotated[float, Field(gt=0, le=0.95)] = 0.9


_EmptyIsDefault = BeforeValidator(lambda section: {} if section is None else section)
_Patterns = tuple[Annotated[str, AfterValidator(check_pattern)], ...]


class PluginConfig(Section):
    settings: dict[str, Any] = Field(default_factory=dict)
    publish: _Patterns | None = None
    """None allows every topic."""
    subscribe: _Patterns | None = None


class AreaIdentity(Section):
    key: Annotated[str, AfterValidator(check_public_key)] | None = None
    """None accepts unsigned messages in the area's name."""
    parent: AreaName | None = None


class SigningConfig(Section):
    key_file: ReadableFile | None = None
    areas: dict[AreaName, Annotated[AreaIdentity, _EmptyIsDefault]]

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if find_spec("cryptography") is None:
            raise ValueError(MISSING_LIBRARY)
        for name, area in self.areas.items():
            if area.parent and area.parent not in self.areas:
                raise InvalidKey("this rooter is not listed. Add it to `areas`", "areas", name, "parent")
        return self

    def check_own_entry(self, area: str, parent: str | None) -> None:
        if (own := self.areas.get(area)) is None:
            raise InvalidKey(f"this node's own area is missing. Add `{area}`", "signing", "areas")
        if own.parent != parent:
            raise InvalidKey("its parent differs from `parent`. Make them equal", "signing", "areas", area)
        try:
            public = self.key_file and public_text(read_private_key(self.key_file))
        except ValueError as error:
            raise InvalidKey(str(error), "signing", "key_file") from None
        if own.key and own.key != public:
            raise InvalidKey(f"give the private key for `areas.{area}.key` here", "signing", "key_file")


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_.-]", "-", socket.gethostname())[:63] or "localhost"


class Config(Section):
    area: AreaName
    instance: Name = Field(default_factory=_host_name)
    parent: AreaName | None = None
    secret_file: ReadableFile | None = None
    secret: SecretStr = Field(default=SecretStr(""), validate_default=True)
    """Also holds what `secret_file` says."""
    state_dir: LocalPath | None = None
    openflow: OpenFlowConfig | None = None
    forwarding: Literal["disco", "host"] = "disco"
    messenger: MessengerConfig = Field(default_factory=MessengerConfig)
    api: ApiConfig = ApiConfig()
    log: LogConfig = LogConfig()
    agents: tuple[Name, ...] | None = None
    """None stands for every built-in agent."""
    plugins: dict[Name, Annotated[PluginConfig, _EmptyIsDefault]] = Field(default_factory=dict)
    """These agents run too."""
    signing: SigningConfig | None = None
    ports: tuple[PortConfig, ...] = ()
    hosts: HostsConfig = HostsConfig()
    engineering: EngineeringConfig = EngineeringConfig()
    reservations: ReservationsConfig = ReservationsConfig()
    thresholds: Thresholds = ()

    @field_validator("secret")
    @classmethod
    def _from_one_source(cls, secret: SecretStr, info: ValidationInfo) -> SecretStr:
        if file := info.data.get("secret_file"):
            if secret:
                raise ValueError("`secret_file` is set too. Keep one of them")
            secret = SecretStr(read_text(file).strip())
            if not secret:
                raise ValueError("the file that `secret_file` names is empty. Put the shared secret in it")
        if not secret.get_secret_value().strip():
            raise ValueError(
                "required, but not set. Add `secret:` with a text that all nodes share "
                "(quoted, if it starts with # or &), or `secret_file:`"
            )
        return secret

    @model_validator(mode="before")
    @classmethod
    def _a_guest_has_switches(cls, data: Any) -> Any:
        """Its launcher may do the listening, so leaving `openflow` out does not make it a rooter."""
        if isinstance(data, dict) and data.get("forwarding") == "host" and data.get("openflow") is None:
            return data | {"openflow": {}}
        return data

    @field_validator("agents")
    @classmethod
    def _are_known(cls, agents: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        known = installed("agents") if info.context else set(agents)
        for index, name in enumerate(agents):
            if name not in known:
                raise InvalidKey(f"no agent `{name}` is installed. {did_you_mean(name, known)}", index)
            if name in agents[:index]:
                raise InvalidKey(f"`{name}` is listed twice. Keep one", index)
        return agents

    @field_validator("plugins")
    @classmethod
    def _suit_agents(cls, plugins: dict[str, PluginConfig], info: ValidationInfo) -> dict[str, PluginConfig]:
        for name, plugin in plugins.items() if info.context else ():
            if name not in (known := installed("agents")):
                raise InvalidKey(f"no agent `{name}` is installed. {did_you_mean(name, known)}", name)
            try:
                if model := settings_model(name):
                    parse_settings(model, plugin.settings)
            except InvalidKey as error:
                raise InvalidKey(str(error), name, "settings", *error.location) from None
        return plugins

    @field_serializer("plugins", when_used="json")
    def _effective(self, plugins: dict[str, PluginConfig]) -> dict[str, Any]:
        """Only an agent's own model knows which of its settings are secrets."""
        shown = {name: plugin.model_dump(mode="json") for name, plugin in plugins.items()}
        for name, plugin in plugins.items():
            shown[name]["settings"] = (
                parse_settings(model, plugin.settings).model_dump(mode="json", by_alias=True)
                if (model := settings_model(name))
                else dict.fromkeys(plugin.settings, MASK)
            )
        return shown

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.signing:
            self.signing.check_own_entry(self.area, self.parent)
        if self.parent == self.area:
            raise InvalidKey("an area cannot be its own parent. Name another, or leave it out", "parent")
        if self.openflow and self.openflow.listen == self.api.listen and self.api.listen.port:
            raise InvalidKey("OpenFlow listens there too. Choose another port", "api", "listen")
        if self.openflow and self.openflow.adopt and self.forwarding == "host":
            raise InvalidKey(
                "a node that writes no rule cannot adopt switches. Remove this", "openflow", "adopt"
            )
        if self.hosts.faucet_events and self.forwarding != "host":
            problem = "Faucet does not own this area's tables. Set `forwarding: host`, or remove this"
            raise InvalidKey(problem, "hosts", "faucet_events")
        seen = set()
        for index, entry in enumerate(self.ports):
            if (entry.switch, entry.port) in seen:
                problem = f"switch {entry.switch} port {entry.port} is listed twice. Merge the entries"
                raise InvalidKey(problem, "ports", index)
            seen.add((entry.switch, entry.port))
        return self


def load_config(path: Path | str, warn: bool = True) -> Config:
    """Raises ConfigError. Settings that are allowed but doubtful are logged as warnings."""
    config = load_model(path, Config)
    for doubt in doubts(config) if warn else ():
        log.warning("%s: warning: %s", path, doubt)
    return config


def doubts(config: Config) -> list[str]:
    found = [
        f"plugins: `{name}` cannot be imported, and will not run. Mend or reinstall its package."
        for name in config.plugins
        if settings_model(name) is None
    ]
    if len(config.secret) < _SHORT_SECRET:
        found.append(f"secret: easy to guess. Use at least {_SHORT_SECRET} characters.")
    for key in ("token", "read_token"):
        if (token := getattr(config.api, key)) and len(token) < _SHORT_TOKEN:
            found.append(f"api.{key}: easy to guess. Use at least {_SHORT_TOKEN} characters.")
    if not config.api.listen.is_loopback and not config.api.tls:
        found.append("api.listen: tokens cross the network unencrypted. Add `api.tls`.")
    return found
