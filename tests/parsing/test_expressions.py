"""SQL on a row: it means what it does in DuckDB, it reads no other row, and what could is refused."""

import datetime as dt
import math
from collections import defaultdict

import duckdb
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.jobs.job import load_job
from panpriv_beam.parsing.expressions import evaluating, functions
from panpriv_beam.parsing.expressions.converting import Converter
from panpriv_beam.parsing.expressions.sql import Compiler
from panpriv_beam.parsing.expressions.tree import Expression, Kind
from panpriv_beam.parsing.values.amounts import exact_number
from panpriv_beam.parsing.values.decimals import read_decimals

ROWS = pa.table(
    {
        "s": ["/shop/a?x=1&y=2", "É_b%\\", " pad ", None, "a,b,,c", "/", "/shop/a?x=1&y=2"],
        "x": [1.5, -2.5, 0.0, None, 400.0, 7.0, 2.675],
        "n": [7, -7, 0, 3, None, 404, 1],
        "b": [True, False, None, True, False, True, None],
        "t": [dt.datetime(2024, month, 3, 5 * month % 24, 7, 9) for month in range(1, 7)] + [None],
    }
)
EXPRESSIONS = [
    *("x + n * 2 - 1", "-x", "x / (n + 100)", "n // 2", "n % 3", "x ^ 2", "pow(2, n % 5)", "abs(x)", "sign(x)"),
    *("round(x)", "round(x * 3.7, 1)", "round(n, -1)", "floor(x)", "ceil(x)", "sqrt(abs(x))", "exp(x / 400)"),
    *("ln(abs(x) + 1)", "log10(abs(n) + 1)", "least(x, n, 3)", "greatest(x, 0)", "(x + 0.1)::int", "n::text"),
    *("x >= 400", "n between 0 and 7", "n not between 0 and 7", "n in (7, 404)", "n not in (7, null)", "n != 7"),
    *("b", "not b", "b and n > 0", "b or n > 0", "b is true", "b is not false", "s is null", "x is not null", "b::int"),
    *(
        "n is distinct from 7",
        "s is not distinct from '/'",
        "s = '/'",
        "s < 'a'",
        "coalesce(x, n, 0)",
        "ifnull(s, 'no')",
    ),
    *("nullif(n, 7)", "if(b, 1, 0)", "case when n > 5 then 'many' when n > 0 then 'few' end"),
    *("case n when 7 then 1 when 0 then 2 else 3 end", "s || '!'", "concat(s, '-', n)", "lower(s)", "upper(s)"),
    *("length(trim(s))", "ltrim(s, '/')", "rtrim(s, '2=')", "left(s, 2)", "left(s, -2)", "right(s, 2)", "right(s, -2)"),
    *("substr(s, 2)", "substring(s, 2, 3)", "substr(s, -2, 1)", "replace(s, 'a', 'bb')", "split_part(s, '?', 1)"),
    *("split_part(s, ',', 3)", "split_part(s, '/', -1)", "split_part(s, '?', 5)", "starts_with(s, '/shop')"),
    *(
        "ends_with(s, '2')",
        "contains(s, '%')",
        "s like '/shop%'",
        "s not like '_\\_b%'",
        "s like '%\\'",
        "s ilike 'é%'",
    ),
    *("regexp_matches(s, '^/s.*\\d$')", "regexp_extract(s, 'x=(\\d)', 1)", "regexp_extract(s, '[a-z]+')"),
    *(
        "regexp_replace(s, '([a-z])', '<\\1>')",
        "regexp_replace(s, '\\b[A-Z]', '-', 'gi')",
        "regexp_replace(s, '\\?.*', '')",
    ),
    *("year(t)", "quarter(t)", "month(t)", "day(t)", "hour(t)", "minute(t)", "dayofweek(t)", "isodow(t)", "epoch(t)"),
    *("extract(hour from t)", "epoch(date_trunc('week', t))", "epoch(date_trunc('month', t))", "t::date::text"),
    *("t > timestamp '2024-03-03 15:00'", "t >= date '2024-03-03'", "date_diff('hour', date '2024-02-01', t)"),
    *("date_diff('day', t, timestamp '2024-04-01 01:00')", "strftime(t, '%Y-%m %H:%M:%S')", "t::timestamp::text"),
]


WORDS = """( ) , . ' " :: * - = > || [ ] ? a t 1 0.5 'x' null not in is case when then end like as int date interval
lower( coalesce( if( nullif( between and extract( from cast("""


def evaluated(sql, columns, zone="UTC", decimal=None):
    """The values, and whether each row failed."""
    compiler = Compiler({"it": sql})
    tree = compiler.derived_as("it", compiler.derived("it").kind or Kind.TEXT)
    inputs = {node: columns[node.constants[0]] for node in Expression(tree, zone, "").inputs}
    size = len(next(iter(columns.values())))
    values, failed = evaluating.evaluated(tree, inputs, size, Converter(zone, zone, None, decimal))
    return values.to_pylist(), failed.tolist()


@pytest.mark.parametrize("as_text", [False, True], ids=["typed", "text"])
@pytest.mark.parametrize("sql", EXPRESSIONS)
def test_it_means_what_it_does_in_duckdb(sql, as_text):
    columns = {name: ROWS[name].combine_chunks() for name in ROWS.column_names}
    if as_text:
        columns = {name: each.cast(pa.string()).fill_null("").cast(pa.binary()) for name, each in columns.items()}
    trimmed = ROWS.set_column(0, "s", pa.compute.utf8_trim(ROWS["s"], " "))
    expected = [row[0] for row in duckdb.from_arrow(trimmed).select(sql).fetchall()]
    values, failed = evaluated(sql, columns)
    if sql == "b":
        expected = [None if each is None else str(each).lower() for each in expected]
    assert values == [pytest.approx(each) if isinstance(each, float) else each for each in expected] and not any(failed)


@pytest.mark.parametrize(
    ("sql", "cells", "values", "failed"),
    [
        (
            "a * 2",
            ["4", "four", "", "n/a", "$1,200.50", "1e400", "9007199254740993"],
            [8, None, None, None, 2401, None, None],
            "0100011",
        ),
        ("1 / a::double", ["0", "2"], [None, 0.5], "10"),
        ("case when a != 0 then 1 / a else 0 end", ["0", "2"], [0, 0.5], "00"),
        ("coalesce(try_cast(a as int), -1)", ["x", "2"], [-1, 2], "00"),
        ("not a", ["TRUE", "no", "0", "2", "maybe"], [False, True, True, False, None], "00001"),
        ("if(a > 0, 1, 0)", ["60,24", "1,200", "1.200", "x"], [1, 0, 1, 0], "0101"),
        ("a >= '2024-03-01'", ["2024-02-29T23:30:00Z", "2024-02-29"], [True, False], "00"),
        ("a > '99'", ["200", "5"], [True, False], "00"),
        ("a = ''", ["", " ", "x"], [True, True, False], "000"),
        ("a = '007'", ["007", "7"], [True, False], "00"),
        ("a = 7", ["007", "7.0", "8"], [True, True, False], "000"),
        ("hour(a)", ["2024-03-31T01:30:00Z", "2024-07-01 12:00", "soon", "9999-01-01"], [3, 12, None, None], "0011"),
        ("lower(a)", [b"\xff", "A"], [None, "a"], "10"),
    ],
)
def test_text_is_cast_to_what_is_needed_and_a_failure_gives_null(sql, cells, values, failed):
    found = evaluated(sql, {"a": pa.array(cells, pa.binary())}, "Europe/Berlin")
    assert found == (values, [each == "1" for each in failed])


cells = st.one_of(
    st.none(),
    st.binary(max_size=4),
    st.text("0123456789.,-+e tTrue", max_size=7).map(str.encode),
    st.integers(-(2**70), 2**70).map(lambda each: str(each).encode()),
    st.floats().map(lambda each: str(each).encode()),
    st.datetimes().map(lambda each: each.isoformat().encode()),
    st.sampled_from([b"1.234", b"1,234", b"true", b"1711848600", b"2024-03-31 02:30", b"03/04/2024", b"/a?b", b"nan"]),
)
rows = st.lists(st.fixed_dictionaries(dict.fromkeys(ROWS.column_names, cells)), min_size=2, max_size=6)


def check_rows_are_read_alone(sql, some, decimal=None):
    def of(rows):
        columns = {name: pa.array([row[name] for row in rows], pa.binary()) for name in ROWS.column_names}
        return list(zip(*evaluated(sql, columns, "Europe/Berlin", decimal), strict=True))

    assert of(some) == [of([row])[0] for row in some]


@settings(max_examples=600)
@given(st.sampled_from(EXPRESSIONS), rows, st.sampled_from([None, ","]))
def test_a_rows_value_does_not_depend_on_the_other_rows(sql, some, decimal):
    check_rows_are_read_alone(sql, some, decimal)


def test_that_finds_a_function_of_the_whole_column(monkeypatch):
    centred = functions.Function(Kind.NUMBER, (Kind.NUMBER,), lambda x: pa.compute.subtract(x, pa.compute.mean(x)))
    monkeypatch.setitem(functions.FUNCTIONS, "abs", centred)
    with pytest.raises(AssertionError):
        check_rows_are_read_alone("abs(x)", [dict.fromkeys(ROWS.column_names, each) for each in (b"1", b"2")])


def test_a_row_that_arrow_refuses_costs_no_other_row(monkeypatch):
    strict = functions.Function(Kind.NUMBER, (Kind.TEXT, Kind.TEXT), lambda text, _: text.cast(pa.int64()))
    monkeypatch.setitem(functions.FUNCTIONS, "power", strict)
    column = pa.array([*map(str, range(99)), "CANARY"])
    assert evaluated("power(a, b)", {"a": column, "b": column}) == ([*range(99), None], [False] * 99 + [True])


@settings(max_examples=300)
@given(
    st.lists(st.text("0123456789.,-", max_size=7) | st.floats().map(str), max_size=5), st.sampled_from([None, ".", ","])
)
def test_decimals_are_read_at_once_as_they_are_one_by_one(texts, decimal):
    values, faults = read_decimals(pa.array(texts, pa.string()), decimal)
    for at, text in enumerate(texts):
        exact, found = exact_number(text, decimal), [fault for fault, rows in faults if rows[at]]
        if isinstance(exact, tuple):
            assert found == [exact]
        elif abs(exact) <= 10**300:
            assert not found and values[at] == float(exact) and math.isfinite(values[at])


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("x > avg(x)", "avg is not among"),
        ("count(*) > 1", "sees one row"),
        ("lag(x) over (order by t) = 1", "sees one row"),
        ("x in (select x from events)", "sees one row"),
        ("exists (select 1)", "sees one row"),
        ("(select max(x)) = x", "sees one row"),
        ("read_text('/etc/passwd') = 'a'", "read_text is not among"),
        ("getenv('HOME') = 'a'", "getenv is not among"),
        ("t > now()", "now is not among"),
        ("t > current_date", "sees one row"),
        ("t > current_timestamp", "sees one row"),
        ("random() < 0.5", "random is not among"),
        ("uuid() = s", "uuid is not among"),
        ("nextval('a') = 1", "nextval is not among"),
        ("x = $1", "cannot have this"),
        ("x = 1; drop table events", "must be one expression"),
        ("install httpfs", "filter"),
        ("x >", "not valid SQL at character 3"),
        ("s = 'open", "never closed"),
        ("x > n", "Cast one side"),
        ("x + 1", "must be a condition"),
        ("x + 'one' > 1", "'one' is not a number"),
        ("t::timestamp > 5", "mixes a time with a number"),
        ("t > date 'soon'", "must be a time"),
        ("x = 12345678901234567890", "too large to be exact"),
        ("regexp_matches(s, '(')", "cannot take these arguments"),
        ("regexp_matches(s, t)", "needs text in single quotes"),
        ("date_trunc('eon', t) is null", "cannot take these arguments"),
        ("lower(s, s) = 'a'", "does not take 2 arguments"),
        ("lowr(s) = 'a'", "Did you mean 'lower'"),
        ("s::json is null", "A cast may be to"),
        ("b and " * 900 + "b", "too long or too deep"),
    ],
    ids=lambda each: each[:30],
)
def test_what_is_not_of_one_row_or_is_wrong_is_refused_when_the_job_is_read(sql, cause):
    job = {
        "fields": {"id": "user"},
        "statistics": {"it": {"type": "distinct_count", "epsilon": 1, "expected": 9, "filter": sql}},
    }
    with pytest.raises(pp.PanprivError, match=r"statistics\.it\.filter") as refusal:
        load_job(job)
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("derive", "cause"),
    [
        ({"a": "b + 1", "b": "a + 1"}, "derived from itself"),
        ({"a": "1", "A": "2"}, "differ only in letter case"),
        ({"a0": "x + x"} | {f"a{at + 1}": f"a{at} + a{at}" for at in range(40)}, "too long"),
        ({"user": "'one'"}, "derived from no column"),
    ],
)
def test_wrong_derived_columns_are_refused(derive, cause):
    with pytest.raises(pp.PanprivError, match=cause):
        pp.plan(
            {
                "fields": {"id": "user"},
                "derive": derive,
                "statistics": {"it": {"type": "event_summary", "epsilon": 1, "events_per_id": 1}},
            }
        )


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=8))
def test_any_text_is_an_expression_or_a_plain_error(words):
    column = pa.array(["1", "x"])
    try:
        values, _ = evaluated(" ".join(words), defaultdict(lambda: column, a=column))
    except pp.PanprivError:
        return
    assert len(values) == 2
