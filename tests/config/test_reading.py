import re
from pathlib import Path

import pytest

from disco_agents.schemas.config import Address, Config

MINIMAL = "area: a\nsecret: long-shared-text\n"
FULL = """\
area: a                    # Zürich
instance: a1
parent: core
secret: long-shared-text
state_dir: state
openflow: {listen: "127.0.0.1:6653"}
forwarding: disco
messenger:
  driver: rabbitmq
  url: amqp://guest:guest@127.0.0.1:5672/
  federation:
    management: http://guest:guest@127.0.0.1:15672
    advertise: 127.0.0.1:5672
api: {listen: "[::1]:8080"}
agents: [connectivity, reachability, monitoring, reservation]
ports:
  - {switch: 12, port: 3, capacity: 20M, cost: 1}
"""


def test_values(load, tmp_path):
    config = load(FULL)
    assert (config.area, config.instance, config.parent) == ("a", "a1", "core")
    assert config.secret.get_secret_value() == "long-shared-text"
    assert config.state_dir == tmp_path / "state"
    assert config.api.listen == Address("::1", 8080)
    assert config.messenger.federation.advertise == Address("127.0.0.1", 5672)
    assert config.ports[0].model_dump() == {
        "switch": 12,
        "port": 3,
        "capacity": 20_000_000,
        "cost": 1,
        "weak": False,
    }


def test_defaults_make_a_rooter_with_a_private_api(load, caplog):
    config = load(MINIMAL + "parent:\napi:\nports: ~\n")
    assert (config.openflow, config.parent, config.agents, config.ports) == (None, None, None, ())
    assert config.api.listen == Address("127.0.0.1", 8080)
    assert not caplog.text


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_files_as_editors_save_them(load, encoding, mark, newline):
    assert load(mark + FULL.replace("\n", newline), encoding) == load(FULL)


@pytest.mark.parametrize("name", ["no", "on", "0.10", "010", "1e3", "0x1a", "2024-01-02", "1_0", "x" * 63])
def test_names_keep_their_spelling(load, name):
    config = load(f"area: {name}\ninstance: {name}\nsecret: 00{name}\n")
    assert (config.area, config.instance, config.secret.get_secret_value()) == (name, name, f"00{name}")


def test_padded_numbers_are_never_octal(load):
    (port,) = load(MINIMAL + "ports: [{switch: 012, port: 010, cost: 011}]").ports
    assert (port.switch, port.port, port.cost) == (12, 10, 11)


def test_anchors_and_merges(load):
    ports = load(MINIMAL + "ports:\n- &slow {switch: 1, port: 1, cost: 7}\n- {<<: *slow, port: 2}").ports
    assert [(entry.port, entry.cost) for entry in ports] == [(1, 7), (2, 7)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secret_file_beside_the_configuration(load, tmp_path, encoding):
    (tmp_path / "key").write_text("long-shared-text\r\n", encoding)
    assert load("area: a\nsecret_file: key").secret.get_secret_value() == "long-shared-text"


def test_a_dictionary_keeps_relative_paths():
    config = Config.model_validate({"area": "a", "secret": "s", "state_dir": "state"})
    assert config.state_dir == Path("state")
    assert Config.model_validate(config.model_dump()) == config


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("area: a\nsecret: abc", "secret: easy to guess"),
        (MINIMAL + "api: {listen: '0.0.0.0:80', token: a-long-enough-token}", "unencrypted"),
        (MINIMAL + "api: {token: short}", "api.token: easy to guess"),
    ],
)
def test_doubtful_settings_only_warn(load, caplog, text, warning):
    assert load(text).area == "a"
    assert warning in caplog.text


def test_the_manual_s_examples_load(load):
    manual = (Path(__file__).parents[2] / "docs/configuration.md").read_text()
    examples = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    assert [load(example).area for example in examples] == ["a", "core"]
