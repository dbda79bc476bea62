"""Cuts a host off in every area, wherever it is plugged in, now or later."""

from pydantic import BaseModel

from disco_agents import Agent, Drop, Refused, Replicated, on_change, route


class Case(BaseModel):
    reason: str


class Quarantine(Agent):
    cases = Replicated(Case, durable=True)

    @route("PUT", "/hosts/{address}")
    async def add(self, address: str, reason: str = "") -> str:
        host = await self.node.find_host(address)
        self.cases.put(host.mac, Case(reason=reason))
        return host.mac

    @route("DELETE", "/hosts/{mac}")
    def lift(self, mac: str) -> None:
        if mac not in self.cases.mine():
            raise Refused(f"Area {self.area} has not quarantined {mac}. Ask the area that did.")
        self.cases.delete(mac)

    @route("GET", "/hosts")
    def show(self) -> list[dict[str, str]]:
        return [{"mac": mac, "by": by, "reason": case.reason} for (by, mac), case in self.cases.all().items()]

    @on_change(cases)
    def enforce(self) -> None:
        macs = [mac for _, mac in self.cases.all()]
        self.node.drop([Drop(source=mac) for mac in macs] + [Drop(destination=mac) for mac in macs])
