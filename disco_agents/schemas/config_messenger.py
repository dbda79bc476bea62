"""The `messenger` section of the configuration."""

from typing import Self
from urllib.parse import unquote, urlsplit

from pydantic import (
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from disco_agents.schemas.config_section import Section, installed
from disco_agents.schemas.fields import (
    Address,
    AreaName,
    HostAndPort,
    Name,
    Network,
    ReadableFile,
    SecretUrl,
    check_url,
)
from disco_agents.schemas.yaml_file import InvalidKey, did_you_mean

_LOCAL_BROKER = "amqp://guest:guest@127.0.0.1:5672/"


class BrokerTls(Section):
    ca: ReadableFile | None = None
    cert: ReadableFile | None = None
    key: ReadableFile | None = None

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key and not self.cert:
            raise InvalidKey("a key needs its certificate. Add `cert:`", "key")
        return self


class PeerConfig(Section):
    address: HostAndPort | None = None
    username: str | None = None
    password: SecretStr | None = None


class FederationConfig(Section):
    management: SecretUrl
    advertise: HostAndPort
    username: str | None = None
    """With `password`, the login at peers' brokers. None stands for that of the messenger's URL."""
    password: SecretStr | None = None
    tls: bool = False
    allow: tuple[Network, ...] = ()
    """Empty allows every address."""
    peers: dict[AreaName, PeerConfig] = Field(default_factory=dict)

    @property
    def uses_tls(self) -> bool:
        return self.tls or self.management.get_secret_value().lower().startswith("https:")

    @field_validator("management")
    @classmethod
    def _is_http(cls, url: SecretStr) -> SecretStr:
        return check_url(url, "http", "https")

    @field_validator("advertise")
    @classmethod
    def _is_reachable(cls, address: Address) -> Address:
        if address.host in ("0.0.0.0", "::") or address.port == 0:
            raise ValueError("other brokers cannot connect to this. Give the address that they should use")
        return address


def _scheme_and_vhost(url: SecretStr) -> tuple[str, str]:
    parts = urlsplit(url.get_secret_value())
    return parts.scheme, unquote(parts.path[1:]) or "/"


class RecordQuota(Section):
    """What one other area's records may take on this node."""

    records: int = Field(default=500_000, ge=1)
    megabytes: int = Field(default=256, ge=1)


class MessengerConfig(Section):
    driver: Name = "rabbitmq"
    url: SecretUrl | None = Field(default=None, validate_default=True)
    fallback_urls: tuple[SecretUrl, ...] = ()
    """Other nodes of the same cluster."""
    tls: BrokerTls | None = None
    quota: RecordQuota = RecordQuota()
    federation: FederationConfig | None = None

    @field_validator("driver")
    @classmethod
    def _is_installed(cls, driver: str, info: ValidationInfo) -> str:
        if info.context and driver not in (drivers := installed("drivers")):
            raise ValueError(f"no driver `{driver}` is installed. {did_you_mean(driver, drivers)}")
        return driver

    @field_validator("url")
    @classmethod
    def _suits_driver(cls, url: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if info.data.get("driver") not in ("rabbitmq", "amqp10"):
            return url
        return check_url(SecretStr(_LOCAL_BROKER) if url is None else url, "amqp", "amqps")

    @field_validator("fallback_urls")
    @classmethod
    def _are_like_url(cls, urls: tuple[SecretStr, ...], info: ValidationInfo) -> tuple[SecretStr, ...]:
        if urls and info.data.get("driver") != "rabbitmq":
            raise ValueError("only the rabbitmq driver uses these. Remove them")
        first = info.data.get("url")
        for index, url in enumerate(urls):
            check_url(url, "amqp", "amqps")
            if first and _scheme_and_vhost(url) != _scheme_and_vhost(first):
                raise InvalidKey("its scheme or virtual host is not that of `url`. Make them equal", index)
        return urls

    @model_validator(mode="after")
    def _can_federate(self) -> Self:
        if self.federation and self.driver == "amqp10":
            raise InvalidKey("the amqp10 driver needs one shared broker. Remove this", "federation")
        return self

    @model_validator(mode="after")
    def _tls_is_used(self) -> Self:
        is_plain = self.url and self.url.get_secret_value().lower().startswith("amqp:")
        if self.tls and is_plain and not (self.federation and self.federation.uses_tls):
            raise InvalidKey("the URL asks for no encryption. Use amqps:// there, or remove `tls`", "tls")
        return self
