"""How an area's own settings combine with the configuration that the lab or the simulator generates."""

import copy
from typing import Any


def with_overrides(generated: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge by key and `ports` by switch and port. Any other value is replaced."""
    config: dict[str, Any] = _merged(generated, overrides)
    if generated.get("ports"):
        by_port: dict[tuple[str, str], dict[str, Any]] = {}
        for port in [*generated["ports"], *overrides.get("ports", ())]:
            by_port.setdefault((str(port.get("switch")), str(port.get("port"))), {}).update(port)
        config["ports"] = list(by_port.values())
    return config


def _merged(base: Any, extra: Any) -> Any:
    if isinstance(base, dict) and isinstance(extra, dict):
        return base | {key: _merged(base.get(key), value) for key, value in extra.items()}
    return copy.deepcopy(extra)
