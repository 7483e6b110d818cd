import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.errors import PanprivError
from panpriv_beam.windowing import windows
from panpriv_beam.windowing.windows import Windows


def containing(sliced, time):
    return [sliced.bounds(window) for window in sliced.covering(int(sliced.panes(np.array([time]))[0]))]


@pytest.mark.parametrize(
    ("size", "zone", "time", "bounds"),
    [
        ("1d", "Europe/Berlin", "2024-03-31T12:00Z", ("2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z")),
        ("day", "America/New_York", "2024-11-04T04:30Z", ("2024-11-03T04:00:00Z", "2024-11-04T05:00:00Z")),
        ("1d", "America/Sao_Paulo", "2018-11-04T03:00Z", ("2018-11-04T03:00:00Z", "2018-11-05T02:00:00Z")),
        ("1w", "Europe/Berlin", "2024-10-27T22:59Z", ("2024-10-20T22:00:00Z", "2024-10-27T23:00:00Z")),
        ("1mo", "Asia/Kolkata", "2024-02-29T18:29Z", ("2024-01-31T18:30:00Z", "2024-02-29T18:30:00Z")),
        ("3 months", "UTC", "2024-05-05T00:00Z", ("2024-04-01T00:00:00Z", "2024-07-01T00:00:00Z")),
        ("7d", "UTC", "1970-01-09T00:00Z", ("1970-01-08T00:00:00Z", "1970-01-15T00:00:00Z")),
        ("1.5h", "Asia/Tokyo", "1969-12-31T23:00Z", ("1969-12-31T22:30:00Z", "1970-01-01T00:00:00Z")),
    ],
)
def test_known_windows(size, zone, time, bounds):
    (found,) = containing(Windows.parse(size, timezone=zone), windows.instant("time", time))
    assert tuple(map(windows.iso, found)) == bounds


@given(
    st.sampled_from([("1d", "1d"), ("1w", "1d"), ("3mo", "2mo"), ("2w", "1w"), ("25s", "10s"), ("1h", "1d")]),
    st.sampled_from(["UTC", "Europe/London", "Pacific/Auckland", "America/Havana"]),
    st.integers(windows.EARLIEST, windows.LATEST - 1),
)
def test_a_time_is_in_exactly_the_windows_that_hold_it(lengths, zone, time):
    sliced = Windows.parse(*lengths, zone)
    near = sliced.between(time, time + 1)
    holding = [
        bounds for bounds in map(sliced.bounds, range(near.start - 3, near.stop + 3)) if bounds[0] <= time < bounds[1]
    ]
    assert containing(sliced, time) == holding
    assert len(holding) <= sliced.overlap


@pytest.mark.parametrize(
    "arguments", [("0s",), ("-1d",), ("1M",), ("soon",), ("1mo", "1d"), ("1d", "1s"), ("1d", None, "Mars")]
)
def test_bad_windows_are_refused(arguments):
    with pytest.raises(PanprivError):
        Windows.parse(*arguments)
