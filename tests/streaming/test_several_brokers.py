"""A cluster that gives half an answer."""

import time

from panpriv_beam.connectors.kafka.kafka_client import SECONDS
from tests.streaming import broker
from tests.streaming.operating import Operator


def test_no_window_closes_while_one_broker_of_two_cannot_be_reached(tmp_path):
    with (
        broker.linked_brokers(tmp_path, 2) as (kafka, links),
        Operator(kafka, None, tmp_path, size=2, lateness=1) as operator,
    ):
        run = operator.start(operator.job(source={"bootstrap_servers": links[0].address}))
        with links[1].cut():
            first = operator.next_window()
            operator.send(["tick"] * 56, first + 0.5)
            time.sleep(2 * SECONDS + 6)  # One query that was asked after the window's end has timed out by then.
            assert operator.published() == {}
            operator.said(run, "the brokers do not answer")
        operator.wait_past(first, run)
        assert operator.published()[first]["value"] == 56
