"""The benchmark command at tiny sizes. These tests check what it reports, never how fast."""

import contextlib
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.support.mounts import CHECKOUT, PATIENCE, environment, mount_points, wait_until
from tools.bench import chart, lab, report
from tools.bench.bystander import Bystander, Waits
from tools.bench.catalog import BENCHMARKS
from tools.bench.filesystems import Txfs, mounted
from tools.bench.results import Goal, Result, Row
from tools.bench.sizes import TINY
from txfs.compiled import is_compiled

SVG = "{http://www.w3.org/2000/svg}"
LONG = 400
PARTS = 4


@pytest.fixture
def place(scratch, monkeypatch, tmp_path_factory):
    # Or each run would compile the daemon and its libraries again.
    monkeypatch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.getbasetemp() / "bytecode"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "")
    (scratch / "a place").mkdir()
    return scratch / "a place"


@contextlib.contextmanager
def started(place, *arguments, **variables):
    command = [sys.executable, "-m", "tools.bench", "--tiny", "--scratch", place, *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=CHECKOUT, env=environment() | variables, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()  # unlike a kill, this lets it end its daemons


def bench(place, *arguments, status=0, **variables):
    with started(place, *arguments, **variables) as process:
        output, errors = process.communicate(timeout=LONG)
    assert process.returncode == status, errors
    assert_nothing_left(place)
    return errors if status else output


def mounts_in(place):
    return [point for point in mount_points() if point.is_relative_to(place)]


def assert_nothing_left(place):
    assert not mounts_in(place)
    assert not list(place.iterdir())
    for command_line in Path("/proc").glob("[0-9]*/cmdline"):
        with contextlib.suppress(OSError):
            assert bytes(place) not in command_line.read_bytes()


@pytest.mark.timeout(LONG + PATIENCE)
@pytest.mark.parametrize("part", range(PARTS))
def test_every_benchmark_reports_its_figures(place, part):
    names = list(BENCHMARKS)[part::PARTS]
    results = json.loads(bench(place, "--json", "--only", *names))
    assert [result["name"] for result in results] == names
    for result in results:
        assert result["rows"]
        for row in result["rows"]:
            assert row["series"]
            assert all(len(series["samples"]) == 1 for series in row["series"].values())
            for goal in row["goals"]:
                unmeasured = goal["verdict"] == "not measured"
                assert unmeasured == (goal["peer"] in result["missing"]), (row["title"], goal)
        if result["name"] == "small-files":
            creates = result["rows"][0]["series"]
            assert creates["floor"]["round_trips"][0] >= 2  # a create and a write, at least
            assert creates["txfs plain"]["round_trips"][0] >= 2


def test_partial_runs_accumulate_in_the_page(scratch, place):
    page = Path(shutil.copy(CHECKOUT / "docs" / "benchmarks.md", scratch))
    method = page.read_text().partition("<!-- end overview -->")[2].partition("<!-- begin")[0]
    results = "--results", scratch / "results.json"
    bench(place, "--only", "batching", "--rounds", "2", *results)
    bench(place, "--only", "recovery", *results, "--write-docs", scratch)
    text = page.read_text()
    assert "`batching`, rounds: 2" in text and "`recovery`, rounds: 1" in text
    assert "python -m tools.bench --tiny --rounds 2`" in text
    assert ("txfs compiled" if is_compiled() else "txfs not compiled") in text
    assert "Not run: jobs, commit, small-files" in text
    assert str(scratch) not in text
    assert method and method in text
    labels = [label.text for label in ElementTree.parse(scratch / "benchmarks.svg").iter()]
    assert "16 committers / 1 committer" in labels
    bench(place, "--no-run", *results, "--write-docs", scratch)
    assert page.read_text() == text


def test_the_overview_shows_the_weakest_result_of_each_benchmark():
    rate = Row("Rate", "MiB/s", [Goal("ours", None, "at least", 100)])
    wait = Row("Wait", "ms", [Goal("ours", None, "at most", 100), Goal("other")])
    for row, name, value in (rate, "ours", 90), (wait, "ours", 50), (wait, "other", 900):
        row.add(name, value)
        row.judge()
    results = [
        Result(name, "full", "command", "hardware", 1, rows=rows)
        for name, rows in (("both", [wait, rate]), ("one", [wait]))
    ]
    assert report.overview(results, []).splitlines()[2:4] == [
        "| `both` | **1 of 2** | Rate (ours) | 90 MiB/s | at least 100 MiB/s |",
        "| `one` | 1 of 1 | Wait (ours) | 50 ms | at most 100 ms |",
    ]


def test_the_bystander_sees_a_stall_of_the_daemon(place):
    with lab.opened(place, TINY, None) as opened, opened.session(1):
        mount, waits = mounted(Txfs(opened)), Waits()
        with Bystander(mount, waits).watching("a stop", "one"):
            mount.daemon.send_signal(signal.SIGSTOP)
            time.sleep(0.5)
            mount.daemon.send_signal(signal.SIGCONT)
    series = waits.rows["a stop"].series
    assert 0 < series["one"].median < 250 < series["one, on the clock"].median


def test_a_daemon_stops_although_another_namespace_holds_its_mount(place):
    with lab.opened(place, TINY, None) as opened, opened.session(1):
        mount = mounted(Txfs(opened))
        command = ["unshare", "--mount", "sh", "-c", "echo; read -r line"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            holder.stdout.readline()
            mount.unmount()
            assert (mount.daemon.returncode, holder.poll()) == (0, None)


def test_kept_stores_are_reused_and_never_changed(scratch, place):
    def run():
        bench(place, "--only", "recovery", "--keep-stores", scratch / "stores")
        return {path: path.stat().st_mtime_ns for path in (scratch / "stores").rglob("*")}

    first = run()
    assert first and run() == first


def test_a_missing_peer_is_named_with_its_package(scratch, place):
    (scratch / "bin").mkdir()
    for program in ("fusermount3", "sh", "cat"):
        (scratch / "bin" / program).symlink_to(shutil.which(program))
    output = bench(place, "--only", "commit", PATH=str(scratch / "bin"))
    assert "git is missing; run `sudo apt install git`" in output
    assert "view / git = none" in output


def test_a_file_that_holds_no_results_is_refused_and_kept(scratch, place):
    (scratch / "notes").write_text("mine")
    assert "not a results file" in bench(place, "--results", scratch / "notes", status=1)
    assert (scratch / "notes").read_text() == "mine"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(place, number):
    with started(place, "--only", "small-files", "--rounds", "100000") as process:
        wait_until(lambda: len(mounts_in(place)) >= 3)
        process.send_signal(number)
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 130, errors
    assert_nothing_left(place)


@pytest.mark.parametrize(
    ("goal", "value", "verdict"),
    [
        (Goal("ours", "theirs", "at least", 0.5), 0.5, "met"),
        (Goal("ours", "theirs", "at least", 0.6), 0.5, "missed"),
        (Goal("ours", "theirs", "at most", 0.6), 0.5, "met"),
        (Goal("ours", None, "at most", 1), 2, "missed"),
        (Goal("ours", "theirs"), 0.5, "reported"),
        (Goal("ours", "absent", "at least", 1), None, "not measured"),
    ],
)
def test_medians_are_judged_and_misses_are_shown(goal, value, verdict):
    row = Row("Work & more", "ms", [goal])
    for ours, theirs in [(1, 4), (90, 3), (2, 5)]:
        row.add("ours", ours)
        row.add("theirs", theirs)
    row.judge()
    assert (goal.value, goal.verdict) == (value, verdict)
    results = [Result("name", "full", "command", "hardware", 3, rows=[row])]
    table = report.figures(results)
    assert "ours: 2 ms (1 to 90)" in table
    assert ("**missed**" in table) == (verdict == "missed")
    drawing = ElementTree.fromstring(chart.draw(results))
    [line, *_] = [text for text in drawing.iter(f"{SVG}text") if text.text == "target"]
    bars = list(drawing.iter(f"{SVG}rect"))[1:]
    left_of_target = [float(bar.get("x")) < float(line.get("x")) for bar in bars]
    assert left_of_target == {"met": [False], "missed": [True]}.get(verdict, [])


@pytest.mark.parametrize(("stolen", "is_said"), [(0.01, False), (0.3, True)])
def test_a_run_on_a_busy_hypervisor_says_so(stolen, is_said):
    result = Result("commit", "full", "bench", "a machine", 1, stolen=stolen)
    for text in report.text(result), report.overview([result], []):
        assert ("a hypervisor took 30% of" in text) == ("hypervisor" in text) == is_said
