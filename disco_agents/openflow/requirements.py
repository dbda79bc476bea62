"""What our rules need of each table, to compare with what a switch says that it offers."""

from collections.abc import Mapping

from disco_agents.openflow.datapath import TableFeatures
from disco_agents.openflow.pipeline import PROBING, Table

Need = tuple[str, str]
"""A kind of `TableFeatures.offers`, and a name."""

METADATA_BITS = PROBING.bit_length()
_WORDS = {
    "match": "a match on {}",
    "mask": "a masked match on {}",
    "set": "setting {}",
    "action": "the action {}",
    "instruction": "the instruction {}",
    "goto": "a way to table {}",
}


def _needs(metadata: bool = False, **names: str) -> frozenset[Need]:
    """Adds the instructions and actions that the others imply."""
    needs = {(kind, name) for kind, words in names.items() for name in words.split()}
    needs |= {("match", name) for name in names.get("mask", "").split()}
    implied = {
        ("instruction", "write_metadata"): metadata,
        ("instruction", "goto_table"): "goto" in names,
        ("instruction", "apply_actions"): "action" in names,
        ("action", "set_field"): "set" in names,
    }
    return frozenset(needs | {need for need, applies in implied.items() if applies})


_TAG = "vlan_vid vlan_pcp"
_NEIGHBOURS = "in_port eth_type ip_proto icmpv6_type"
FORWARDING = {
    Table.PORT: _needs(
        metadata=True,
        match="in_port eth_type vlan_pcp",
        mask="eth_dst eth_src vlan_vid",
        action="output",
        set="eth_dst eth_src",
        goto="1 5 6 9 11 13",
    ),
    Table.SOURCE: _needs(metadata=True, match=f"{_NEIGHBOURS} eth_src", goto="2 3 4 13"),
    Table.INSPECT: _needs(
        metadata=True, match=_NEIGHBOURS, mask="eth_dst", action="push_vlan", set=_TAG, goto="3 6 11 13"
    ),
    Table.OBSERVE: _needs(match="in_port", action="output push_vlan", set=_TAG, goto="4 6"),
    Table.SEGMENT_IN: _needs(
        metadata=True, match="in_port", mask="eth_dst", action="push_vlan", set=_TAG, goto="5 6 13"
    ),
    Table.REVERSE_PATH: _needs(metadata=True, match="in_port eth_src", goto="11 13"),
    Table.ROUTE: _needs(metadata=True, match="in_port eth_dst", goto="7 13"),
    Table.GUARD: _needs(metadata=True, mask="metadata vlan_vid", goto="8"),
    Table.FORWARD: _needs(
        match="in_port", mask="metadata vlan_vid", action="output pop_vlan", set=_TAG, goto="9"
    ),
    Table.LABEL: _needs(metadata=True, mask="vlan_vid", goto="10"),
    Table.OUTPUT: _needs(match="in_port vlan_pcp", mask="metadata vlan_vid", action="output", set="vlan_pcp"),
    Table.FLOOD: _needs(mask="vlan_vid", action="output pop_vlan", goto="12"),
    Table.SEGMENT_OUT: _needs(match="eth_src", action="output"),
    Table.PUNT: _needs(
        match="in_port eth_dst eth_type", mask="metadata", action="output", set="eth_dst eth_src"
    ),
    Table.BINDING: _needs(match="eth_src eth_type vlan_vid arp_spa ipv6_src"),
}
GROUPS = dict.fromkeys((Table.FORWARD, Table.OUTPUT), _needs(action="group"))
METERS = dict.fromkeys(
    (Table.OBSERVE, Table.FORWARD, Table.OUTPUT, Table.FLOOD, Table.PUNT), _needs(instruction="meter")
)
RESERVATIONS = {
    Table.PORT: _needs(action="pop_vlan group", set=_TAG),
    Table.FORWARD: _needs(match="eth_src eth_dst eth_type ip_proto tcp_src tcp_dst udp_src udp_dst"),
}


def missing(tables: Mapping[int, TableFeatures], *needs: Mapping[Table, frozenset[Need]]) -> list[str]:
    """In words. What a switch does not say is taken to be there."""
    lacking: dict[str, list[str]] = {}
    for number, table in sorted(tables.items()):
        wanted = sorted({need for each in needs for need in each.get(Table(number), ())})
        words = [
            _WORDS[kind].format(name)
            for kind, name in wanted
            if kind in table.offers and name not in table.offers[kind]
        ]
        if ("instruction", "write_metadata") in wanted and ~table.metadata & (1 << METADATA_BITS) - 1:
            words.append(f"{METADATA_BITS} bits of metadata")
        for each in words:
            lacking.setdefault(each, []).append(str(number))
    return [f"{what} in table{'s' * (len(at) > 1)} {', '.join(at)}" for what, at in lacking.items()]
