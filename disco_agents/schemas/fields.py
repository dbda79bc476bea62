"""The types of single configuration values: names, addresses, URLs and paths."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, SecretStr, ValidationInfo

MASK = "**********"
_TOPIC_WORDS = ("general", "link")
_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def parse_address(value: object) -> Address:
    if isinstance(value, tuple) and len(value) == 2:
        value = Address(*value)
    match = _ADDRESS.fullmatch(str(value).strip())
    if not match:
        raise ValueError('not an address. Write HOST:PORT, such as "127.0.0.1:6653" or "[::1]:6653"')
    host, port = match[1] or match[2], int(match[3])
    if port > 65535:
        raise ValueError("the port is too high. Write one up to 65535")
    if match[1] or re.fullmatch(r"[\d.]+", host):
        try:
            ipaddress.ip_address(host)
        except ValueError:
            raise ValueError("the IP address is malformed. Write one such as 127.0.0.1 or [::1]") from None
    return Address(host, port)


def _network(value: object) -> ipaddress.IPv4Network | ipaddress.IPv6Network:
    try:
        return ipaddress.ip_network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError("not a network. Write one such as 10.0.0.0/8 or fd00::/8") from None


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,63}", name):
        raise ValueError("not a valid name. Use 1 to 63 letters (a-z, A-Z), digits, `_`, `-` and `.`")
    return name


def check_area_name(name: str) -> str:
    if name in _TOPIC_WORDS:
        raise ValueError(f"`{name}` is reserved for bus topics. Choose another name")
    return check_name(name)


def check_url(url: SecretStr, *schemes: str) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        # An @ after the host is the rest of a password that an unescaped character cut short.
        cut_short = "@" in parts.path + parts.query + parts.fragment
        valid = parts.scheme in schemes and parts.hostname and parts.port != 0 and not cut_short
    except ValueError:
        valid = False
    if not valid:
        raise ValueError(
            f"not a valid URL. Write {schemes[0]}://USER:PASSWORD@HOST:PORT/ (or {schemes[1]}://), "
            "and percent-encode / ? # [ ] in the password"
        )
    return url


def mask_url(url: SecretStr) -> str:
    """The URL without its password and query, either of which may hold a credential."""
    match = re.fullmatch(r"([\w+.-]+://)(?:([^:@]*)(:.*)?@)?([^@?#]*)([?#][^@]*)?", url.get_secret_value())
    if not match:
        return MASK
    scheme, user, password, place, query = match.groups()
    login = "" if user is None else f"{user}:{MASK}@" if password else f"{MASK}@"
    return f"{scheme}{login}{place}{f'?{MASK}' if query else ''}"


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if not info.context:
        return path
    return Path(info.context["directory"], os.path.expanduser(path))


def _readable(path: Path, info: ValidationInfo) -> Path:
    if info.context and (os.path.isdir(path) or not os.access(path, os.R_OK)):
        directory = info.context["directory"]
        raise ValueError(f"no readable file there. Give a path that is absolute or relative to {directory}")
    return path


Name = Annotated[str, AfterValidator(check_name)]
AreaName = Annotated[str, AfterValidator(check_area_name)]
HostAndPort = Annotated[Address, BeforeValidator(parse_address), PlainSerializer(str)]
Network = Annotated[ipaddress.IPv4Network | ipaddress.IPv6Network, BeforeValidator(_network)]
SecretUrl = Annotated[SecretStr, PlainSerializer(mask_url, when_used="json")]
LocalPath = Annotated[Path, AfterValidator(_beside_file)]
ReadableFile = Annotated[LocalPath, AfterValidator(_readable)]
