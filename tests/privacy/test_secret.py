import base64
import contextlib
import json
import os
import pickle
from pathlib import Path

import pytest
from apache_beam.utils.secret import RawSecret
from apache_beam.utils.secret import Secret as BeamSecret
from hypothesis import given
from hypothesis import strategies as st

import panpriv_beam as pp
from panpriv_beam.privacy.seal import Seal
from panpriv_beam.privacy.secret import key_of
from panpriv_beam.sketches import byte_format
from tests.catalogue import NOISELESS, STATISTICS, fed

KEY = bytes(range(200, 232))
OTHER = pp.Secret.from_env("OTHER_SECRET")


class Vault(BeamSecret):
    """A secret manager, with Beam's own caching and pickling."""

    def get_secret_bytes(self):
        return os.environ["PANPRIV_SECRET"].encode()


def test_the_command_prints_a_new_secret_and_nothing_else(panpriv):
    first, second = panpriv("secret"), panpriv("secret")
    assert (len(key_of(RawSecret(first))), first.count("\n"), panpriv.err) == (32, 1, "")
    assert first != second


def test_a_file_that_the_secret_is_sent_to_is_for_its_owner_alone(panpriv):
    with open("job.secret", "w") as file, contextlib.redirect_stdout(file):
        os.chmod("job.secret", 0o644)
        panpriv("secret")
    assert os.stat("job.secret").st_mode & 0o777 == 0o600 and key_of(pp.Secret.from_file("job.secret"))


@pytest.mark.parametrize(
    "written",
    [
        KEY,
        KEY.hex().upper().encode() + b"\r\n",
        KEY.hex().encode("utf-16"),
        base64.b64encode(KEY),
        base64.urlsafe_b64encode(KEY)[:-1],
    ],
    ids=range(5),
)
def test_ways_of_writing_a_key(written, tmp_path):
    (tmp_path / "key").write_bytes(written)
    assert key_of(pp.Secret.from_file(tmp_path / "key")) == KEY


@pytest.mark.parametrize(
    "weak",
    ["hunter2", "0" * 64, KEY[:24].hex(), "correct-horse-battery-staple-and-some-more-words", "x y" * 20, "p" * 32],
)
def test_a_weak_secret_is_refused_and_not_quoted(weak, monkeypatch):
    monkeypatch.setenv("WEAK", weak)
    with pytest.raises(pp.PanprivError, match=r"too weak.*panpriv secret") as error:
        STATISTICS["distinct"].sketch().to_bytes(secret=pp.Secret.from_env("WEAK"))
    assert weak not in str(error.value)


def test_a_missing_secret_is_named():
    for missing in (pp.Secret.from_env("NOT_SET"), pp.Secret.from_file("no/such/file")):
        with pytest.raises(pp.PanprivError, match=r"missing.*(NOT_SET|no/such/file)"):
            Seal.of(missing).check()


@pytest.mark.parametrize("given", [KEY.hex(), KEY, {"path": KEY.hex()}, [], RawSecret(KEY.hex())], ids=range(5))
def test_the_secret_itself_is_kept_out_of_a_pipeline(given):
    for transform in (pp.Aggregate, pp.SketchFn):
        with pytest.raises(pp.PanprivError) as error:
            transform(STATISTICS["distinct"], secret=given)
        assert KEY.hex() not in str(error.value)


def test_a_used_seal_travels_without_its_key(secret):
    text = os.environ["PANPRIV_SECRET"]
    for source in (secret, Vault()):
        seal = Seal.for_pipeline(source)
        sealed = seal.close(b"cells", b"here")
        sent = pickle.dumps(seal) + repr([seal, source]).encode()
        assert text.encode() not in sent and bytes.fromhex(text) not in sent
        assert pickle.loads(sent).open(sealed, b"here", "It") == b"cells"


@pytest.mark.parametrize("statistic", NOISELESS.values(), ids=NOISELESS)
def test_a_sealed_sketch_is_new_bytes_each_time_and_opens_whole(statistic, secret):
    sketch = fed(statistic)
    first, second = (byte_format.decode(sketch.to_bytes(secret=secret))[1] for _ in range(2))
    assert sum(a == b for a, b in zip(first, second, strict=True)) < len(first) / 30
    opened = pp.load(sketch.to_bytes(secret=secret), secret=secret)
    assert opened.to_bytes() == sketch.to_bytes()
    assert opened.guarantee.sealed and not pp.load(opened.to_bytes(), secret=secret).guarantee.sealed


def test_rotation(secret):
    saved = fed(STATISTICS["distinct"]).to_bytes(secret=OTHER)
    for attempt, cause in ((None, "no secret is given"), (secret, "another secret")):
        with pytest.raises(pp.PanprivError, match=cause):
            pp.load(saved, secret=attempt)
    resealed = pp.load(saved, secret=[secret, OTHER]).to_bytes(secret=[secret, OTHER])
    assert pp.load(resealed, secret=secret).to_bytes() == pp.load(saved, secret=OTHER).to_bytes()


@given(st.data())
def test_an_altered_sketch_is_refused_even_with_its_checksum_mended(secret, data):
    header, body = byte_format.decode(STATISTICS["distinct"].sketch().to_bytes(secret=secret))
    at = data.draw(st.integers(0, len(body) - 1))
    for broken in (body[:at], bytes(body[:at]) + bytes([body[at] ^ 1]) + body[at + 1 :]):
        with pytest.raises(pp.PanprivError, match="altered"):
            pp.load(byte_format.encode(json.loads(header), [broken]), secret=secret)


@pytest.mark.parametrize(
    "written", ["${PANPRIV_SECRET}", "{path: key}", "[${PANPRIV_SECRET}, ${OTHER_SECRET}, {path: key}]"]
)
def test_a_job_seals_what_it_saves_and_merge_opens_it(panpriv, secret, written):
    text = os.environ["PANPRIV_SECRET"]
    Path("key").write_text(text)
    Path("in.csv").write_text("user,at\n" + "".join(f"{i},2024-01-0{1 + i % 3}\n" for i in range(90)))
    statistics = {"sum": {"type": "cropped_sum", "epsilon": 200, "cap": 3, "universe": 90, "pan_private": False}}
    settings = {"fields": {"id": "user", "time": "at"}, "window": {"size": "1d"}, "shards": 2}
    job = Path(panpriv.write_job(**settings, statistics=statistics, output={"path": "out.csv", "sketches": "days"}))
    job.write_text(f"{job.read_text()}secret: {written}\n")
    assert text not in panpriv("run", job) + panpriv.err + Path("out.csv.guarantee.json").read_text()
    assert "is sealed" in Path("out.csv.guarantee.json").read_text()
    days = sorted(Path("days").iterdir())
    assert json.loads(panpriv("merge", *days, "-o", "all", "--json"))["estimates"][0]["value"] == pytest.approx(90)
    assert "another secret" in panpriv.refusal("merge", "all", "--secret", "OTHER_SECRET")
    assert "2024-01-01T00:00:00Z to 2024-01-04T00:00:00Z" in panpriv("merge", "all", "--secret", "key")
    assert text not in panpriv.refusal("merge", "all", "--secret", text)


@pytest.mark.parametrize(
    ("given", "cause"), [("${NOT_SET}", "NOT_SET is not set"), ("hunter2", "not hold it"), (None, "empty")]
)
def test_a_job_with_a_bad_secret_does_not_start(panpriv, given, cause):
    Path("in.csv").write_text("user\nann\n")
    line = panpriv.refusal("run", panpriv.write_job(secret=given))
    assert cause in line and "hunter2" not in line
    assert not Path("out.jsonl").exists()


def test_merge_seals_a_sketch_again_under_a_new_secret(panpriv, secret):
    Path("a.sketch").write_bytes(
        pp.DistinctCount(epsilon=1, expected=99).sketch().to_bytes(pp.Secret.from_env("OTHER_SECRET"))
    )
    panpriv("merge", "a.sketch", "-o", "a.sketch", "--secret", "PANPRIV_SECRET", "--secret", "OTHER_SECRET")
    assert pp.load(Path("a.sketch").read_bytes(), secret).guarantee.sealed
