"""Watches the paths between chosen hosts, and tells every area when one changes or breaks."""

from prometheus_client import Gauge
from pydantic import BaseModel

from disco_agents import Agent, Message, Refused, every, on_message, route


class Path(BaseModel):
    src: str
    dst: str
    switches: list[str] = []
    problem: str | None = None


class PathWatch(Agent):
    class Settings(BaseModel):
        pairs: list[tuple[str, str]] = []

    async def start(self) -> None:
        self.paths: dict[tuple[str, str], Path] = {}
        self.hops = Gauge("hops", "Switches on the path; 0 if broken.", ["src", "dst"], registry=self.metrics)

    @every(5)
    async def check(self) -> None:
        for src, dst in self.settings.pairs:
            path = await self.follow_path(src, dst)
            self.hops.labels(src, dst).set(0 if path.problem else len(path.switches))
            if path != self.paths.get((src, dst), path):
                self.log.warning("The path changed: %s", path)
                self.publish("path-watch.changed", path)
            self.paths[src, dst] = path

    async def follow_path(self, src: str, dst: str) -> Path:
        try:
            trace = await self.node.trace(src, dst)
        except Refused as refusal:
            return Path(src=src, dst=dst, problem=str(refusal))
        switches = [f"{hop.area}/{hop.switch}" for hop in trace.hops]
        return Path(src=src, dst=dst, switches=switches, problem=trace.lost.reason if trace.lost else None)

    @on_message("path-watch.changed")
    def hear(self, path: Path, message: Message) -> None:
        self.log.warning("Area %s saw a path change: %s", message.sender, path)

    @route("GET", "/paths")
    def show(self) -> list[Path]:
        return list(self.paths.values())
