"""When a bucket closes its windows. tests/streaming has Flink send the same watermarks."""

import pytest

import panpriv_beam as pp
from panpriv_beam.transforms.timer_bucket import TimerBucket
from panpriv_beam.windowing.coverage import Coverage
from panpriv_beam.windowing.timeline import BUCKETS, Timeline
from panpriv_beam.windowing.windows import SECOND, Windows

MINUTE = 60 * SECOND
MINUTES = Coverage(Timeline(Windows.parse("1m"))), "of minutes"
WINDOW = 1000
END = MINUTES[0].timeline.deadline(WINDOW)


def passed(now):
    bucket = TimerBucket(*MINUTES, None)
    assert bucket.hear_of(WINDOW)
    bucket.watermark_reached(END, now, True, lambda: [WINDOW])
    return bucket


def test_a_passed_window_takes_events_until_it_closes_and_never_after():
    bucket = passed(END)
    assert (bucket.close(END), bucket.hear_of(WINDOW)) == (False, True)
    assert bucket.close(END + SECOND)
    resumed = TimerBucket(*MINUTES, bucket.stored)
    assert [resumed.hear_of(WINDOW + turn * BUCKETS) for turn in (-1, 0, 1)] == [False, False, True]


def test_no_window_closes_before_its_end_by_the_clock():
    bucket = passed(END - MINUTE // 2)
    assert (bucket.close(END - 1), bucket.close(END)) == (False, True)


def test_an_infinite_watermark_closes_nothing_and_a_resumed_bucket_goes_on():
    bucket = passed(END + MINUTE)
    assert bucket.watermark_ended(END + MINUTE, [WINDOW])
    resumed = TimerBucket(*MINUTES, bucket.stored)
    assert (resumed.close(END + 9 * MINUTE), resumed.progress.due, resumed.hear_of(WINDOW)) == (False, WINDOW, True)


def test_a_drained_bucket_lets_go_in_the_end():
    bucket = passed(END)
    holds = [bucket.watermark_ended(END + second * SECOND, [WINDOW]) for second in range(30)]
    assert (holds[10], holds[-1], bucket.progress.closed) == (True, False, None)


def test_a_clock_of_other_windows_is_refused_and_the_first_releases_is_taken():
    hours = Coverage(Timeline(Windows.parse("1h"))), "of hours"
    with pytest.raises(pp.PanprivError, match="other windows"):
        TimerBucket(*hours, passed(END).stored)
    first_release = (WINDOW - BUCKETS, WINDOW, 0)
    assert not TimerBucket(*MINUTES, first_release).hear_of(WINDOW - BUCKETS)
    with pytest.raises(pp.PanprivError, match="other windows"):
        TimerBucket(*hours, first_release).watermark_reached(END, END, True, list)
