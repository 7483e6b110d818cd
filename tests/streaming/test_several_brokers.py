"""A cluster that gives half an answer, loses records, or asks who the job is."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from panpriv_beam.connectors.kafka.kafka_client import SECONDS
from tests.streaming import servers
from tests.streaming.broker import Brokers
from tests.streaming.operating import Operator
from tests.streaming.topics import Topics


@pytest.fixture(scope="module")
def brokers(tmp_path_factory):
    with Brokers(tmp_path_factory.mktemp("brokers"), 3) as cluster:
        yield cluster


def operator_of(brokers, folder, replicas, **config):
    topics = Topics(brokers.kafka, len(replicas), replicas, **config)
    return Operator(brokers.kafka, None, folder, size=2, lateness=1, topics=topics)


def test_no_window_closes_while_one_broker_cannot_be_reached(brokers, tmp_path):
    with operator_of(brokers, tmp_path, [[1], [2]]) as operator:
        run = operator.start(operator.job())
        with brokers.kafka.links[1].cut():
            first = operator.next_window()
            operator.send(["tick"] * 56, first + 0.5)
            time.sleep(2 * SECONDS + 6)  # One query that was asked after the window's end has timed out by then.
            assert operator.published() == {}
            operator.said(run, "the brokers do not answer")
        operator.wait_past(first, run)
        assert operator.published()[first]["value"] == 56


def test_an_unclean_election_withholds_the_open_window(brokers, tmp_path):
    """Three jobs see the same one: one is stopped and the log grows again, one runs, and one has lost nothing."""
    unclean = {"unclean.leader.election.enable": "true"}
    for name in ("stopped", "running", "whole"):
        (tmp_path / name).mkdir()
    with (
        operator_of(brokers, tmp_path / "stopped", [[2, 3]], **unclean) as stopped,
        operator_of(brokers, tmp_path / "running", [[2, 3]], **unclean) as running,
        operator_of(brokers, tmp_path / "whole", [[2, 3]], **unclean) as whole,
    ):
        patient = {"size": "2s", "allowed_lateness": "45s"}
        jobs = {each: each.job(True, window=patient, secret="${PANPRIV_SECRET}") for each in (stopped, running, whole)}
        runs = {each: each.start(job) for each, job in jobs.items()}
        window = stopped.next_window()
        time.sleep(window - time.time())
        for each in jobs:
            each.send(["tick"] * 400, window)
        brokers.stop(3)
        for each in (stopped, running):
            each.send(["tick"] * 600, window)
        time.sleep(2)
        runs[stopped].terminate()
        stopped.ended(runs[stopped])
        brokers.stop(2)
        brokers.start(3)
        stopped.send(["tick"] * 900, window)
        runs[stopped] = stopped.start(jobs[stopped])
        brokers.start(2)
        whole.wait_past(window, runs[whole])
        assert whole.published()[window]["value"] == 400 and not whole.named()
        for each in (stopped, running):
            each.wait(lambda each=each: window in each.named("has lost its last records"), "the window", runs[each])
            assert each.published() == {}


class TokenEndpoint(BaseHTTPRequestHandler):
    """It gives an unsigned token, which the broker takes."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        is_known = (
            self.headers["Authorization"]
            == "Basic " + base64.b64encode(f"job:{servers.KAFKA_PASSWORD}".encode()).decode()
        )
        parts = [{"alg": "none"}, {"sub": "job", "iat": int(time.time()) - 5, "exp": int(time.time()) + 3600}]
        token = "".join(
            base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=") + "." for each in parts
        )
        self.send_response(200 if is_known else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token} if is_known else {}).encode())

    def log_message(self, *_):
        """Nothing is logged."""


def test_a_job_logs_in_with_oauth_and_needs_no_rights_on_a_group(tmp_path):
    with (
        Brokers(tmp_path, 1) as brokers,
        ThreadingHTTPServer(("127.0.0.1", 0), TokenEndpoint) as endpoint,
        operator_of(brokers, tmp_path, [[1]]) as operator,
    ):
        threading.Thread(target=endpoint.serve_forever, daemon=True).start()
        operator.callback(endpoint.shutdown)
        group, rule = (
            (ResourceType.GROUP, "*", ResourcePatternType.LITERAL),
            (AclOperation.ALL, AclPermissionType.ALLOW),
        )
        for created in brokers.admin.create_acls([AclBinding(*group, "User:ANONYMOUS", "*", *rule)]).values():
            created.result(60)
        config = {
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "OAUTHBEARER",
            "sasl.jaas.config": 'OAuthBearerLoginModule required clientId="job" clientSecret="${PASSWORD}";',
            "sasl.oauthbearer.token.endpoint.url": f"http://127.0.0.1:{endpoint.server_port}/token",
        }
        source = {"bootstrap_servers": brokers.oauth_address, "config": config}
        assert "right to read that group" in operator.ended(
            operator.launch(operator.job(source=source | {"group": "g"})), 2
        )
        operator.keep_sending()
        time.sleep(1)
        run = operator.start(operator.job(True, source))
        assert operator.assert_all_published_or_named(operator.next_window(), run) == set()
