import pytest

from tests.streaming import broker, cluster, install
from tests.streaming.operating import Operator


@pytest.fixture(scope="session", autouse=True)
def installed():
    install.install()


@pytest.fixture(scope="session")
def kafka(installed, tmp_path_factory):
    with broker.kafka(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture(scope="session")
def flink(installed, tmp_path_factory):
    with cluster.flink(tmp_path_factory.mktemp("flink")) as running:
        yield running


@pytest.fixture
def operator(kafka, flink, tmp_path):
    with Operator(kafka, flink, tmp_path) as one:
        yield one


@pytest.fixture
def here(kafka, tmp_path):
    with Operator(kafka, None, tmp_path, size=2, lateness=1) as one:
        yield one


@pytest.fixture(params=["here", pytest.param("on Flink", marks=pytest.mark.long)])
def either(request, kafka, tmp_path):
    flink = None if request.param == "here" else request.getfixturevalue("flink")
    with Operator(kafka, flink, tmp_path, size=2, lateness=1) as one:
        yield one
