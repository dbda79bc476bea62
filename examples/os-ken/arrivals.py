"""An os-ken application that tells the other areas about each host that arrives here, and logs their news.

disco run a.yaml --app examples/os-ken/arrivals.py
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls

from disco_agents import HostAppeared, HostMoved, Message, NeighbourUp
from disco_agents.osken import Handle


class Arrivals(OSKenApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.disco = Handle(self)
        self.disco.subscribe("arrivals.*")

    @set_ev_cls(NeighbourUp)
    def greet(self, event):
        self.logger.info("Area %s is our neighbour", event.area)

    @set_ev_cls([HostAppeared, HostMoved])
    def announce(self, event):
        """A host that another area had first does not appear here: it moves."""
        area = self.disco.show("status")["area"]
        for host in self.disco.show("hosts"):
            if (host["mac"], host["area"]) == (event.mac, area):
                self.disco.publish("arrivals.host", {"mac": event.mac, "switch": host["switch"]})

    @set_ev_cls(Message)
    def hear(self, message):
        self.logger.info("Area %s welcomes %s", message.sender, message.body["mac"])
