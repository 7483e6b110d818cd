import datetime as dt
import time
from decimal import Decimal
from fractions import Fraction

import pyarrow as pa
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from panpriv_beam.parsing.values.amounts import read_amounts
from panpriv_beam.parsing.values.times import read_times
from panpriv_beam.windowing.windows import iso, micros


def outcome(read, text, *settings):
    """The value or the advice, which must be the same on the fast path and beside a value that forces the slow one."""
    results = []
    for column in ([text], [text, "?"]):
        values, faults = read(pa.array(column, pa.string()), *settings)
        results.append(next((fault.advice for fault, rows in faults if rows[0]), int(values[0])))
    assert results[0] == results[1]
    return results[0]


@pytest.fixture(autouse=True)
def another_machine_zone(monkeypatch):
    monkeypatch.setenv("TZ", "Pacific/Kiritimati")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.parametrize(
    "text",
    [
        *("1997-01-01", "19970101", "19970101.0", "19970101000000", "1997-01-01 00:00:00", "1997-01-01T00:00Z"),
        *("1997-01-01T01:00:00.000+01:00", "1996-12-31 19:00:00 -0500", "1997-01-01 00:00:00 UTC", "19970101T000000Z"),
        *("1997-01-01T00:00:00.000000000Z", "1997/1/1", "1 Jan 1997", "January 1, 1997", "01/Jan/1997:00:00:00 +0000"),
        *("852076800", "852076800.0", "852076800000", "852076800000000", "852076800000000000"),
    ],
)
def test_spellings_of_one_time(text):
    assert iso(outcome(read_times, text, None, "UTC")) == "1997-01-01T00:00:00Z"


@pytest.mark.parametrize(
    ("text", "pattern", "zone", "expected"),
    [
        ("02/01/2024", "%d/%m/%Y", "UTC", "2024-01-02T00:00:00Z"),
        ("02/01/2024", "%m/%d/%Y", "UTC", "2024-02-01T00:00:00Z"),
        ("60", "epoch_seconds", "Europe/Berlin", "1970-01-01T00:01:00Z"),
        ("19786", "epoch_days", "UTC", "2024-03-04T00:00:00Z"),
        ("19786", "epoch_days", "America/New_York", "2024-03-04T05:00:00Z"),
        ("45292.5", "excel", "UTC", "2024-01-01T12:00:00Z"),
        ("2024-07-01", None, "America/New_York", "2024-07-01T04:00:00Z"),
        ("2024-10-27 02:30:00", None, "Europe/Berlin", "2024-10-27T00:30:00Z"),
        ("2024-03-31 02:30:00", None, "Europe/Berlin", "2024-03-31T01:30:00Z"),
        ("2024-07-01T00:00:00Z", None, "Europe/Berlin", "2024-07-01T00:00:00Z"),
    ],
)
def test_settings_settle_a_time(text, pattern, zone, expected):
    assert iso(outcome(read_times, text, pattern, zone)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *[(text, "day-first") for text in ("01/02/2024", "13/01/2024 10:00", "1.2.24")],
        *[(text, "unit is not clear") for text in ("45292", "199701010000", "0")],
        *[(text, "cannot be read") for text in ("2024-02-30", "20241301", "yesterday")],
        ("9999-12-31", "1900 and 2200"),
        ("", "missing"),
    ],
)
def test_times_are_never_guessed(text, cause):
    assert cause in outcome(read_times, text, None, "UTC")


@given(
    st.datetimes(dt.datetime(1980, 1, 1), dt.datetime(2199, 1, 1), timezones=st.just(dt.UTC)), st.integers(-720, 720)
)
def test_iso_and_epoch_times_round_trip(moment, minutes):
    exact = micros(moment)
    for text in (moment.astimezone(dt.timezone(dt.timedelta(minutes=minutes))).isoformat(), str(exact), f"{exact}000"):
        found = outcome(read_times, text, None, "UTC")
        could_be_a_date = text.isdigit() and not 2002 <= moment.year <= 2027 and "unit is not clear" in str(found)
        assert found == exact or could_be_a_date


@pytest.mark.parametrize(
    ("text", "scale", "decimal", "expected"),
    [
        *[(text, 1, None, 6) for text in ("6", "6.0", "6,0", "+6", "006", "6e0", "6.000E+00", "6.")],
        *[(text, 1, None, -6) for text in ("-6", "−6", "(6)", "6-")],
        *[(text, 100, None, 123450) for text in ("1234.5", "1,234.50", "1.234,50", "1 234,5", "1'234.50", "1234,500")],
        *[(text, 1, None, 1234567) for text in ("1,234,567", "1.234.567", "12,34,567")],
        *[
            (text, 100, None, 123450)
            for text in ("$1,234.50", "1.234,50\xa0€", "US$1234.5", "EUR 1234,50", "1234.5 kr")
        ],
        *[(text, 100, None, -525) for text in ("-$5.25", "$-5.25", "($5.25)", "$(5.25)", "-5,25 €", "(5,25 €)")],
        ("0.21000000000000002", 100, None, 21),
        ("$ -", None, None, 0),
        ("7.000000000000001", None, None, 7),
        ("19.989999771118164", 100, None, 1999),
        ("0.125", 1000, None, 125),
        ("1,234", 1, ".", 1234),
        ("1,234", 1000, ",", 1234),
        ("1.000", 1, ".", 1),
    ],
)
def test_spellings_of_an_amount(text, scale, decimal, expected):
    assert outcome(read_amounts, text, scale, decimal) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *[(text, "input.decimal to") for text in ("1,234", "1.000")],
        *[(text, "not a number") for text in ("5 kg", "1,2,3", "0x10", "--5", ".", "5$5", "$5€", "free", "50¢")],
        *[(text, "finite") for text in ("inf", "-Infinity", "∞")],
        *[(text, "base64") for text in ("B88=", "AYag", "ZA==")],
        *[(text, "adds nothing") for text in ("", None, "NaN", "NULL", "\\N")],
        ("2.55", "amount_scale"),
        ("9223372036854775808", "64 bits"),
    ],
)
def test_amounts_are_never_guessed(text, cause):
    assert cause in outcome(read_amounts, text, None, None)


@example(575, 3, "100")
@given(st.integers(-(10**12), 10**12), st.integers(0, 6), st.sampled_from(["1", "100", "0.000001", "0.25", "2.5"]))
def test_under_a_scale_every_type_rounds_to_the_nearest(digits, decimals, scale):
    amount, factor = Decimal(digits).scaleb(-decimals), Fraction(scale)
    columns = [
        pa.array([f"{amount:f}"]),
        pa.array([amount]),
        pa.array([float(amount)]),
        *[pa.array([digits])] * (decimals == 0),
    ]
    assert {read_amounts(column, factor, ".")[0][0] for column in columns} == {round(Fraction(amount) * factor)}


@given(st.integers(-(10**17), 10**17), st.sampled_from([",.", ".,", " ,", "'."]))
def test_cents_round_trip_in_any_convention(cents, marks):
    text = f"{'-' * (cents < 0)}{abs(cents) // 100:,}.{abs(cents) % 100:02}".translate(str.maketrans(",.", marks))
    assert outcome(read_amounts, text, 100, None) == outcome(read_amounts, text, 100, marks[1]) == cents
