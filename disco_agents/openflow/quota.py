"""How many hosts a port and an area may have. Those that came first stay."""

import logging
from collections import Counter

from disco_agents.openflow.notices import Notices
from disco_agents.routing.interior import End

log = logging.getLogger(__name__)

MOST_HOSTS = 50_000
MOST_HOSTS_A_PORT = 4096
_ADDRESSES_A_HOST = 4  # On average.
_MODEST = 64


def _room(most: int, at_port: int) -> int:
    """A full area has a tenth more for the ports that hold little, so that a few cannot shut out the rest."""
    return most + most // 10 * (at_port < _MODEST)


def has_address_room(at_port: int, in_area: int) -> bool:
    most_a_port, most = MOST_HOSTS_A_PORT * _ADDRESSES_A_HOST, MOST_HOSTS * _ADDRESSES_A_HOST
    return at_port < most_a_port and in_area < _room(most, at_port)


class HostQuota:
    def __init__(self, counters: Counter[str]) -> None:
        self._counters = counters
        self._notices = Notices(log)
        self.problems = self._notices.problems

    def admits(self, end: End, at_port: int, in_area: int) -> bool:
        """Both numbers leave out the host in question, so that one can move within a full area."""
        if at_port >= MOST_HOSTS_A_PORT:
            self._notices.note(
                f"Switch {end[0]} port {end[1]} has {MOST_HOSTS_A_PORT} hosts, and learns no more. "
                "Look for a host that makes up addresses there, or spread the hosts over more ports."
            )
        elif in_area >= _room(MOST_HOSTS, at_port):
            self._notices.note(f"The area has {MOST_HOSTS} hosts, and learns no more. Split it.")
        else:
            return True
        self._counters["hosts_refused"] += 1
        return False
