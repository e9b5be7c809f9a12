"""A gauge's jump is believed only once it has been repeated and has lasted."""

import pytest

from gpialignd.alignment.drift.gauges import GaugeFilter


@pytest.fixture
def gauge():
    gauge = GaugeFilter("temperature_c", max_rate_per_s=0.5)
    assert (gauge.take(10, 0), gauge.trouble(0)) == (10, None)
    return gauge


def test_two_readings_are_too_few_however_far_apart(gauge):
    assert [gauge.take(15, now_s) for now_s in (1, 100, 200)] == [None, None, 15]


def test_a_jump_must_last_as_long_as_a_true_change_would_take(gauge):
    assert [gauge.take(15, now_s) for now_s in (1, 2, 3, 9)] == [None] * 4
    assert "not believed yet" in gauge.trouble(9)
    assert (gauge.take(15, 11), gauge.trouble(11)) == (15, None)


def test_a_measurement_believes_only_a_jump_from_before_its_run(gauge):
    assert [gauge.take(15, now_s) for now_s in (1, 2)] == [None] * 2
    assert not gauge.has_held_since(1.5)
    assert gauge.take(15, 3) is None
    assert (gauge.has_held_since(0.5), gauge.has_held_since(1.5)) == (False, True)


def test_a_false_reading_is_warned_of_for_a_minute(gauge):
    assert (gauge.take(40, 1), gauge.take(10, 2)) == (None, 10)
    assert "read 40.0 °C for a moment" in gauge.trouble(30)
    assert gauge.trouble(70) is None
