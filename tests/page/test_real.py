"""The page in Chromium, on real switches."""

import signal
import time

import pytest
from playwright.sync_api import expect

from disco_agents.lab.forwarding import forwarded
from tests.labkit import topology

pytestmark = pytest.mark.real

MARKUP = "<img src=x onerror=alert(1)><b>bold"
WHEN_FAILED = """() => new MutationObserver(() => {
    if (document.querySelector("#map .link.failed")) window.failedAt ??= Date.now();
}).observe(document.querySelector("#map"), {childList: true})"""


def test_a_cut_a_reservation_and_a_name_with_markup(make_lab, page):
    links = [{"between": pair.split(), "rate": "50M"} for pair in ("s1 s2", "s2 s3", "s3 s1")]
    network = topology(areas={"a": ["s1", "s2", "s3"]}, links=links, hosts={"h1": "s1", "h2": "s2"})
    lab = make_lab(network, brokers=None, start_controllers=False)
    controller = lab.controller("a")
    controller.config_file = controller.config_file.with_name(MARKUP)
    lab.start_controllers()
    lab.wait_connected()
    with forwarded(lab) as urls:
        page.goto(urls["a-1"])
        expect(page.locator("#map .link:not(.failed)")).to_have_count(3)

        assert "kbps" not in lab.ofctl("s1", "dump-meters")
        page.get_by_role("tab", name="Reservations").click()
        for label, value in {"From": lab.ip("h1"), "To": lab.ip("h2"), "Bandwidth": "7M"}.items():
            page.locator("#reserve").get_by_label(label, exact=True).fill(value)
        page.get_by_role("button", name="Reserve").click()
        expect(page.locator("tbody tr")).to_contain_text(["7 Mbit/s"])
        assert "rate=7000" in lab.ofctl("s1", "dump-meters")
        page.locator("tbody select").select_option("5")
        expect(page.locator("#outcome")).to_contain_text("has priority 5")
        assert lab.show("a", "reservations")[0]["priority"] == 5

        page.evaluate(WHEN_FAILED)
        cut_at = time.time()
        lab.cut("s1", "s2")
        expect(page.locator("#map .link.failed")).to_have_attribute("data-key", "link a/1:1 - a/2:1")
        delay = page.evaluate("window.failedAt") / 1000 - cut_at
        print(f"The map showed the cut after {delay:.3f} s")
        assert delay < 1

        # Areas' names cannot hold markup, but a file's can, and a reload's event has that.
        controller.process.send_signal(signal.SIGHUP)
        page.get_by_role("tab", name="Events").click()
        expect(page.locator("tbody")).to_contain_text(MARKUP)
        expect(page.locator("img, tbody b")).to_have_count(0)
