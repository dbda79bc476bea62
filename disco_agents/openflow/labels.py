"""The rules that carry labelled frames across an area."""

from collections.abc import Mapping

from disco_agents.network.model import Network
from disco_agents.network.ports import PortKind
from disco_agents.openflow.failover import Hops, chain_rule, label_rule
from disco_agents.openflow.pipeline import PRIMARY, RESCUE
from disco_agents.openflow.rules import Rule
from disco_agents.openflow.ways import Ways
from disco_agents.routing.interior import End

_Chain = tuple[int, tuple[int, ...], int]
"""A stage, the ports that are left in it, and the one of them that the frame came in by, or 0."""


class Labels:
    """Going back needs a rule for each ingress port. A switch gets those that a frame can meet."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._label_rules: dict[int, dict[int, Rule]] = {}
        """By switch, then by label."""

    def compile(self, ways: Ways) -> dict[int, list[Rule]]:
        """For each connected switch."""
        switches, ports = self._network.switches, self._network.ports
        far_ends: dict[int, dict[int, End]] = {dpid: {} for dpid in switches}
        # Border switches give frames new labels, and one that is away sends by rules that we cannot change.
        unforeseen: dict[int, set[int]] = {}
        borders = {dpid for (dpid, _), port in ports.items() if port.is_border}
        for (dpid, number), port in ports.items():
            if port.kind is PortKind.INTERIOR:
                far_ends[dpid][number] = port.peers[0].end
                if dpid in borders or not switches[port.peers[0].switch].connected:
                    unforeseen.setdefault(dpid, set()).add(number)

        before, self._label_rules = self._label_rules, {dpid: {} for dpid in switches}
        trees: dict[int, dict[tuple[Hops, bool], None]] = {dpid: {} for dpid in switches}
        chains: dict[int, dict[_Chain, None]] = {dpid: {} for dpid in switches}
        for goal, towards in ways.primaries.items():
            label, tree = switches[goal].label, {}
            for dpid, hop in towards.items():
                hops, _ = found = ways.hops(dpid, goal)
                tree[dpid], trees[dpid][found] = hops, None
                known = before[dpid].get(label) if dpid in before else None
                self._label_rules[dpid][label] = label_rule(label, hops, hop.depth, known)
            _add_turns(chains, tree, far_ends)

        compiled = {}
        for dpid, switch in switches.items():
            if switch.connected:
                for hops, relays in trees[dpid]:
                    _add_chains(chains[dpid], hops, relays, unforeseen.get(dpid, set()))
                rules = (chain_rule(*chain, switch.failover) for chain in chains[dpid])
                compiled[dpid] = [*filter(None, rules), *self._label_rules[dpid].values()]
        return compiled


def _add_turns(
    chains: Mapping[int, dict[_Chain, None]], tree: Mapping[int, Hops], far_ends: Mapping[int, dict[int, End]]
) -> None:
    """Wherever a switch sends frames for one label to a neighbour that may have to send them back."""
    for dpid, hops in tree.items():
        ends = far_ends[dpid]
        for stage, port in enumerate(hops):
            if port in ends:
                neighbour, entrance = ends[port]
                if neighbour in tree and entrance in (left := tree[neighbour][stage:]):
                    chains[neighbour][stage, left, entrance] = None


def _add_chains(chains: dict[_Chain, None], hops: Hops, relays: bool, unforeseen: set[int]) -> None:
    for stage in range(RESCUE + relays):
        left = hops[stage:]
        chains[stage, left, 0] = None
        for port in sorted(unforeseen.intersection(left)) if unforeseen else ():
            chains[stage, left, port] = None
    # A frame that follows a host to its new switch may have come from there.
    chains[PRIMARY, hops, hops[PRIMARY]] = None
