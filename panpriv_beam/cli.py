"""The panpriv command. Each subcommand imports what it needs, so that Beam is loaded only for a job that runs on it."""

import argparse
import atexit
import contextlib
import gc
import io
import json
import os
import signal
import stat
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from panpriv_beam import stopping
from panpriv_beam.errors import OUT_OF_MEMORY, PanprivError, RunnerError
from panpriv_beam.version import VERSION


def command() -> NoReturn:
    """The program: `main`, with SIGTERM taken as Ctrl-C."""
    for number in stopping.SIGNALS:
        signal.signal(number, signal.default_int_handler)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads spin as NumPy loads, and no step needs them.
    gc.set_threshold(50_000)  # Otherwise loading the libraries sets off collection after collection.
    status = main()
    # A runner's threads would keep the process alive, and unloading large libraries takes a while.
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Exits 0 on success, 2 for a mistake that the user can mend, and 1 for a failed audit or pipeline."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A key may not fit the terminal's encoding.
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and arguments.command is not _run:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.beam_options = rest
    try:
        with stopping.Interrupts().at_once():
            return int(arguments.command(arguments))
    except PanprivError as error:
        print(f"panpriv: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(f"panpriv: {OUT_OF_MEMORY}", file=sys.stderr)
        return 2
    except RunnerError as error:
        print(f"panpriv: the pipeline failed. {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("panpriv: stopped.", file=sys.stderr, flush=True)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="panpriv", description="Counts users with private stored state.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def subcommand(function: Any, takes_job: bool = False, has_json: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            function.__name__[1:], help=function.__doc__, description=function.__doc__, allow_abbrev=False
        )
        sub.set_defaults(command=function)
        if takes_job:
            sub.add_argument("job", metavar="JOB.yaml")
        if has_json:
            sub.add_argument("--json", action="store_true", help="print JSON")
        return sub

    init = subcommand(_init)
    init.add_argument("input", metavar="INPUT", help="a file, folder or glob")
    init.add_argument("--id", metavar="F", help="the column of IDs; without it, the columns are listed")
    for role, meaning in (
        ("time", "each event's time"),
        ("key", "what to break the count down by"),
        ("amount", "what to sum"),
    ):
        init.add_argument(f"--{role}", metavar="F", help=f"the column that holds {meaning}")
    init.add_argument(
        "--of", choices=("events", "totals"), help="what --amount summarises: single events, or each ID's total"
    )
    init.add_argument("--window", metavar="SIZE", help="such as 1h, 1d (the default) or 1mo")
    init.add_argument("-o", "--output", metavar="JOB", default="job.yaml")
    init.add_argument(
        "--protection",
        choices=("seal", "noise", "both"),
        help="of the stored state; the default, seal, is not pan-private",
    )
    init.add_argument(
        "--set", metavar="NAME=VALUE", dest="settings", action="append", default=[], help="a setting of input"
    )
    evaluate = subcommand(_evaluate, takes_job=True, has_json=True)
    evaluate.add_argument("--input", metavar="PATH", action="append", default=[], help="in place of the job's own")
    run = subcommand(_run, takes_job=True)
    run.add_argument(
        "--input", metavar="PATH", action="append", default=[], help="a file, folder or glob; twice for two inputs"
    )
    run.add_argument("--output", metavar="PATH", help="a .jsonl, .csv or .parquet file")
    run.add_argument("--detach", action="store_true", help="leave a stream running on its cluster")
    run.add_argument("--attach", action="store_true", help="watch a stream that is running on its cluster")
    run.add_argument("--metrics", metavar="HOST:PORT", help="serve a stream's Prometheus metrics")
    run.add_argument("--until", metavar="TIME", help="your word that a batch input is complete up to this time")
    run.add_argument(
        "--again",
        metavar="TIME",
        action="append",
        default=[],
        help="release the recorded windows that hold this time once more, which spends their budget again",
    )
    run.epilog = "Any other option, given after the job file, goes to Beam: for example --runner=FlinkRunner."
    plan = subcommand(_plan, takes_job=True, has_json=True)
    plan.add_argument("--windows", metavar="N", type=int, help="give the budget over N windows")
    plan.add_argument(
        "--delta", type=float, default=1e-6, help="the delta of the (epsilon, delta) budget (default 1e-6)"
    )
    plan.add_argument("--span", metavar="LENGTH", help="give the total budget over this time, such as 30d or 12mo")
    plan.add_argument("--error", metavar="E", help="give the epsilon for this standard error, such as 500 or 2%%")
    subcommand(_audit, takes_job=True, has_json=True)
    report = subcommand(_report)
    report.add_argument("estimates", metavar="ESTIMATES", help="a file of estimates, or a folder or glob of them")
    report.add_argument("-o", "--output", metavar="PATH", default="report.html", help="a .html or .png file")
    merge = subcommand(_merge, has_json=True)
    merge.add_argument("sketches", metavar="SKETCH", nargs="+")
    merge.add_argument("-o", "--output", metavar="PATH", help="also save the merged sketch")
    merge.add_argument("--overlap", action="store_true", help="give the IDs that two sketches share, not their union")
    merge.add_argument(
        "--secret",
        metavar="NAME_OR_FILE",
        action="append",
        default=[],
        help="the environment variable or file that holds a secret (default PANPRIV_SECRET). "
        "Of several, the first seals the output and all open",
    )
    subcommand(_secret)
    return parser


def _init(arguments: argparse.Namespace) -> int:
    """Write a job file for a log."""
    from panpriv_beam.commands.init.command import Request, init

    init(Request(*(getattr(arguments, name) for name in Request._fields)))
    return 0


def _evaluate(arguments: argparse.Namespace) -> int:
    """Show a job's error against the exact answers. The output is not private."""
    from panpriv_beam.commands.evaluate.errors import evaluated
    from panpriv_beam.commands.evaluate.show import show_evaluation
    from panpriv_beam.jobs.job import load_job
    from panpriv_beam.running.local.cores import usable_cores

    result = evaluated(load_job(arguments.job, arguments.input), usable_cores())
    _print_json(result) if arguments.json else show_evaluation(result)
    return 0


def _run(arguments: argparse.Namespace) -> int:
    """Run a job."""
    from panpriv_beam.commands.run import quick_start

    quick_start.keep_freed_memory()
    quick_start.load_arrow_without_pandas()
    from panpriv_beam.commands.run.command import StreamOptions, run
    from panpriv_beam.jobs.job import load_job

    job = load_job(arguments.job, arguments.input, arguments.output, arguments.until, arguments.again)
    run(job, StreamOptions(arguments.detach, arguments.attach, arguments.metrics), arguments.beam_options)
    return 0


def _plan(arguments: argparse.Namespace) -> int:
    """Give a job's error, memory and lifetime budget, before any data is read."""
    from panpriv_beam.commands.plan.forecast import plan
    from panpriv_beam.commands.plan.show import show_plan
    from panpriv_beam.commands.terminal import console

    result = plan(
        arguments.job, windows=arguments.windows, error=arguments.error, delta=arguments.delta, span=arguments.span
    )
    _print_json(result) if arguments.json else show_plan(result, console())
    return 0


def _audit(arguments: argparse.Namespace) -> int:
    """Measure the privacy of a job's sketches, on synthetic IDs."""
    from panpriv_beam.commands import terminal
    from panpriv_beam.commands.audit.show import show_audit
    from panpriv_beam.commands.audit.verdict import audit

    with terminal.console(stderr=True).status("Attacking the sketches"):
        result = audit(arguments.job)
    _print_json(result) if arguments.json else show_audit(result)
    return 0 if result["passed"] else 1


def _report(arguments: argparse.Namespace) -> int:
    """Draw a file of estimates as one HTML page or a PNG."""
    from panpriv_beam.commands.report.page import report

    report(arguments.estimates, arguments.output)
    print(f"Wrote {arguments.output}")
    return 0


def _merge(arguments: argparse.Namespace) -> int:
    """Estimate the union of saved sketches, such as days into a week, or the overlap of two."""
    from panpriv_beam.commands.merge import merge_files, show_merge

    result = merge_files(arguments.sketches, arguments.output, arguments.overlap, arguments.secret)
    _print_json(result) if arguments.json else show_merge(result)
    return 0


def _secret(_: argparse.Namespace) -> int:
    """Print a new secret, and nothing else."""
    from panpriv_beam.privacy.secret import new_secret

    with contextlib.suppress(OSError):  # A file that the shell has opened for it is then the user's alone.
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            os.chmod(sys.stdout.fileno(), 0o600)
    print(new_secret())
    return 0


def _print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))
