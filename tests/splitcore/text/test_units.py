import pytest

from splitcore.errors import InputError
from splitcore.text.units import RateUnit, format_rate, parse_number, parse_rate


@pytest.mark.parametrize(
    ("value", "rate"),
    [
        (10, 10),
        ("10", 10),
        ("10G", 10_000),
        ("2.5 Gb/s", 2_500),
        ("2,5 Gbit/s", 2_500),
        ("100Mbps", 100),
        ("100 MBPS", 100),
        ("40GbE", 40_000),
        ("1 gigabit per second", 1_000),
        ("1.6T", 1_600_000),
        ("64 kb/s", 0.064),
        ("1e9 bps", 1_000),
        ("1E+3", 1_000),
        (".5", 0.5),
        ("0,125", 0.125),
        ("1.234", 1.234),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1_234_567),
        ("12,34,567", 1_234_567),
        ("10\u202f000", 10_000),
        ("10'000", 10_000),
        ("１０\xa0G", 10_000),
    ],
)
def test_parse_rate_returns_mbps(value, rate):
    assert parse_rate(value) == rate


@pytest.mark.parametrize(
    ("value", "expected_error"),
    [
        ("1,000", "ambiguous"),
        ("10 GB/s", "bytes"),
        ("10MBps", "bytes"),
        ("10 Gib/s", "unknown unit"),
        ("50%", "unknown unit"),
        ("10-20", "unknown unit"),
        ("1 2", "not a number"),
        ("1.2.3", "not a number"),
        ("fast", "not a number"),
        (True, "not a number"),
        ([1], "not a number"),
        (-1, "negative"),
        ("−1G", "negative"),
        (float("nan"), "not a finite"),
        (".inf", "not a finite"),
        (10**400, "not a finite"),
        ("1e40", "between"),
    ],
)
def test_invalid_rate_raises(value, expected_error):
    with pytest.raises(InputError, match=expected_error):
        parse_rate(value)


def test_decimal_mark_resolves_ambiguous_number():
    assert [parse_rate(text, decimal=",") for text in ("1,234", "1.234")] == [1.234, 1234]
    assert [parse_rate(text, decimal=".") for text in ("1,234", "1.234")] == [1234, 1.234]


def test_explicit_unit_overrides_default_unit():
    assert [parse_rate(text, RateUnit(3)) for text in ("2", "2M")] == [2000, 2]


def test_parse_number_rejects_unit():
    with pytest.raises(InputError, match="not a number"):
        parse_number("2G")


@pytest.mark.parametrize("text", ["0", "12 b/s", "64 kb/s", "622.1 Mb/s", "1 Gb/s", "1.6 Tb/s"])
def test_format_rate_round_trips(text):
    assert format_rate(parse_rate(text)) == text
