"""Measures the area, raises alarms, and tells others what it can offer to traffic that passes through."""

import asyncio

from disco_agents.agents.alarms import Alarms
from disco_agents.agents.monitoring_transit import measure_transit
from disco_agents.messenger.agent import Agent, Message, every, on_message
from disco_agents.messenger.driver import topic_word
from disco_agents.messenger.topics import direct_topic
from disco_agents.network.quality import HeardTransit, QualityMeasured
from disco_agents.schemas.monitoring import Transit

_PERIOD = 2.0
_FORGET_AFTER = 60.0
_MOST_AREAS = 4096


class Monitoring(Agent):
    async def start(self) -> None:
        self._alarms = Alarms(self.config, self.network)
        # A parent alone hears its children, so that idle traffic does not grow with the number of areas.
        self._topic = (
            direct_topic(self.config.parent, "monitoring", self.area)
            if self.config.parent
            else f"monitoring.{topic_word(self.area)}.bandwidth.2s"
        )

    @every(_PERIOD)
    async def measure(self) -> None:
        quality = self.network.quality
        oldest = asyncio.get_running_loop().time() - _FORGET_AFTER
        quality.transit = {area: heard for area, heard in quality.transit.items() if heard.at > oldest}
        if quality.measure is None:
            return
        await quality.measure()
        self._alarms.review(self.config)
        self.network.emit(QualityMeasured())
        if transit := await measure_transit(self.network):
            self._keep(self.area, transit)
            self.publish(self._topic, transit, periodic=True)

    @on_message("monitoring.*.bandwidth.2s")
    @on_message("{area}.monitoring.*")
    def hear(self, transit: Transit, message: Message) -> None:
        self._keep(message.sender, transit)

    def _keep(self, area: str, transit: Transit) -> None:
        known = self.network.quality.transit
        if area in known or len(known) < _MOST_AREAS:
            known[area] = HeardTransit(asyncio.get_running_loop().time(), transit)
