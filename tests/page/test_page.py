"""The page in Chromium, on the simulator."""

from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from disco_agents.agents.reservation_desk import ReservationError
from disco_agents.api.streams import MAX_STREAMS
from tests.api.support import READ_TOKEN, TOKEN, TOKENS, running, two_areas


@pytest.fixture(scope="module")
def world():
    with running(two_areas(a=TOKENS)) as world:
        yield world


def sign_in(page, token):
    page.get_by_label("asks for a token").fill(token)
    page.keyboard.press("Enter")


def test_an_operator_works_the_page(world, page):
    page.goto(world.url("a"))
    sign_in(page, TOKEN)
    for host in ("01", "04"):
        page.locator(f'[data-key="host 02:00:00:00:00:{host}"] .reach').click()
    expect(page.locator("#primary")).to_contain_text("a/1 > a/2 > b/4")
    expect(page.locator("#backup")).to_contain_text("a/1 > a/3")
    expect(page.locator(".on-path")).to_have_count(2)
    expect(page.locator('.on-backup[data-key="link a/1:2 - a/3:2"]')).to_have_count(1)

    places = page.locator(".point rect").evaluate_all("all => all.map(each => each.outerHTML)")
    page.get_by_role("button", name="a/1:1 - a/2:1").click()
    expect(page.locator("#details polyline").last).not_to_have_attribute("points", "")
    page.get_by_role("button", name="Drain link").click()
    expect(page.locator("#map .link.drained")).to_have_count(1)
    expect(page.locator("#primary")).to_contain_text("a/1 > a/3")
    page.get_by_role("tab", name="Drains 1").click()
    page.get_by_role("button", name="Undrain", exact=True).click()
    expect(page.locator("#map .link.drained")).to_have_count(0)
    assert places == page.locator(".point rect").evaluate_all("all => all.map(each => each.outerHTML)")

    page.get_by_role("tab", name="Thresholds").click()
    form = page.locator("#threshold")
    form.get_by_label("Name").fill("busy")
    for level, outcome in (("lots", "Write a share"), ("80%", "busy is set")):
        form.get_by_label("Above").fill(level)
        page.keyboard.press("Enter")
        expect(page.locator("#outcome")).to_contain_text(outcome)
    expect(page.locator("tbody tr")).to_contain_text("busyload80%")


def test_the_page_works_while_programs_hold_every_stream(world, page):
    with world.client("b") as client, ExitStack() as streams:
        for _ in range(MAX_STREAMS):
            assert streams.enter_context(client.stream("GET", "/v1/stream")).status_code == 200
        page.goto(world.url("b"))
        expect(page.locator("#connection")).to_have_text("Live")


def test_the_page_shows_a_change_s_warning_and_a_list_that_failed(world, page, monkeypatch):
    async def refuse():
        raise ReservationError(503, "Area a is too busy.")

    monkeypatch.setattr(world.sim.nodes["b"].agents.get("reservation").desk, "list", refuse)
    warned = {"json": [], "headers": {"Disco-Warning": "The standby lacks it."}}
    page.route("**/v1/drains/4", lambda route: route.fulfill(**warned))
    page.goto(world.url("b"))
    page.get_by_role("tab", name="Reservations").click()
    expect(page.locator("#note")).to_have_text("Area a is too busy.")
    page.get_by_role("tab", name="Drains").click()
    page.locator("#drain").get_by_label("Switch").fill("4")
    page.keyboard.press("Enter")
    expect(page.locator("#outcome")).to_have_text("It is drained. Warning: The standby lacks it.")


def test_a_reader_uses_the_keyboard_and_is_told_when_the_node_is_lost(world, page):
    page.goto(world.url("a"))
    sign_in(page, "wrong")
    expect(page.locator("#login")).to_contain_text("refused")
    sign_in(page, READ_TOKEN)
    expect(page.locator("#facts")).to_contain_text("SIMULATED")
    page.locator("#map").focus()
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#details h2")).to_be_visible()

    page.get_by_role("tab", name="Links").focus()
    for key in ("ArrowRight", "ArrowRight", "/"):
        page.keyboard.press(key)
    page.keyboard.type("10.0.0.3")
    expect(page.locator("tbody tr")).to_contain_text(["02:00:00:00:00:03"])
    expect(page.locator("tbody tr")).to_have_count(1)
    world.do(setattr, world.sim.nodes["a"].switches.datapaths[1], "address", "<b>10.0.0.3</b>")
    page.get_by_role("tab", name="Switches").click()
    expect(page.locator("tbody")).to_contain_text("<b>10.0.0.3</b>")
    page.get_by_role("tab", name="Reservations").click()
    expect(page.locator("#reserve")).to_be_hidden()

    world.do(world.servers["a-1"].stop)
    expect(page.locator("#lost")).to_contain_text("No connection to the node")
