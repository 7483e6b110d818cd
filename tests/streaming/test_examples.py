"""The Kafka job file, through the demo, and the Kafka program."""

import sys

from tests import isolation
from tests.command_line import ROOT
from tests.streaming import demo, servers


def test_the_demo_shows_windows(kafka, tmp_path):
    shown = demo.show(kafka, tmp_path, steps=3)
    assert all(abs(row["value"] - truth) < 6 * row["stderr"] for row, truth in shown)
    assert "The same command goes on" in (tmp_path / "panpriv.log").read_text()


def test_the_example_program_publishes(operator, kafka):
    topics, program = operator.topics, ROOT / "pipelines" / "kafka_users.py"
    arguments = [kafka.address, topics.events, topics.estimates, f"--expansion-service={kafka.expansion_service}"]
    arguments += ["--seconds=2", "--finish_bundle_before_checkpointing", *operator.flink.options]
    arguments.append(f"--state-dir={operator.folder / 'state'}")
    sooner = "import runpy; from panpriv_beam.running.beam import resuming; resuming.START_UP = 30 * 10**6;"
    command = [sys.executable, "-c", f"{sooner} runpy.run_path({str(program)!r}, run_name='__main__')", *arguments]
    with servers.running(command, operator.folder / "program.log") as process:
        topics.warm_up(lambda now: {"user": "ann"}, process)
    assert topics.rows[0]["statistic"] == "users"


def test_the_servers_have_no_route_to_or_from_another_machine(flink):
    assert [isolation.ways_out(each.pid) for each in flink.processes] == [[]] * len(flink.processes)
