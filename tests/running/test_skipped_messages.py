"""Which windows of a live stream have too many messages that cannot be counted."""

import json
import random

import numpy as np
import pytest

from panpriv_beam.clock import HOST
from panpriv_beam.connectors.checked_clock import CheckedClock
from panpriv_beam.connectors.stream_source import Messages
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.values.marks import WITHOUT
from panpriv_beam.running.local.arrivals import Arrivals
from panpriv_beam.running.local.stream import Stream
from panpriv_beam.windowing.windows import SECOND

START = 1_709_546_400
FIELDS = {"id": "user", "time": "at", "key": "page", "amount": "items"}


def withheld(windows, **parsing):
    """Takes for each minute a function that makes over its messages. A tenth of them are purchases."""
    job = load_job(
        {
            "input": {"pubsub": {"subscription": "projects/p/subscriptions/s"}, **parsing},
            "fields": FIELDS,
            "keys": ["home"],
            "where": {"event": "buy"},
            "window": {"size": "1m"},
            "statistics": {"items": {"type": "cropped_sum", "epsilon": 1, "cap": 5, "expected": 100}},
        }
    )
    timeline, found = job.plans[0].timeline, []
    decoder, arrivals = MessageDecoder(job.cleaner(job.sources[0])), Arrivals(timeline)
    for minute, made_over in enumerate(windows):
        times = [START + 60 * minute + at / 50 for at in range(3000)]
        events = [{"user": n, "at": at, "event": "view"} for n, at in enumerate(times)]
        for event in events[::10]:
            event |= {"event": "buy", "page": "home", "items": 1}
        sent = (np.array(times) * SECOND).astype(np.int64)
        (marks,) = decoder.decode([json.dumps(made_over(each)).encode() for each in events], sent).marks
        list(arrivals.add(marks, sent, []))
        step = timeline.windows.pane_at(int(sent[0]))
        found.append(arrivals.has_too_many_skipped(step))
        (arrivals.note_withheld if found[-1] else arrivals.note_published)(step)
    return found


def as_it_is(event):
    return event


def renamed(field, from_second=0):
    return lambda event: {
        name + "2" * (name == field and event["at"] % 60 >= from_second): value for name, value in event.items()
    }


@pytest.mark.parametrize("field", [*FIELDS.values(), "event"])
def test_a_renamed_field_withholds_its_windows_and_no_others(field):
    assert withheld([as_it_is, renamed(field, 40), renamed(field), as_it_is]) == [False, True, True, False]
    assert withheld([renamed(field), renamed(field, 30)]) == [True, True]


@pytest.mark.parametrize("share", [0.02, 0.3, 0.7, 0.95])
def test_a_steady_share_of_anonymous_events_withholds_nothing(share):
    chance = random.Random(0)
    assert not any(withheld([lambda event: event | ({"user": None} if chance.random() < share else {})] * 25))


def test_the_job_can_say_what_is_to_be_expected():
    def junk(share):
        return lambda event: "junk" if event["user"] // 10 % 10 < 10 * share else event

    assert withheld([as_it_is, renamed("user")], optional_fields="user") == [False, False]
    assert withheld([as_it_is, junk(0.3), junk(0.6)], on_bad_row="skip") == [False, False, True]


def test_a_look_at_a_messages_time_does_not_count_it():
    statistics = {"items": {"type": "cropped_sum", "epsilon": 1, "cap": 5, "expected": 100}}
    source = {"pubsub": {"subscription": "projects/p/subscriptions/s"}}
    fields = {"id": "user", "amount": "items"}
    job = load_job({"input": source, "fields": fields, "window": {"size": "1m"}, "statistics": statistics})
    stream = Stream(job, [], CheckedClock(HOST), None, lambda: False)
    messages = Messages([b'{"user": 1}'] * 7, np.full(7, START * SECOND))
    stream.admission(0).times_of(messages)
    stream._take(0, messages)
    stream.end_bundle()
    assert stream._counts[WITHOUT + "items"] == 7
