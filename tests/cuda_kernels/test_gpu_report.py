"""benchmarks/gpu_report.py: how it runs its steps, and a rehearsal of them on the simulator."""

import re
import subprocess
import sys

import pytest

import libraries

SCRIPT = libraries.ROOT / "benchmarks" / "gpu_report.py"


@pytest.fixture
def report(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    return libraries.need("gpu_report")


def test_it_goes_on_after_a_step_that_fails_or_hangs(report, tmp_path):
    path = tmp_path / "report.md"
    programs = {
        "Bad": "raise OSError('no device')",
        "Hangs": "import time; print('so far'); time.sleep(600)",
        "Lacks": f"raise SystemExit({report.SKIPPED})",
        "Reads": f"print(open({str(path)!r}).read().count('## '), 'steps are written')",
    }
    steps = [
        report.Step(title, ["-c", program], 1 if title == "Hangs" else 100)
        for title, program in programs.items()
    ]
    outcomes = report.write_report(steps, 400, path, "A trial")
    assert [outcome.title for outcome in outcomes if outcome.failed] == ["Bad", "Hangs"]
    assert re.findall(r"## .*|OSError: .*|so far|\d steps", path.read_text()) == [
        *("## Bad: failed with status 1", "OSError: no device"),
        *("## Hangs: stopped at its time limit", "so far"),
        "## Lacks: skipped",
        *("## Reads: passed", "3 steps"),
        "## Summary",
    ]


def test_steps_that_all_hang_stay_within_the_whole_time(report, tmp_path, monkeypatch):
    now = [0.0]

    def hang(step, seconds):
        now[0] += seconds
        return report.Outcome(step.title, "stopped at its time limit", seconds, "")

    monkeypatch.setattr(report.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(report, "run_step", hang)
    steps = [report.Step(str(share), [], share) for share in (1, 5, 2)]
    outcomes = report.write_report(steps, 80, tmp_path / "report.md", "A trial")
    assert [outcome.seconds for outcome in outcomes] == pytest.approx([10, 50, 20])


def test_a_check_that_misses_or_raises_fails_its_step(report, capsys):
    bench = libraries.need("gpu_steps.bench")
    for error, passes in ((1.0, True), (2.5, False), (float("nan"), False), ("text", False)):
        one = bench.Bench(report.argparse.Namespace(simulate=False))
        with one.attempt("a part"):
            one.check("an error", error, 2)
        assert one.passed() == passes
        assert ("FAILED" not in capsys.readouterr().out) == passes


@pytest.mark.gpu
@pytest.mark.slow
def test_a_rehearsal_of_the_quick_report(device, tmp_path):
    path = tmp_path / "report.md"
    options = "--quick", "--simulate", "--minutes=60", f"--output={path}"
    options += "--workload=precise", "--workload=paper"
    networks = f"--networks={libraries.shared('networks')}"
    run = subprocess.run([sys.executable, SCRIPT, *options, networks], capture_output=True)
    text = path.read_text("utf-8")
    assert run.returncode == 0, text
    assert re.findall(r"^## .*: (.*)", text, re.M) == ["passed"] * 15
    assert "nothing here ran on a GPU" in text
    timed = [line for line in text.splitlines() if re.search(r"\d ms", line)]
    assert all("CPU threads" in line for line in timed)
    assert all("CPU kernels" in line for line in text.splitlines() if "left out" in line)
