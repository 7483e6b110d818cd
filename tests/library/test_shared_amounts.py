"""A distinct count leaves out an ID whose amounts are all zero. Beside a sum, that is seldom what is meant."""

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

import panpriv_beam as pp

ORDERS = [{"user": user, "value": 0 if user < 4 else 7} for user in range(10)]
USERS = {"type": "distinct_count", "epsilon": 1e6, "pan_private": False}
SPEND = {"type": "event_summary", "epsilon": 1e6, "bounds": [0, 10], "events_per_id": 1, "metrics": ["sum"]}


def job_with(users):
    return {"fields": {"id": "user", "amount": "value"}, "statistics": {"users": users, "spend": SPEND}}


@pytest.mark.parametrize(
    ("transform", "users"),
    [
        (lambda: pp.Aggregate({"users": USERS, "spend": SPEND}, id="user", amount="value"), 6),
        (lambda: pp.Aggregate.from_job(job_with(USERS)), 6),
        (lambda: pp.Aggregate.from_job(job_with(USERS | {"fields": {"amount": None}})), 10),
    ],
)
def test_it_is_warned_of_and_the_advice_counts_every_id(transform, users, caplog):
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create(ORDERS) | transform()
        values = rows | beam.Map(lambda row: (row.statistic, round(row.value)))
        assert_that(values, equal_to([("users", users), ("spend", 42)]))
    assert ("users takes the amount too" in caplog.text) == (users < 10)


def test_the_command_warns_of_it_but_not_of_an_amount_that_is_the_counts_alone():
    assert "users takes the amount too" in " ".join(pp.plan(job_with(USERS))["warnings"])
    assert pp.plan(job_with(USERS) | {"statistics": {"users": USERS}})["warnings"] == []
