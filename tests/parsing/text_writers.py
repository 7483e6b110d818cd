"""Correct writers of each text format. Each takes the names and the rows, and gives the text."""

import csv
import datetime as dt
import io
import json
import re


def by_csv(**options):
    def write(names, rows):
        csv.writer(text := io.StringIO(newline=""), **options).writerows([names, *rows] if names else rows)
        return text.getvalue()

    return write


def _lines(write_row, header=None):
    return lambda names, rows: (header or write_row)(names) * bool(names) + "".join(map(write_row, rows))


def _as_spark(value):
    escaped = value.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"' if re.search(r'[,"\r\n]', value) else value


def _on_one_line(value):
    return re.sub(r"[\t\r\n]", " ", value)


def _as_a_word(value):
    word = _on_one_line(value)
    return word if re.fullmatch(r'[^\s"]+', word) else '"' + word.replace('"', '""') + '"'


def aligned(names, rows, pad=str.ljust, gap="  "):
    """As `column -t` does, which makes each column as wide as its widest value."""
    table = [[" ".join(value.replace("\0", " ").split()) for value in row] for row in [names, *rows]]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "".join(gap.join(map(pad, row, widths)).rstrip() + "\n" for row in table)


def _directives(names):
    return f"#Version: 1.0\n#Fields: {' '.join(names)}\n"


DELIMITED = {
    **{f"doubled quotes and {each!r}": by_csv(delimiter=each) for each in ",;\t|"},
    "all quoted": by_csv(quoting=csv.QUOTE_ALL, lineterminator="\n"),
    "a bare line feed": by_csv(lineterminator="\n"),
    "a bare return": by_csv(lineterminator="\r"),
    "Spark": _lines(lambda row: ",".join(map(_as_spark, row)) + "\n"),
    "an escape character": by_csv(doublequote=False, escapechar="\\"),
    "tabs and no quoting": _lines(lambda row: "\t".join(re.sub(r"[\t\n]", " ", each) for each in row) + "\n"),
}
SPACED = {
    "spaces": _lines(lambda row: " ".join(map(_as_a_word, row)) + "\n"),
    "spaces, by Python's csv": by_csv(delimiter=" "),
    "aligned": aligned,
    "aligned to the right": lambda names, rows: aligned(names, rows, str.rjust),
    "W3C": _lines(lambda row: " ".join(map(_as_a_word, row)) + "\n", _directives),
    "W3C with tabs": _lines(lambda row: "\t".join(map(_on_one_line, row)) + "\n", _directives),
}


def _objects(write):
    return lambda names, rows: write([dict(zip(names, row, strict=True)) for row in rows])


JSON = {
    "lines": _objects(lambda objects: "".join(json.dumps(each) + "\n" for each in objects)),
    "lines in UTF-8": _objects(lambda objects: "\n".join(json.dumps(each, ensure_ascii=False) for each in objects)),
    "run together": _objects(lambda objects: "".join(map(json.dumps, objects))),
    "spread over lines": _objects(lambda objects: "\n".join(json.dumps(each, indent=1) for each in objects)),
    "an array": _objects(json.dumps),
    "an indented array": _objects(lambda objects: json.dumps(objects, indent=1)),
}
wrapped_json = _objects(lambda objects: json.dumps({"Records": objects}))
prefixed_json = _objects(lambda objects: "".join(f"10:00 INFO {json.dumps(each)}\n" for each in objects))


def access_log(names, rows):
    """As nginx does. The ID is the user's name, and the other text is the path and the user agent."""

    def escaped(value):
        return re.sub(r'["\\\x00-\x1f]', lambda match: f"\\x{ord(match[0]):02X}", value)

    lines = []
    for row in rows:
        event = dict(zip(names, map(escaped, row), strict=True))
        time = dt.datetime.fromisoformat(event["time"]).strftime("%d/%b/%Y:%H:%M:%S +0000")
        request = f"GET /{event['note']} HTTP/1.1"
        lines.append(f'192.0.2.1 - {event["user"] or "-"} [{time}] "{request}" 200 1 "-" "{event["query"]}"\n')
    return "".join(lines)
