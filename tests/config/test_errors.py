import traceback

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from disco_agents.schemas.config import ConfigError, load_config

START = "area: a\nsecret: long-shared-text\n"
FEDERATION = START + "messenger:\n  federation:\n    management: http://h\n    advertise: h:1\n"
SECRET = "hunter2"


@pytest.mark.parametrize(
    ("text", "line", "key", "remedy"),
    [
        ("", 1, "area", "Add `area:`"),
        ("area: a\n", 1, "secret", "Add `secret:`"),
        ("area: a\nsecret: ''", 2, "secret", "Add `secret:`"),
        ("- area: a", 1, "", "Write `key: value`"),
        ("# note\naera: a\nsecret: x", 2, "aera", "Did you mean `area`?"),
        (START + "colour: red", 3, "colour", "Use one of: agents, api, area"),
        (START + "openflow:\n  listn: h:1", 4, "openflow.listn", "Did you mean `listen`?"),
        (START + "messenger:\ndriver: memory", 4, "driver", "Check its indentation"),
        (START + "area: b", 3, "area", "already set on line 1"),
        (START + "api:\n\tlisten: h:1", 4, "listen", "Use spaces"),
        (START + "api: {listen: h:1\nports: []", 3, "api", "Close it"),
        (START + "parent: 'x\nports: []", 3, "parent", "quoted value is not closed"),
        (START + "parent:x\nports: []", 3, "parent", "colon and a space"),
        (START + "  parent: x", 3, "parent", "Line the key up"),
        (START + "---\narea: b", 3, "", "Remove the `---`"),
        (START + "parent:\xa0core", 3, "", "non-breaking space"),
        (START + "api:\n\xa0\xa0listen: h:1", 4, "", "non-breaking space"),
        ("```yaml\n" + START + "```", 1, "", "Remove the code fence"),
        (START + "parent: \x07", 3, "", "control character"),
        (START + "ports: &p [*p]", 1, "", "Remove the alias"),
        (START + "parent: a", 3, "parent", "Name another"),
        (START + "parent: general", 3, "parent", "reserved"),
        ("area: link\nsecret: x", 1, "area", "reserved"),
        ("area: a b\nsecret: x", 1, "area", "Use 1 to 63 letters"),
        (START + "instance: " + "x" * 64, 3, "instance", "Use 1 to 63 letters"),
        (START + "hosts: {faucet_events: x}", 3, "hosts.faucet_events", "`forwarding: host`"),
        (START + "forwarding: host\nopenflow: {adopt: 'h:1'}", 4, "openflow.adopt", "Remove this"),
        (START + "messenger: {fallback_urls: ['amqp://h/other']}", 3, "messenger.fallback_urls[0]", "equal"),
        (START + "messenger: {fallback_urls: ['amqps://h/']}", 3, "messenger.fallback_urls[0]", "equal"),
        (START + "forwarding: fast", 3, "forwarding", "must be 'disco'"),
        (START + "agents:\n- connectivity\n- reachabilty", 5, "agents[1]", "Did you mean `reachability`?"),
        (START + "agents: connectivity", 3, "agents", "expected a list"),
        (START + "messenger: {driver: rabbit}", 3, "messenger.driver", "Did you mean `rabbitmq`?"),
        (START + "messenger: {url: 'http://h'}", 3, "messenger.url", "Write amqp://"),
        (START + "messenger:\n  url: amqp://h\n  tls: {}", 5, "messenger.tls", "Use amqps://"),
        (START + "api: {listen: '0.0.0.0:80'}", 3, "api.listen", "needs a token"),
        (START + "api: {token: ''}", 3, "api.token", "not a token"),
        (START + "api: {token: same, read_token: same}", 3, "api.read_token", "Choose another"),
        (START + "api: {listen: 8080}", 3, "api.listen", "Write HOST:PORT"),
        (START + "api: {listen: 'h:65536'}", 3, "api.listen", "up to 65535"),
        (START + "api: {listen: '127.0.0.256:1'}", 3, "api.listen", "malformed"),
        (START + "openflow: {}\napi: {listen: '127.0.0.1:6653'}", 4, "api.listen", "another port"),
        (START + "openflow:\n  tls: {cert: c, key: k}", 4, "openflow.tls.cert", "no readable file"),
        ("area: a\nsecret_file: gone", 2, "secret_file", "no readable file"),
        (START + "secret_file: node.yaml", 2, "secret", "Keep one"),
        (START + "ports:\n- switch: 1\n  port: 1\n  capacity: fast", 6, "ports[0].capacity", "such as 10M"),
        (START + "ports:\n- {switch: 1, port: 1, cost: 0}", 4, "ports[0].cost", "greater than or equal to 1"),
        (START + "ports:\n- {switch: 1}", 4, "ports[0].port", "Add `port:`"),
        (START + "ports:\n- {switch: 10, port: 1}\n- {switch: 0xa, port: 1}", 5, "ports[1]", "Merge"),
        (FEDERATION + "    allow: [lan]", 7, "messenger.federation.allow[0]", "10.0.0.0/8"),
        (FEDERATION + "    peers: {b: {adress: h}}", 7, "messenger.federation.peers.b.adress", "`address`?"),
    ],
)
def test_one_message_with_line_key_and_remedy(load, text, line, key, remedy):
    with pytest.raises(ConfigError) as caught:
        load(text)
    message = str(caught.value)
    assert f"node.yaml, line {line}: {key}" in message
    assert caught.value.key == key
    assert remedy in message
    assert "\n" not in message


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(ConfigError, match=r"line 2: .* Save the file as UTF-8"):
        load("area: a\nsecret: schlüssel-text", "cp1252")


def test_a_missing_file(tmp_path):
    with pytest.raises(ConfigError, match=r"gone\.yaml: No such file"):
        load_config(tmp_path / "gone.yaml")


@pytest.mark.parametrize(
    "text",
    [
        "secret: *hunter2",
        "secret: !hunter2 x",
        "secret: &hunter2",
        "secret: %hunter2",
        "secret: 'hunter2",
        'secret: "hunter2\\q"',
        "secret: hunter2: x",
        "secret:hunter2",
        "secret:hunter2\nparent: b",
        "  secret:hunter2",
        "secret: [hunter2]",
        "secret: {hunter2}",
        "secret:\nhunter2\n",
        "secrt: hunter2",
        "secret_file: hunter2",
        "secret: hunter2\nsecret: hunter2",
        "secret: x\nmessenger: amqp://u:hunter2@h",
        "secret: x\nmessenger: {url:amqp://u:hunter2@h}",
        "secret: x\nmessenger: {url: amqp://u:hunter2/x@h}",
        "secret: x\nmessenger: {url: amqp://u:12/hunter2@h}",
        "secret: x\nmessenger: {url: amqp://u:x,hunter2@h}",
        "secret: x\nmessenger: {driver: amqp://u:hunter2@h}",
        "secret: x\nmessenger: {federation: {management: 'http://h', advertise: 'u:hunter2@h:1'}}",
        "secret: x\nmessenger: {federation: {password: x,hunter2}}",
    ],
)
def test_no_error_shows_a_secret(load, text):
    with pytest.raises(ConfigError) as caught:
        load(f"area: a\n{text}")
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@settings(max_examples=300, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(position=st.integers(0, 150), slip=st.text("{}[]:,-&*!|>'\"%@#?~<\\ \t\n\0a0", max_size=3))
def test_no_typing_slip_crashes_or_leaks(load, position, slip):
    text = (
        f"area: a\nsecret: {SECRET}\nstate_dir: s\nmessenger:\n  url: amqp://u:{SECRET}@h:1/\n"
        "api: {listen: 'h:1'}\nports:\n- {switch: 1, port: 2, capacity: 3M}\n"
    )
    try:
        shown = load(text[:position] + slip + text[position:]).model_dump_json()
    except ConfigError as error:
        assert error.line
        shown = str(error)
    assert SECRET not in shown
