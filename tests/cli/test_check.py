import json
from importlib.metadata import version

import yaml

from tests.cli.command import disco

CONFIG = """\
area: no
secret: hunter2-shared
agents: [connectivity, reservation]
messenger:
  url: amqps://disco:hunter2@broker/lab?password=hunter2
  federation:
    management: https://admin:hun@ter2@broker:15671
    advertise: broker:5671
    password: hunter2
    peers: {b: {username: b, password: hunter2}}
ports: [{switch: 0x1a, port: 1, capacity: 10 Mbit/s}]
"""


def test_the_effective_configuration_has_no_secret(tmp_path):
    path = tmp_path / "node.yaml"
    path.write_text(CONFIG, "utf-16")
    as_json, as_yaml = disco("check", path, "--json"), disco("check", path)
    effective = json.loads(as_json.stdout)
    assert (as_json.returncode, as_yaml.returncode) == (0, 0)
    assert yaml.safe_load(as_yaml.stdout) == effective
    assert effective["area"] == "no"
    assert effective["api"]["listen"] == "127.0.0.1:8080"
    assert (effective["ports"][0]["switch"], effective["ports"][0]["capacity"]) == (26, 10_000_000)
    assert effective["messenger"]["url"].startswith("amqps://disco:**********@broker/lab")
    assert "ter2" not in as_json.stdout + as_json.stderr


def test_a_bad_configuration_gets_one_line_and_status_2(tmp_path):
    path = tmp_path / "node.yaml"
    path.write_text(CONFIG + "parnet: core\n")
    result = disco("check", path, "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert (
        result.stderr == f"{path}, line 12: parnet: unknown key. Did you mean `parent`? If not, remove it.\n"
    )


def test_text_that_the_terminal_cannot_show(tmp_path):
    path = tmp_path / "node.yaml"
    path.write_text(CONFIG + "state_dir: zürich\n", "utf-8")
    assert "z\\xfcrich" in disco("check", path, PYTHONIOENCODING="ascii").stdout


def test_version_loads_no_heavy_library():
    result = disco("--version", PYTHONPROFILEIMPORTTIME="1")
    assert result.stdout == f"disco {version('disco-agents')}\n"
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"aio_pika", "fastapi", "httpx", "networkx", "numpy", "os_ken", "pydantic"}
