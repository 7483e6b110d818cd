"""Decoding and connector settings, without a broker. tests/streaming runs them against real ones."""

import json
import time

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue
from hypothesis import given
from hypothesis import strategies as st

from panpriv_beam.aggregation.bundle_sums import BundleSums
from panpriv_beam.aggregation.fields import CleanColumns
from panpriv_beam.aggregation.store import sharding_of
from panpriv_beam.connectors.decode import DecodeMessages
from panpriv_beam.connectors.kafka import on_beam
from panpriv_beam.errors import PanprivError
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.messages import MessageDecoder
from panpriv_beam.parsing.rows import check_most_are_good
from panpriv_beam.running.beam.failures import scrubbed
from tests.parsing.counting import SUM

KAFKA = {"bootstrap_servers": ["a:1", "b:1"], "topic": "t", "config": {"ssl.key.password": "${KEY_PASSWORD}"}}
JOB = load_job(
    {
        "input": {"kafka": KAFKA, "dead_letter": {"path": "dead"}},
        "fields": {"id": "u", "time": "t", "amount": "n", "key": "k"},
        "keys": ["a"],
        "window": {"size": "1m"},
        "statistics": {"sum": {"type": "cropped_sum", "epsilon": 1, "cap": 2, "universe": 10}},
    }
)
NOW = int(time.time())
ODD = [True, -1, 0.5, 1e300, 10**30, "x" * 9000, "\ud800", [], {}, "01/02/03", 10**9]
odd, odd_amount = st.sampled_from([*ODD, None, "", float("nan")]), st.sampled_from(ODD)  # A blank amount is no fault.
objects = st.fixed_dictionaries(
    {"u": st.just(3) | odd, "t": st.just(NOW) | odd, "n": st.just(1) | odd_amount, "k": st.just("a") | odd}
)
messages = st.none() | st.binary(max_size=9) | objects.map(lambda each: json.dumps(each).encode())


@given(st.lists(messages, max_size=20))
def test_every_message_is_either_counted_or_a_dead_letter(values):
    good = json.dumps({"u": 3, "t": NOW, "n": 1, "k": "a"}).encode()
    decode = DecodeMessages(JOB.sources[0], JOB.cleaner(JOB.sources[0]))
    decode.start_bundle()
    for value in [*values, good]:
        decode.process((None, value), WindowedValue(None, Timestamp(NOW), ()))
    outputs = list(decode.finish_bundle())
    (events,) = [each.value for each in outputs if not isinstance(each, beam.pvalue.TaggedOutput)]
    counted = len(events.by_query[0].ids)
    assert counted + len(outputs) - 1 == len(values) + 1
    sums = BundleSums(sharding_of(JOB.plans[0]), CleanColumns(0), 0)
    assert sum(message.events for message in [*sums.add(events, None, None), *sums.flush()]) == counted > 0


def test_a_secret_stays_out_of_flinks_graph_and_out_of_messages(monkeypatch):
    monkeypatch.setenv("KEY_PASSWORD", "hunter2")
    on_flink, elsewhere = (on_beam.client_config(JOB.spec.input[0].kafka, flink) for flink in (True, False))
    assert (on_flink["ssl.key.password"], elsewhere["ssl.key.password"]) == ("${env:KEY_PASSWORD}", "hunter2")
    assert on_flink["bootstrap.servers"] == "a:1,b:1"
    assert scrubbed("bad key hunter2", JOB) == "bad key ***"


def test_a_stream_skips_changes_and_fractions_by_name_and_a_topic_as_a_batch_stops():
    fields = {"id": "after.u", "amount": "after.n"}
    job = load_job({"input": {"kafka": KAFKA | {"until": "now"}}, "fields": fields, "statistics": {"it": SUM}})
    rows = [("c", 10), ("c", None), ("u", 10), ("c", 0.5), ("r", 7)]
    messages = [json.dumps({"after": {"u": "a", "n": n}, "op": op}).encode() for op, n in rows]
    events, dropped, _ = MessageDecoder(job.cleaner(job.sources[0])).decode(messages, np.zeros(5, np.int64))
    assert (events.by_query[0].amounts.tolist(), dropped) == ([10, 7], {2: "change", 3: "fractional_amount"})
    for cause, advice in (("change", "change log"), ("fractional_amount", "amount_scale")):
        with pytest.raises(PanprivError, match=advice):
            check_most_are_good({"messages": 99, f"skipped_{cause}": 1})
