"""A huge file is refused early and for the true reason."""

import tracemalloc

import pytest

from disco_agents.schemas import text_file, yaml_parser
from disco_agents.schemas.config import ConfigError

START = "area: a\nsecret: long-shared-text\n"
LONG = START + "# padding\n" * 11_000


def bomb(text):
    levels = (f"x{n + 1}: &x{n + 1} [{', '.join([f'*x{n}'] * 10)}]\n" for n in range(9))
    return f"{START}x0: &x0 {text}\n{''.join(levels)}"


def test_too_many_values_are_not_blamed_on_aliases_and_the_rest_is_not_read(load):
    with pytest.raises(ConfigError, match="line 3: ports: the file has over 1,000,000 values"):
        load(START + "ports: [" + "1," * 1_100_000 + "never closed")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (bomb("x"), "x6: aliases expand to too many values"),
        (bomb("x" * 18_000), "x4: aliases expand to over 64 MiB of text"),
        (bomb("{" + "k" * 1000 + ": 1}"), "x5: aliases expand to over 64 MiB of text"),
        (
            START + "x0: &x0 1\n" + "".join(f"x{n + 1}: &x{n + 1} [*x{n}]\n" for n in range(2000)),
            "too deeply",
        ),
        (START + "x: " + "[" * 1_000_000, "too deeply"),
        (LONG + "ports: [1\n", "line 11003: ports: a { } or [ ] is malformed"),
        (LONG + "api:\n  token: x\n listen: h:1\n", "line 11005: listen: the indentation"),
        (LONG + "# ééé\nparent: \x07\n\n\n\n", "line 11004: there is a control character"),
        (START + "agents: [" + "x" * 1_000_000 + "]", "not a valid name"),
    ],
    ids=range(9),
)
def test_the_true_cause_in_a_short_message(load, text, cause):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert cause in str(caught.value) and len(str(caught.value)) < 1500


def test_a_long_list_of_the_wrong_thing_costs_little(load, monkeypatch):
    monkeypatch.setattr(text_file, "_MOST_MEBIBYTES", 1)  # The buffer for reading would hide the rest.
    text = START + "ports: [&e {}, " + "*e," * 20_000 + "]"
    tracemalloc.start()
    try:
        with pytest.raises(ConfigError, match=r"ports\[0\].switch: required"):
            load(text)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_a_long_list_is_read_and_checked_to_its_end(load):
    text = START + "ports:\n" + "".join(f"- {{switch: 1, port: {port}}}\n" for port in range(1, 301))
    assert len(load(text).ports) == 300
    with pytest.raises(ConfigError, match=r"line 304: ports\[300\].port: required"):
        load(text + "- {switch: 2}")


def test_both_parsers_give_the_same(monkeypatch):
    text = "a: &a {b: ~, c: 'null', d: !!null x, e: ! 1}\nf:\n- <<: [*a, {g: 1, c: 2}]\n  '<<': |\n    h\n"
    plain = {"b": None, "c": "null", "d": None, "e": "1"}
    first = yaml_parser.parse(text, 100)
    monkeypatch.setattr("yaml.__with_libyaml__", False)
    assert first == yaml_parser.parse(text, 100)
    assert first[0] == {"a": plain, "f": [plain | {"g": "1", "<<": "h\n"}]}
