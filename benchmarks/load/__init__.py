"""A load generator: emulated OpenFlow 1.3 switches on real TCP connections, and real nodes to drive.

    async with Rig() as rig, Fabric() as fabric:
        node = rig.add_node("a")
        fabric.add_switch(1, node.openflow)
        fabric.add_switch(2, node.openflow)
        fabric.add_cable(1, 2)
        one, two = fabric.add_host(1), fabric.add_host(2)
        node.start()
        await fabric.until(lambda: fabric.connected, 30, "the switches to connect")
        await fabric.introduce([one, two])
        await fabric.until(lambda: fabric.walk(one, two), 30, "a path")

The switches run whatever rules they are given, so any controller can be measured. They share no code with
the product. Frames take no time on a cable, and rules never time out.
"""

from benchmarks.load.fabric import Fabric, Host
from benchmarks.load.rig import Controller, Node, Rig

__all__ = ["Controller", "Fabric", "Host", "Node", "Rig"]
