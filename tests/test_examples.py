"""The examples run, print their figures and save a picture."""

import importlib
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import MouseEvent

from benchmarks import problems
from exact import normal_limit

EXAMPLES = Path(__file__).parents[1] / "examples"
# The cluster jobs are tested beside their executors.
NAMES = sorted(path.stem for path in EXAMPLES.glob("[!_]*.py") if not path.stem.endswith("_job"))

pytestmark = pytest.mark.filterwarnings("ignore:the chain is too short", "error:Not converged")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run an example as a script in an empty folder, and return what it printed."""

    def run(name, options=""):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *options.split()])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    yield run
    plt.close("all")


def assert_picture(path):
    assert plt.imread(path)[:, :, :3].std() > 0.05


def assert_recovers(text, truth):
    """Each true value is within the scatter that its row of the summary allows."""
    for name, value in truth.items():
        row = re.search(rf"^{re.escape(name)} +(\S+) +(?:\+- )?(\S+)", text, re.MULTILINE)
        mean, sd = map(float, row.groups())
        assert abs(mean - value) < normal_limit(len(truth)) * sd, name


@pytest.mark.parametrize("name", NAMES)
def test_help(name, run, capsys):
    with pytest.raises(SystemExit) as exit:
        run(name, "-h")
    assert exit.value.code == 0 and "--seed" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.slow
def test_quickstart(run):
    assert "151,000 steps" in run("quickstart")
    assert_picture("quickstart.png")


@pytest.mark.slow
def test_well_takes_every_option_and_repeats_with_its_seed(run):
    options = (
        "--depth 0.5 --noise 0.7 --prior-mean 0.2 --prior-precision 2 --start -1 --max-steps 2 "
        "--samples 1e3 --burn 10 --bins 12 --output out.png"
    )
    text = run("well", f"{options} --dynamic")
    for figure in ("acceptance rate", "autocorrelation time", "effective size", "function calls"):
        assert re.search(rf"{figure} +\d", text)
    assert text == run("well", f"{options} --dynamic") != run("well", f"{options} --step-size 0.5")
    assert_picture("out.png")


@pytest.mark.parametrize("options", ["--noise 0", "--step-size 2", "--samples 1.5"])
def test_well_refuses_bad_options(options, run):
    with pytest.raises(SystemExit) as exit:
        run("well", options)
    assert exit.value.code == 2


@pytest.mark.slow
def test_simple_2d_tells_the_jacobians_apart(run):
    text = run("simple_2d", "--samples 1e4 --angle 100")
    wrong, right = map(float, re.findall(r"Jacobian: (\S+)", text))
    assert wrong > 0 == right
    assert_picture("simple_2d.png")


@pytest.mark.slow
def test_the_slider_turns_the_marginal(run, monkeypatch):
    def click_the_middle_of_the_slider():
        figure = plt.gcf()
        _, marginal, cut, track = figure.axes
        x, y = track.transAxes.transform((0.5, 0.5))
        event = MouseEvent("button_press_event", figure.canvas, x, y, 1)
        figure.canvas.callbacks.process(event.name, event)
        assert cut.get_xlabel() == marginal.get_xlabel()
        print(marginal.get_xlabel())

    monkeypatch.setattr(importlib.import_module("_display"), "will_show", lambda *_: True)
    monkeypatch.setattr(plt, "show", click_the_middle_of_the_slider)
    assert "line at 180°" in run("simple_2d", "--samples 1e3")


@pytest.mark.slow
def test_exponential_time_series_agrees_with_quadrature_and_the_reference(run):
    text = run("exponential_time_series", "--samples 4e4 --chains 100 --burn 200")
    mean, error, exact = map(float, re.search(r": (\S+) \+- (\S+);.* (\S+)", text).groups())
    assert abs(mean - exact) < normal_limit(1) * error
    known = problems.reference("decay")
    assert abs(exact - known["mean"][2]) < normal_limit(1) * known["sd"][2] / np.sqrt(known["ess"])
    assert_picture("exponential_time_series.png")


@pytest.mark.slow
def test_table_4_has_five_rows(run):
    text = run("exponential_time_series", "--table --samples 1e3 --chains 50 --burn 20")
    rows = re.findall(r"^\| (\d) \| (\S+) \|.* (\S+) \|$", text, re.MULTILINE)
    assert [" ".join(row[:2]) for row in rows] == ["0 -", "1 dynamic", "1 0.1", "1 0.5", "2 0.1"]
    assert rows[0][2] == "1,000"


@pytest.mark.slow
def test_well_compares_a_stuck_chain_with_a_run_from_many_starts(run):
    text = run("well", "--depth 4 --prior-mean 0.3 --samples 1e3 --burn 10 --compare")
    stuck, share = map(float, re.findall(r"share with x > 0 +(\S+)", text))
    exact = float(re.search(r"by quadrature +(\S+)", text)[1])
    error = float(re.search(r"weight \S+ \+- (\S+)", text)[1])
    assert stuck in (0, 1) and abs(share - exact) < normal_limit(1) * error
    assert_picture("well.png")


def test_ten_line_fit(run):
    assert_recovers(run("ten_line_fit"), {"height": 2, "rate": 0.25, "frequency": 1.8})
    assert_picture("ten_line_fit.png")


@pytest.mark.slow
def test_epidemic_ode(run):
    truth = {"contact": 0.7, "recovery": 0.2, "first": 5, "Reproduction number:": 3.5}
    assert_recovers(run("epidemic_ode"), truth)
    assert_picture("epidemic_ode.png")


@pytest.mark.slow
def test_photon_counts(run):
    assert_recovers(run("photon_counts"), {"peak": 60, "lifetime": 1.5, "dark": 0.8})
    assert_picture("photon_counts.png")


@pytest.mark.slow
def test_line_with_outliers(run):
    text = run("line_with_outliers")
    assert_recovers(text, {"intercept": 1, "slope": 2})
    assert all(f"ydata[{i}]" in text for i in (25, 31, 37))
    assert_picture("line_with_outliers.png")


@pytest.mark.slow
def test_population(run):
    truth = {"log_ka.mean": 0.45, "log_ke.size": -0.75, "log_v.sd[subject]": 0.15, "noise": 0.7}
    assert_recovers(run("population"), truth)
    assert_picture("population.png")


@pytest.mark.slow
def test_heat_equation(run):
    assert_recovers(run("heat_equation"), {"diffusivity": 0.05, "loss": 0.8, "power": 60})
    assert_picture("heat_equation.png")


@pytest.mark.slow
def test_global_fit(run):
    noise = {"noise[280 K]": 0.02, "noise[290 K]": 0.08, "noise[300 K]": 0.04}
    assert_recovers(run("global_fit"), {"rate": 0.2, "energy": 50, **noise})
    assert_picture("global_fit.png")


@pytest.mark.slow
def test_the_evidence_chooses_two_exponentials(run):
    rows = re.findall(r"^ +\d +(\S+) \+- (\S+)", run("how_many_exponentials"), re.MULTILINE)
    (one, two, three), errors = np.array(rows, float).T
    assert two - max(one, three) > normal_limit(2) * np.linalg.norm(errors)
    assert_picture("how_many_exponentials.png")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is always a display")
@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_run_cleanly_with_no_display(name, tmp_path):
    hidden = ("MPLBACKEND", "DISPLAY", "WAYLAND_DISPLAY")
    environment = {key: value for key, value in os.environ.items() if key not in hidden}
    command = [sys.executable, str(EXAMPLES / f"{name}.py")]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert_picture(tmp_path / f"{name}.png")


@pytest.mark.slow
def test_lifetime_image(run):
    covered = float(re.search(r"cover (.*)% of", run("lifetime_image"))[1]) / 100
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 900)
    assert_picture("lifetime_image.png")


def test_assay(run):
    text = run("assay")
    assert_recovers(text, {"half": 9.0, "slope": 1.2})
    low, high = map(float, re.search(r"^B .* from (\S+) to (\S+)", text, re.MULTILINE).groups())
    assert 15 < low < high < 60 and re.search("^C > ", text, re.MULTILINE)
    assert_picture("assay.png")


@pytest.mark.slow
def test_transit_and_velocities(run):
    truth = {"period": 3.1, "depth": 4.0, "swing": 12.0, "gp_timescale[flux]": 0.8}
    assert_recovers(run("transit_and_velocities"), truth)
    assert_picture("transit_and_velocities.png")
