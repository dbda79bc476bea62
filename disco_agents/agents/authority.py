"""With signing: whether a routing record or an order is its sender's to give."""

from pydantic import BaseModel

from disco_agents.messenger.trust import Trust
from disco_agents.network.model import Network
from disco_agents.network.origin import Origin
from disco_agents.schemas.paths import Anchor, Host, Outline, Summary

_ONLY_DOWNWARDS = ("denial", "will")


def admits(trust: Trust, network: Network, origin: Origin, kind: str, key: str, value: BaseModel) -> bool:
    if not trust.enabled:
        return True
    if origin.inside or origin.peer:
        allowed = kind not in _ONLY_DOWNWARDS and _is_about(trust.speaks_for(origin.area), key, value)
        fault = "that are not its own, and are refused. Check the parents in `signing.areas`"
    else:
        allowed = may_command(trust, network, origin.area)
        fault = "as our parent, which it is not. They are refused; check that node"
    if not allowed:
        trust.refuse("bus_records_refused", f"{origin.area} sends {kind} records {fault}.")
    return allowed


def may_command(trust: Trust, network: Network, sender: str) -> bool:
    return not trust.enabled or sender in (network.parent, *network.heirs, *network.uplinks)


def _is_about(areas: set[str], key: str, value: BaseModel) -> bool:
    match value:
        case Summary():
            borders = value.borders.items()
            return areas.issuperset(value.areas) and all(
                not areas.isdisjoint(on) and _touches(areas, name) for name, on in borders
            )
        case Outline():
            cables = (name for part in value.parts for names in part.values() for name in names)
            return key in areas and all(_touches({key}, name) for name in cables)
        case Host():
            return value.area in areas and (value.segment is None or _is_segment(value.segment))
        case Anchor():
            return _touches(areas, key)
    return True


def _touches(areas: set[str], name: str) -> bool:
    """For the name of a cable or a switch. That of a bridged segment does not say who is on it."""
    return _is_segment(name) or any(end.partition("/")[0] in areas for end in name.split("="))


def _is_segment(name: str) -> bool:
    return name.endswith("*")
