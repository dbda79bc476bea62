import pytest

from disco_agents.schemas.units import parse_dpid, parse_duration, parse_rate


@pytest.mark.parametrize(
    "text",
    ["10M", "10m", "10Mbps", "10 Mbit/s", "10mbit", "10 Mb/s", "0.01G", "10000k", "1e7", "10_000_000", 10**7],
)
def test_spellings_of_one_rate(text):
    assert parse_rate(text) == 10_000_000


@pytest.mark.parametrize("text", ["", "fast", "-1M", "0", "1,5M", "10MB", "10Mi", "nan", "1e999", None, True])
def test_what_is_no_rate_is_refused(text):
    with pytest.raises(ValueError, match="Write"):
        parse_rate(text)


@pytest.mark.parametrize("text", ["10MBps", "10 MB/s"])
def test_bytes_are_not_taken_for_bits(text):
    with pytest.raises(ValueError, match="means bytes"):
        parse_rate(text)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("20ms", 0.02), ("1.5 s", 1.5), ("2min", 120), ("1h", 3600), ("90", 90), (0.25, 0.25), ("5µs", 5e-6)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "-1s", "soon", "1:30", "3 days", "inf"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(ValueError, match="not a duration"):
        parse_duration(text)


@pytest.mark.parametrize(
    ("text", "dpid"),
    [
        ("26", 26),
        ("0x1a", 26),
        ("0X001A", 26),
        ("0026", 26),
        ("010", 10),
        ("000000000000001a", 26),
        ("0000000000000010", 16),
        ("00000000000001e3", 0x1E3),
        ("00:00:00:00:00:00:00:10", 16),
        ("18446744073709551615", 2**64 - 1),
        (1234567890123456, 1234567890123456),
    ],
)
def test_datapath_ids(text, dpid):
    assert parse_dpid(text) == dpid


@pytest.mark.parametrize("text", ["1a", "001a", "-1", "1.5", "0x1" + "0" * 16, "1000000000000010"])
def test_unclear_datapath_ids_are_refused(text):
    with pytest.raises(ValueError, match="Write"):
        parse_dpid(text)
