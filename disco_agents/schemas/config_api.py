"""The `api` section of the configuration."""

import re
from typing import Self

from pydantic import (
    Field,
    SecretStr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from disco_agents.schemas.config_section import Section
from disco_agents.schemas.fields import (
    Address,
    HostAndPort,
    ReadableFile,
)
from disco_agents.schemas.text_file import read_text
from disco_agents.schemas.yaml_file import InvalidKey


class ApiTls(Section):
    cert: ReadableFile
    key: ReadableFile


class ApiConfig(Section):
    listen: HostAndPort = Address("127.0.0.1", 8080)
    tls: ApiTls | None = None
    token_file: ReadableFile | None = None
    token: SecretStr | None = Field(default=None, validate_default=True)
    read_token_file: ReadableFile | None = None
    read_token: SecretStr | None = Field(default=None, validate_default=True)

    @property
    def has_tokens(self) -> bool:
        return bool(self.token or self.read_token)

    @field_validator("token", "read_token")
    @classmethod
    def _from_one_source(cls, token: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if file := info.data.get(f"{info.field_name}_file"):
            if token is not None:
                raise ValueError(f"`{info.field_name}_file` is set too. Keep one of them")
            token = SecretStr(read_text(file).strip())
        if token is not None and not re.fullmatch(r"[!-~]{1,1024}", token.get_secret_value()):
            raise ValueError("not a token. Use ASCII without spaces, as from `openssl rand -hex 16`")
        return token

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if not self.listen.is_loopback and not self.has_tokens:
            problem = "other machines can reach this address, so it needs a token"
            raise InvalidKey(f"{problem}. Add `token:` or `read_token:`, or use 127.0.0.1", "listen")
        if self.token and self.token == self.read_token:
            raise InvalidKey("this is the same as `token`. Choose another", "read_token")
        return self
