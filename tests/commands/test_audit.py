import dataclasses
import json
import random

import numpy as np
import pytest

import panpriv_beam as pp
from panpriv_beam.cells import release
from panpriv_beam.cells.counters import Counters
from panpriv_beam.commands.audit import membership, release_noise, snapshots, verdict
from panpriv_beam.privacy import noise, seal
from panpriv_beam.sketches import byte_format
from panpriv_beam.sketches.sketch import Sketch
from tests.catalogue import BOTH_NEIGHBORS, STATISTICS

USERS = {"type": "distinct_count", "epsilon": 1, "expected": 5000}


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(membership, "_TRIALS", 12_000)
    monkeypatch.setattr(membership, "_WORK_BYTES", 4 * 10**6)
    monkeypatch.setattr(membership, "_RELEASES", (120, 120))
    monkeypatch.setattr(release_noise, "_RELEASES", 300)
    monkeypatch.setattr(snapshots, "_TRIALS", 600)


def audited(statistic):
    (result,) = pp.audit({"it": statistic})["statistics"].values()
    return result


@pytest.mark.parametrize("deletions", [False, True])
def test_the_audit_is_sharp(panpriv, deletions):
    job = panpriv.write_job(statistics={"users": USERS | {"deletions": deletions}})
    result = json.loads(panpriv("audit", job, "--json"))["statistics"]["users"]
    assert 0.8 * result["state"]["claimed_epsilon"] < result["measured_epsilon"] <= result["state"]["claimed_epsilon"]
    assert (result["claimed_epsilon"], result["passed"]) == (1, True)
    assert result["reconstruction"]["recovered"] <= result["reconstruction"]["allowed"] < 0.73


@pytest.mark.parametrize(
    "statistic",
    [
        pytest.param(each, id=name, marks=[pytest.mark.slow] if each.neighbors == "replace" else [])
        for name, each in BOTH_NEIGHBORS.items()
    ],
)
def test_no_statistic_exceeds_its_claim(statistic, brief, monkeypatch):
    if statistic.type == "top_items":  # An item's budget is spread over many cells, so it takes more trials to see.
        statistic = dataclasses.replace(statistic, epsilon=16)
        monkeypatch.setattr(membership, "_affordable", lambda _, releasing=True: 2000)
    result = audited(statistic)
    assert result["passed"]
    assert 0.1 * statistic.guarantee.state_epsilon < result["measured_epsilon"] <= statistic.guarantee.state_epsilon


def uncached(statistic):
    """With an epsilon of its own, so that no other test meets a layout that was chosen under a planted fault."""
    return dataclasses.replace(statistic, epsilon=statistic.epsilon * 1.01)


def half_the_noise(monkeypatch):
    private = Counters.private.__func__
    halved = lambda *given: dataclasses.replace(private(*given), flip=private(*given).flip // 2)  # noqa: E731
    monkeypatch.setattr(Counters, "private", classmethod(halved))
    draw = noise.laplace
    monkeypatch.setattr(noise, "laplace", lambda scale, size: draw(scale // 2, size))


def no_release_noise(monkeypatch):
    monkeypatch.setattr(release, "noised", lambda sums, _: sums)


def half_the_release_noise(monkeypatch):
    scales = release.scales
    monkeypatch.setattr(release, "scales", lambda *given: tuple(scale // 2 for scale in scales(*given)))


def the_same_noise(monkeypatch):
    newborn = Sketch.newborn.__func__

    def seeded(*given):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(noise, "_entropy", random.Random(1).randbytes)
            return newborn(*given)

    monkeypatch.setattr(Sketch, "newborn", classmethod(seeded))


def an_exact_count(monkeypatch):
    update, to_bytes, counts = Sketch.update, Sketch.to_bytes, [0]

    def counting(self, ids, *rest):
        self.count = getattr(self, "count", 0) + len(ids)
        update(self, ids, *rest)

    def saving(self):
        counts[0] = getattr(self, "count", 0)
        return to_bytes(self)

    encode = byte_format.encode
    monkeypatch.setattr(Sketch, "update", counting)
    monkeypatch.setattr(Sketch, "to_bytes", saving)
    monkeypatch.setattr(byte_format, "encode", lambda header, body: encode(header | {"seen": f"{counts[0]:09}"}, body))


@pytest.mark.parametrize("name", ["distinct", "frequencies"])
@pytest.mark.parametrize(
    ("plant", "reason"),
    [
        (half_the_noise, "too weak"),
        (no_release_noise, "release noise"),
        (the_same_noise, "reused"),
        (an_exact_count, "a count"),
    ],
)
def test_planted_faults_are_caught(plant, reason, name, brief, monkeypatch):
    statistic = uncached(STATISTICS[name])
    plant(monkeypatch)
    result = audited(statistic)
    assert not result["passed"]
    assert reason in " ".join(result["reasons"])


@pytest.mark.parametrize("name", STATISTICS)
def test_release_noise_of_half_the_strength_is_caught(name, brief, monkeypatch):
    half_the_release_noise(monkeypatch)
    monkeypatch.setattr(verdict, "_attack_open_state", lambda *_: (None, None, []))  # It reads no release.
    result = audited(uncached(STATISTICS[name]))
    assert not result["passed"] and not result["release_noise"]["passed"]


@pytest.mark.parametrize("deletions", [False, True])
def test_a_state_with_no_noise_fails_and_is_reconstructed(panpriv, brief, deletions):
    job = panpriv.write_job(
        statistics={"users": USERS | {"pan_private": False, "expected": 200, "deletions": deletions}}
    )
    assert (
        json.loads(panpriv("audit", job, "--json", status=1))["statistics"]["users"]["reconstruction"]["recovered"]
        > 0.95
    )
    if not deletions:
        assert "pan_private is false" in panpriv("audit", job, status=1)


@pytest.mark.parametrize("deletions", [False, True])
def test_two_snapshots_are_a_stated_limit_without_a_secret_and_fail_with_one(panpriv, brief, deletions):
    def attack(**settings):
        job = panpriv.write_job(statistics={"users": USERS | {"deletions": deletions, "expected": 500}}, **settings)
        return json.loads(panpriv("audit", job, "--json"))["statistics"]["users"]["two_snapshots"]

    bare = attack()
    assert bare["succeeded"] and bare["visitors_named"] > 0.5 and bare["others_named"] == 0
    assert "a stated limit" in panpriv("audit", "job.yaml")
    sealed = attack(secret="${NOT_NEEDED}")
    assert not sealed["succeeded"] and abs(sealed["visitors_named"] - sealed["others_named"]) < 0.1


@pytest.mark.parametrize("name", ["distinct", "frequencies", "sum_universe"])
def test_the_seal_alone_passes_unless_it_reuses_its_key_stream(name, brief, monkeypatch):
    job = {"fields": {"id": "user"}, "secret": "${NOT_NEEDED}"}
    job["statistics"] = {"it": {"type": STATISTICS[name].type, **STATISTICS[name].settings, "pan_private": False}}
    assert pp.audit(job)["passed"]
    derived = seal._derived
    monkeypatch.setattr(seal, "_derived", lambda key, salt: derived(key, b""))
    assert "the seal does not hold" in pp.audit(job)["statistics"]["it"]["reasons"][0]


def test_the_bound_holds_at_its_confidence():
    generator, world = np.random.default_rng(0), np.arange(2000) % 2 == 0
    bounds = [
        membership.epsilon_at_least(world, generator.random(2000) < np.where(world, 0.6, 0.3), 0.05) for _ in range(500)
    ]
    assert np.mean(np.array(bounds) > np.log(2)) < 0.05
    assert np.median(bounds) > 0.8 * np.log(2)
