"""The RabbitMQ driver's federation links, between real brokers and with the least permissions."""

import re
import shutil
import subprocess

import pytest

from disco_agents.drivers import rabbitmq_federation
from disco_agents.drivers.rabbitmq_connection import QUEUE_MESSAGES
from disco_agents.drivers.rabbitmq_link import UPSTREAMS
from disco_agents.lab.broker import HOST, free_port
from disco_agents.lab.sandbox import search_path
from disco_agents.messenger.driver import Peer, link_topic
from tests.conftest import require
from tests.drivers.support import (
    CHILD_PERMISSIONS,
    NODE_PERMISSIONS,
    PASSWORD,
    PEER_PERMISSIONS,
    login,
    make_certificates,
    make_config,
    passing,
    until,
    warnings,
)

pytestmark = pytest.mark.real

B_TO_A = link_topic("a", "b")


@pytest.fixture
def two(sites):
    return sites(2)


@pytest.fixture
def linked(two, connect):
    """Area a, which pulls from area b."""

    async def make(address=None, **settings):
        b = await connect(two[1].federated("b"))
        await until(lambda: b.driver.connected)
        a = await connect(two[0].federated("a", **settings))
        a.driver.subscribe("#")
        a.driver.pair(Peer("b", address or two[1].address))
        return a, b

    return make


def objects(site):
    return {kind: site.names(kind) for kind in (UPSTREAMS, "policies", "exchanges")}


def link_queues(site):
    return [queue for queue in site.get("queues") if queue["name"].startswith("federation")]


async def test_only_the_links_topic_crosses_and_unpairing_leaves_nothing(two, linked):
    a, b = await linked()
    findings = await passing(a.driver, "broker", "permissions", "plug-ins", "federation", "link from b")
    assert all(finding.ok for finding in findings)
    for topic in (B_TO_A, "general.x.y", link_topic("a", "c"), link_topic("b", "a")):
        b.driver.send(topic, b"first")
    await b.reach(a, B_TO_A)
    assert a.heard == [(B_TO_A, b"first")]
    a.driver.unpair("b")
    await until(
        lambda: objects(two[0]) == {UPSTREAMS: [], "policies": ["disco.limit.a"], "exchanges": ["disco"]}
    )
    await until(lambda: not link_queues(two[1]))


async def test_stopping_removes_our_links(two, linked, monkeypatch):
    monkeypatch.setattr(rabbitmq_federation, "STOP_TIMEOUT", 10)
    a, b = await linked()
    await b.reach(a, B_TO_A)
    await a.driver.stop()
    assert objects(two[0]) == {UPSTREAMS: [], "policies": [], "exchanges": ["disco"]}


async def test_after_a_crash_only_our_stale_links_go(two, linked, connect, monkeypatch):
    home = two[0]
    for name in ("theirs", "disco.link.other.b.00000000", "disco.link.a.by-hand"):
        home.put(UPSTREAMS, name, {"value": {"uri": f"amqp://{HOST}:{free_port()}"}})
        home.put("policies", name, {"pattern": "^theirs$", "definition": {"max-length": 1}})
        home.put("exchanges", name, {"type": "topic"})
    crashed, b = await linked()
    await b.reach(crashed, B_TO_A)
    wanted, [running] = objects(home), home.get("federation-links")
    crashed.driver.pair(Peer("gone", two[1].address))
    await passing(crashed.driver, "link from gone")
    with monkeypatch.context() as patch:
        patch.setattr(rabbitmq_federation, "STOP_TIMEOUT", 0)
        await crashed.driver.stop()
    assert len(home.get("federation-links")) == 2
    monkeypatch.setattr(rabbitmq_federation, "LEFTOVER_GRACE", 0.5)
    a = await connect(home.federated("a"))
    a.driver.pair(Peer("b", two[1].address))
    await until(lambda: objects(home) == wanted, interval=0.1)
    assert [link["local_connection"] for link in home.get("federation-links")] == [
        running["local_connection"]
    ]


@pytest.mark.parametrize("kind", [UPSTREAMS, "policies", "exchanges"])
async def test_a_deleted_part_of_a_link_comes_back(two, linked, kind):
    a, b = await linked()
    await b.reach(a, B_TO_A)
    [name] = two[0].names(UPSTREAMS)
    two[0].http.delete(f"{kind}/{two[0].vhost}/{name}").raise_for_status()
    await until(lambda: name in two[0].names(kind), interval=0.1)
    await b.reach(a, B_TO_A)


async def test_a_link_binds_again_when_the_senders_exchange_was_deleted(two, linked, monkeypatch):
    a, b = await linked()
    await b.reach(a, B_TO_A)
    two[1].http.delete(f"exchanges/{two[1].vhost}/disco").raise_for_status()
    await b.reach(b)
    monkeypatch.setattr(rabbitmq_federation, "SILENT_LINK", 1, raising=False)
    await b.reach(a, B_TO_A)


async def test_a_peer_that_moves_is_followed(two, linked):
    a, b = await linked((HOST, free_port()))
    await a.complains("cannot be reached")
    a.driver.pair(Peer("b", two[1].address))
    await b.reach(a, B_TO_A)
    await until(lambda: len(two[0].names(UPSTREAMS)) == 1 and a.driver.problem is None)


async def test_a_malformed_address_is_reported_and_never_used(two, linked):
    a, _ = await linked((f"{HOST}/?x=", 1))
    await a.complains("b advertises a malformed broker address")
    await passing(a.driver, "federation")
    assert not two[0].names(UPSTREAMS)
    a.driver.unpair("b")
    assert a.driver.problem is None


async def test_a_peers_own_address_and_login_come_first(two, linked):
    two[1].add_user("special", PEER_PERMISSIONS, password=PASSWORD + "2")
    peer = {"address": two[1].broker.address, "username": "special", "password": PASSWORD + "2"}
    a, b = await linked((HOST, free_port()), password="wrong", peers={"b": peer})
    await b.reach(a, B_TO_A)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"password": "s3cr3t but wrong"}, "refuses our login"),
        ({"username": "node"}, "denies our user access"),
    ],
)
async def test_a_refusal_by_the_peer_is_named(linked, caplog, settings, cause):
    a, _ = await linked(**settings)
    await a.complains(cause)
    assert list(await a.failures()) == ["link from b"]
    assert len(warnings(caplog)) == 1


async def test_the_allow_list_keeps_our_login_from_other_addresses(two, linked, proxy_to):
    outsider = await proxy_to(*two[1].address)
    a, _ = await linked((HOST, outsider.port), allow=["127.0.0.2/32"])
    a.driver.introduce(Peer("b", ("localhost", outsider.port)), b"")
    await a.complains("not allowed")
    assert (two[0].names(UPSTREAMS), outsider.accepted) == ([], 0)


async def test_the_allow_list_admits_a_name_by_its_addresses(two, linked):
    a, b = await linked(("localhost", two[1].broker.port), allow=["127.0.0.0/8", "::1"])
    await b.reach(a, B_TO_A)


async def test_tls_between_brokers(two, linked, certificates):
    a, b = await linked((HOST, two[1].broker.tls_port), tls=True, files=certificates._asdict())
    await b.reach(a, B_TO_A)
    a.driver.pair(Peer("b", ("localhost", two[1].broker.tls_port)))  # Not a name in its certificate.
    await a.complains("TLS fails")


async def test_a_broker_of_another_authority_is_refused(two, linked, certificates, tmp_path):
    files = certificates._asdict() | {"ca": make_certificates(tmp_path).ca}
    a, _ = await linked((HOST, two[1].broker.tls_port), tls=True, files=files)
    await a.complains("TLS fails")


@pytest.mark.parametrize("host", [None, HOST, "localhost"])
async def test_a_peer_on_our_own_broker_needs_no_link(sites, connect, host):
    [site] = sites(1)
    a, b = await connect(site.federated("a")), await connect(site.federated("b"))
    a.driver.subscribe(B_TO_A)
    a.driver.pair(Peer("b", host and (host, site.broker.port)))
    await passing(a.driver, "federation", *(["link from b"] if host == "localhost" else []))
    await until(lambda: not site.names(UPSTREAMS))
    b.driver.send(B_TO_A, b"once")
    await b.reach(a, B_TO_A)
    assert a.heard == [(B_TO_A, b"once")]
    assert not await a.failures()


async def test_an_introduction_lands_on_the_peers_broker(two, connect, proxy_to):
    parent, child = await connect(two[0].federated("a")), await connect(two[1].federated("b"))
    parent.driver.subscribe(B_TO_A)
    await parent.reach(parent)
    child.driver.introduce(Peer("a", two[0].address), b"refused")
    await child.complains("write to the exchange")
    two[0].add_user("peer", CHILD_PERMISSIONS)
    path, said = await proxy_to(*two[0].address), bytearray()
    path.watch = said.extend
    await until(
        lambda: parent.heard or child.driver.introduce(Peer("a", (HOST, path.port)), b"here"), interval=0.2
    )
    assert parent.heard[0] == (B_TO_A, b"here")
    await until(lambda: child.driver.problem is None)
    # Exchange.Declare: RabbitMQ 4.2.6 and 4.3.0 want `configure` even for a passive one.
    assert b"here" in said and b"\x00\x28\x00\x0a" not in said


async def test_brokers_with_one_cluster_name_each_get_their_own_messages(sites, connect):
    three = sites(3)
    assert len({site.http.get("cluster-name").json()["name"] for site in three}) == 1
    hub, *spokes = [await connect(site.federated(area)) for site, area in zip(three, "bac", strict=True)]
    for spoke in spokes:
        spoke.driver.subscribe("#")
        spoke.driver.pair(Peer("b", three[0].address))
        await hub.reach(spoke, link_topic(spoke.area, "b"))
    for spoke in spokes:
        topic = link_topic(spoke.area, "b")
        for _ in range(10):
            hub.driver.send(topic, b"")
        await hub.reach(spoke, topic)
        assert spoke.heard == [(topic, b"")] * 10


async def test_a_partition_is_named_and_its_backlog_is_bounded(two, linked, proxy_to, caplog):
    path = await proxy_to(*two[1].address)
    a, b = await linked((HOST, path.port))
    await b.reach(a, B_TO_A)
    path.refusing = True
    path.reset()
    await a.complains(f"No link from the broker of b at {path.address}: it cannot be reached")

    def backlog():
        look = {"count": 1, "ackmode": "ack_requeue_true", "encoding": "auto"}
        name = link_queues(two[1])[0]["name"]
        first = two[1].http.post(f"queues/{two[1].vhost}/{name}/get", json=look).json()
        return first[0]["message_count"] + 1 if first else 0

    for _ in range(3):
        for _ in range(QUEUE_MESSAGES // 2):
            b.driver.send(B_TO_A, b"")
        await b.reach(b)
    assert 0 < backlog() <= QUEUE_MESSAGES
    [queue] = link_queues(two[1])
    assert queue["arguments"]["x-expires"]
    assert re.search(two[1].get("policies", "disco.limit.b")["pattern"], queue["name"])
    await until(lambda: backlog() == 0, interval=0.3)
    path.refusing = False
    await b.reach(a, B_TO_A)
    await until(lambda: a.driver.problem is None)
    assert len(warnings(caplog)) == 1


async def test_a_silent_peer_holds_up_no_other_and_its_link_returns(two, linked, connect, proxy_to):
    path = await proxy_to(*two[1].address)
    a, b = await linked((HOST, path.port))
    await b.reach(a, B_TO_A)
    path.go_silent()
    await a.complains("cannot be reached")
    c = await connect(two[1].federated("c"))
    a.driver.pair(Peer("c", two[1].address))
    await c.reach(a, link_topic("a", "c"))
    path.heal()
    await b.reach(a, B_TO_A)


@pytest.mark.parametrize("tags", ["", "policymaker", "monitoring"])
async def test_a_missing_tag_is_named(sites, connect, tags):
    [site] = sites(1)
    site.add_user("untagged", NODE_PERMISSIONS, tags)
    management = f"http://{login('untagged')}@{HOST}:{site.broker.management_port}"
    a = await connect(site.federated("a", management=management))
    await a.complains("policymaker and monitoring")


async def test_a_proxy_that_decodes_slashes_is_named(sites, connect, cleanup, tmp_path):
    [site] = sites(1)
    require(nginx := shutil.which("nginx", path=search_path()), "Run: apt-get install nginx-light")
    port, target = free_port(), f"http://{HOST}:{site.broker.management_port}"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {} http { access_log off; "
        + "".join(f"{kind}_temp_path {kind}; " for kind in kinds)
        + f"server {{ listen {HOST}:{port}; location /mq/ {{ proxy_pass {target}/; }} "
        + f"location /api/ {{ proxy_pass {target}; }} }} }}"
    )
    server = cleanup.enter_context(subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf", "-e", "log"]))
    cleanup.callback(server.kill)

    def behind(area, vhost, path):
        federation = {"management": f"http://{HOST}:{port}{path}", "advertise": site.broker.address}
        return connect(make_config(area, url=site.broker.url + vhost, federation=federation))

    problem = await (await behind("a", "", "/mq")).complains("decodes %2F")
    assert "nginx" in problem and "named virtual host" in problem
    for remedied in (await behind("b", site.vhost, "/mq"), await behind("c", "", "")):
        await passing(remedied.driver, "federation")


async def test_a_missing_management_plugin_leaves_the_local_bus_working(sites, connect):
    a = await connect(sites(1)[0].federated("a", management=f"http://{HOST}:{free_port()}"))
    await a.complains("rabbitmq-plugins enable rabbitmq_management")
    await a.reach(a)


async def test_a_missing_federation_plugin_costs_one_line_and_is_retried(two, linked, caplog):
    file = two[0].broker.directory / "enabled_plugins"
    usual = file.read_text()

    def enable(plugins):
        file.write_text(plugins)
        two[0].broker.control("eval", f'rabbit_plugins:ensure("{file}").')

    enable("[rabbitmq_management].")
    try:
        a, b = await linked()
        await a.complains("lacks a federation plug-in")
        await a.reach(a)
        assert "rabbitmq-plugins enable" in (await a.failures())["plug-ins"].remedy
        assert len(warnings(caplog)) == 1
    finally:
        enable(usual)
    await b.reach(a, B_TO_A)
