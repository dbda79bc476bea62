"""A number in JavaScript has 53 bits, and a datapath id 64."""

from dataclasses import replace

from playwright.sync_api import expect

from tests.api.support import running
from tests.sim.support import network

IDS = (0, 10**15 + 1, 2**64 - 2, 2**64 - 1)


def test_the_page_shows_and_drains_the_very_switch(page):
    topology = network({"a": "ABCD"}, "AB BC CD DA")
    switches = tuple(replace(each, dpid=dpid) for each, dpid in zip(topology.switches, IDS, strict=True))
    with running(replace(topology, switches=switches)) as world:
        page.goto(world.url("a"))
        for host in ("03", "04"):
            page.locator(f'[data-key="host 02:00:00:00:00:{host}"] .reach').click()
        expect(page.locator("#primary")).to_contain_text(f"a/{IDS[2]} > a/{IDS[3]}")
        expect(page.locator("#backup")).to_contain_text(f"a/{IDS[1]} > a/0 >")
        for dpid in IDS:
            page.get_by_role("tab", name="Switches").click()
            page.locator("tbody").get_by_role("button", name=str(dpid), exact=True).click()
            expect(page.locator("#details")).to_contain_text(f"{dpid:016x}")
            page.get_by_role("button", name="Drain switch", exact=True).click()
            page.get_by_role("tab", name="Drains 1").click()
            expect(page.locator("tbody td").first).to_have_text(str(dpid))
            page.get_by_role("button", name="Undrain", exact=True).click()
            expect(page.get_by_role("tab", name="Drains 0")).to_be_visible()
        page.goto("about:blank")
