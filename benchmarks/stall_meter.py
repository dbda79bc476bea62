"""An os-ken application for `readers`: it fills its node with hosts, and logs how late its timers are."""

import asyncio
import os
import time
from ipaddress import IPv4Address

from os_ken.base.app_manager import OSKenApp

from disco_agents.network.origin import Origin
from disco_agents.osken import relay
from disco_agents.schemas.paths import Binding, Host

PERIOD = 0.005
FAR_AREA = Origin("far", inside=False, peer=True)


class StallMeter(OSKenApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        relay.post(self._begin)

    def _begin(self, node):
        self._task = asyncio.create_task(self._run(node))

    async def _run(self, node):
        for number in range(int(os.environ["HOSTS"])):
            # Scattered, as real ones are: they cost more to sort.
            mac = "02:fa:" + (number * 2654435761 % 2**32).to_bytes(4).hex(":")
            address = Binding(vlan=0, ip=str(IPv4Address("10.128.0.0") + number))
            host = Host(mac=mac, area=FAR_AREA.area, switch=1, port=1 + number % 48, addresses=(address,))
            node.network.hosts.set(FAR_AREA, mac, host)
            if number % 100 == 0:
                await asyncio.sleep(PERIOD)
        with open(os.environ["STALL_LOG"], "a", buffering=1) as log:
            while True:
                due, used = time.monotonic() + PERIOD, time.thread_time()
                await asyncio.sleep(PERIOD)
                log.write(f"{due} {time.monotonic() - due} {time.thread_time() - used}\n")
