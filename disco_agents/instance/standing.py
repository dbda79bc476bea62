"""What an instance adds to its node's status."""

from collections.abc import Sequence

from disco_agents.instance.link import Link
from disco_agents.instance.reign import Reign
from disco_agents.instance.vigil import Vigil
from disco_agents.schemas.api import StatusView


def of_leader(status: StatusView, reign: Reign, links: Sequence[Link]) -> None:
    status.leader = status.instance
    status.adopted = sorted(link.datapath.id for link in links if link.foreign and link.held)
    status.problems += reign.adopter.problems()
    if reign.will.offers() and (left_out := reign.will.left_out()):
        status.problems.append(
            f"This area cannot be adopted: no other area reaches switch {left_out[0]}. "
            "Connect it to a neighbour's `openflow.adopt` too."
        )
    elif reign.covered:
        status.adopters = list(reign.will.offers())


def of_standby(status: StatusView, vigil: Vigil, links: Sequence[Link], expects_pulses: bool) -> None:
    status.standby, status.switches = True, len(links)
    if (leader := vigil.leader) is None:
        return
    status.leader, status.state = leader.instance, "running"
    for link in links:
        if link.pulse and link.pulse.life == leader.life and link.pulse.area != status.area:
            status.problems.append(
                f"Switch {link.datapath.id} is led by area {link.pulse.area}, so this instance stands by. "
                "Connect another area's switches to `openflow.adopt`, not to `openflow.listen`."
            )
            return
    if expects_pulses and not vigil.pulse_heard:
        status.problems.append(
            f"Instance {leader.instance} leads area {status.area}, but none of the switches here. "
            "Connect each switch to every instance, or give this node an area of its own."
        )
