"""Rows that look like a header, a footer or a quote's end, and what is then published."""

import pandas as pd
import pytest

from tests.parsing.counting import SUM, published, refusal

ID, BY_QUERY = {"id": "user"}, {"id": "user", "key": "query"}
DAY = "2024-03-04"


def rows(pattern, users):
    return "".join(pattern.format(f"u{each}") + "\n" for each in users)


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize(("third", "time"), [(DAY, {}), (DAY, {"time": "third"}), ("phone", {})])
def test_someone_named_like_a_column_is_a_user(panpriv, delimiter, third, time):
    usual = "{}" + f",shoes,{third}"
    log = f"user,query,third\n{rows(usual, range(9))}query,user,{third}\n{rows(usual, range(9, 20))}"
    assert published(panpriv, log.replace(",", delimiter), BY_QUERY | time) == {"shoes": 20}
    assert published(panpriv, log.replace(",", delimiter), ID | time) == 21


@pytest.mark.parametrize("typed", ["x;user;time;q;y", "x|user|time|q|y", '"a\nq,time,user,x\nb"', "a\rq;user;time;x"])
def test_free_text_is_never_the_header(panpriv, typed):
    log = f"user,time,q\n{rows('{},' + DAY + ',shoes', range(20))}last,{DAY},{typed}\n"
    assert published(panpriv, log, ID | {"time": "time"}) == 21


def test_a_row_that_names_a_column_of_the_path_is_not_the_header(panpriv):
    log = f"user,query\n{rows('{},shoes', range(20))}shop,user\n"
    assert published(panpriv, {"shop=DE/log": log}, ID | {"key": "shop"}) == {"DE": 21}


@pytest.mark.parametrize("later", ["query,user,time\nshoes,{},T", "time,x,user,query\nT,1,{},shoes"])
def test_a_later_header_is_followed_where_it_cannot_be_an_event(panpriv, later):
    header, row = later.replace("T", DAY).split("\n")
    log = f"user,query,time\n{rows('{},shoes,' + DAY, range(9))}{header}\n{rows(row, range(9, 20))}"
    assert published(panpriv, log, BY_QUERY | {"time": "time"}) == {"shoes": 20}


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("user,query\na,shoes\nquery,user\nshoes,b\n", "Line 3 could be a header"),
        ("user,query,x\na,shoes,1\nquery,user,y\nshoes,b,1\n", "Line 3 could be a header"),
        ("user,query\na,shoes\nTotal,shoes\n", "Line 3 could be a row of totals"),
        ("user,query\ntext,string\na,shoes\n", "Line 2 could be a row of types"),
        ('user\tquery\na\t"5 inch\nb\t7 inch"\n', "Line 2 opens a quote"),
        ('user,query\na,"C:\\"\nb,c"\n', r"Line 2 has \""),
        ("user,query,2023\na,shoes,1\nquery,user,2024\nshoes,b,1\n", "Line 3 could be a header"),
        ("user,query,n\na,shoes,1\nTotal,,1\n\n(2 rows)\n", "Line 3 could be a row of totals"),
        ("User,admin,\n\nday,user,n\nmon,a,1\n", "could be its header"),
        ("user note\na x\nb x\neve a\tuser\tc d\neve\tz\tc\n", "could be its header"),
        ("user\na\nb\rc\n", "one ID or two"),
        ("user\nuser;query\na;shoes\n", "could be its header"),
    ],
)
def test_a_line_that_could_be_either_stops_the_job(panpriv, log, cause):
    assert cause in refusal(panpriv, log, ID)


def test_a_time_or_missing_ids_tells_a_row_of_totals_from_a_user(panpriv):
    fields = {"id": "user", "amount": "n"}
    assert published(panpriv, f"user,n,at\na,5,{DAY}\nTotal,5,\n", fields | {"time": "at"}, SUM) == 5
    assert published(panpriv, f"user,n,at\na,5,{DAY}\nTotal,2,{DAY}\n", fields | {"time": "at"}, SUM) == 7
    assert "starts with Total: 1" in panpriv.err
    assert published(panpriv, "user,n\na,5\nTotal,5\n", fields, SUM, {"missing_ids": "Total"}) == 5


@pytest.mark.parametrize("place", [0, 7, 20])
@pytest.mark.parametrize("typed", ['"5 inch', '"a" b', '"a\\"', '"'])
def test_one_quote_changes_no_other_key(panpriv, place, typed):
    usual = '{}\t"red shoes"'
    log = f"user\tquery\n{rows(usual, range(place))}x\t{typed}\n{rows(usual, range(place, 20))}"
    assert published(panpriv, log, BY_QUERY) == {"red shoes": 20}
    assert published(panpriv, log, ID) == 21


@pytest.mark.parametrize("title", ["Group by,User\n\n", "Report;User;March\n", "Report by user\nMade on Monday\n"])
def test_a_title_that_names_the_id_is_passed_over(panpriv, title):
    assert published(panpriv, f"{title}user,at,n\na,{DAY},1\nb,{DAY},1\n", ID) == 2


def test_a_word_may_come_twice_in_the_header_or_the_first_row(panpriv):
    assert published(panpriv, "user\tuser name\tnote\na\tuser\tuser\nb\tx\tuser user\n", ID) == 2


def test_two_quotes_in_a_plain_list_swallow_nobody(panpriv):
    assert "input.quoting" in refusal(panpriv, 'user\n"a,b\nann\nc,d"\n', ID)


def test_tabs_in_a_value_between_spaces_make_no_header(panpriv):
    assert published(panpriv, "user note\neve a\tuser\tc\n" + rows("{} x", range(9)), ID) == 10


def test_a_long_value_in_aligned_columns_is_no_part_of_the_id(panpriv):
    frame = pd.DataFrame({"user": ["ann", "ann", "bob"], "city": ["Oslo", "Rio de Janeiro", "Oslo"], "n": [1, 50, 2]})
    assert published(panpriv, frame.to_string(index=False), ID) == 2


def test_half_an_emoji_is_a_bad_row(panpriv):
    log = rows('{{"user": "{}", "query": "shoes"}}', range(9)) + '{"user": "eve", "query": "\\ud83d"}'
    assert published(panpriv, log, BY_QUERY, source={"on_bad_row": "skip"}) == {"shoes": 9}


def test_a_file_with_no_header_is_not_json_because_of_its_first_user(panpriv):
    columns = {"columns": ["user", "query"]}
    assert published(panpriv, "{x,shoes\n" + rows("{},shoes", range(9)), BY_QUERY, source=columns) == {"shoes": 10}
    assert published(panpriv, "a;1,5\nb;2,5\n", ID, source=columns | {"delimiter": ";"}) == 2


def test_rows_that_two_delimiters_fit_stop_the_job(panpriv):
    assert "input.delimiter" in refusal(panpriv, "a;1,5\nb;2,5\n", ID, source={"columns": ["user", "n"]})


REQUEST = '- - [04/Mar/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 1'


@pytest.mark.parametrize(
    "start",
    ["{} (-)", "{} shop.example", "{} -", "shop.example {}", "shop.example:443 {}", "192.0.2.200:80 {}", "_ {}"],
)
@pytest.mark.parametrize("address", ["192.0.2.{}", "2001:db8::{}"])
def test_the_address_of_an_access_log_is_the_word_that_is_one(panpriv, start, address):
    log = "".join(f"{start.format(address.format(each))} {REQUEST}\n" for each in range(5))
    assert published(panpriv, log, {"id": "remote_addr"}) == 5


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ("192.0.2.{}, 10.0.0.1", "list of forwarded addresses"),
        ("192.0.2.{},10.0.0.1", "list of forwarded addresses"),
        ("192.0.2.{} 10.0.0.1", "either could be"),
        ("hashed{} shop.example", "either could be"),
    ],
)
def test_an_address_in_gap_stops_the_job(panpriv, start, cause):
    log = "".join(f"{start.format(each)} {REQUEST}\n" for each in range(5))
    assert cause in refusal(panpriv, log, {"id": "remote_addr"})


def test_lines_of_a_log_in_a_value_make_no_access_log(panpriv):
    typed = '"' + f"\n192.0.2.1 {REQUEST}".replace('"', '""') * 30 + '"'
    assert published(panpriv, f"remote_addr,note\na,{typed}\nb,x\nc,x\n", {"id": "remote_addr"}) == 3


def test_logfmt_is_named(panpriv):
    assert "logfmt" in refusal(panpriv, rows('level=info msg="page view" user={}', range(5)), ID)
