"""The code in the README, the docs and the examples runs, and does what it says."""

import re
import runpy

import numpy as np
import pytest

import pyomo_rc as rc
from flowsheets.__main__ import main
from tests.support.models import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def run_in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_example(name):
    """Run a script of `examples/`, and return its global variables by name."""
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def code_of(page):
    """Join a page's python blocks into one script, since later blocks build on earlier ones."""
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name
)
def test_code_in_the_manual_runs(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), encoding="utf-8")
    names = runpy.run_path(str(tmp_path / "page.py"))
    assert any(type(item).__module__.startswith("pyomo_rc") for item in names.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_tests_and_benchmarks_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(r"\btests/[\w/]+\.\w+", text)
    benchmarks = re.findall(r"tests\.benchmarks\.([a-z_]+)", text)
    paths += [f"tests/benchmarks/{name}.py" for name in benchmarks]
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_modules_that_the_architecture_names_exist():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    folders = [ROOT, ROOT / "pyomo_rc", ROOT / "pyomo_rc/modeling/reading"]
    paths = re.findall(r"`([\w/]+\.py)`", page)
    assert [path for path in paths if not any((f / path).exists() for f in folders)] == []


def source_of(package):
    """Return a package's source text, with strings that are wrapped over lines joined up."""
    files = (ROOT / package).rglob("*.py")
    text = "\n".join(path.read_text(encoding="utf-8") for path in files)
    return re.sub(r'"\n *f?"', "", text)


def test_troubleshooting_quotes_messages_that_exist():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    first_cells = re.findall(r"^\| (`[^|]+)\|", page, re.MULTILINE)
    quotes = re.findall(r"`(.+?)`", " ".join(first_cells))
    # The page writes "..." for the parts of a message that vary.
    phrases = [phrase.strip() for quote in quotes for phrase in quote.split("...")]
    source_text = source_of("pyomo_rc")
    assert phrases
    assert [phrase for phrase in phrases if phrase not in source_text] == []


@slow
def test_the_main_job(tmp_path, capsys):
    assert main([]) == 0
    shown = capsys.readouterr()
    assert "cycles_to_settle" in shown.out and "Closed loop: 100%" in shown.err
    assert (tmp_path / "smb_main.png").stat().st_size > 10_000
    assert main(["smb", "no_such_scenario"]) == 1


def test_tank():
    names = run_example("tank")
    assert names["best"].outputs["end"] == pytest.approx(0.8, abs=1e-6)
    assert names["run"].outputs["mean"][39] == pytest.approx(0.7, abs=1e-5)
    assert names["run"].estimates["k"][39] == pytest.approx(1.5, abs=0.02)
    assert names["start_up"].outputs["end"][19] == pytest.approx(names["css"].outputs["end"])


def test_three_zone_smb():
    outputs = run_example("three_zone_smb")["css"].outputs
    assert outputs["extract"] + outputs["raffinate"] == pytest.approx([0.4, 0.4], rel=1e-6)
    assert len((ROOT / "examples/three_zone_smb.py").read_text().splitlines()) < 60


@slow
def test_temperature_swing():
    names = run_example("temperature_swing")
    outputs = names["css"].outputs
    adsorbed = 2 * 20 * (1 - outputs["slip"])
    released = 20 * outputs["desorbed"] + 15 * outputs["purged"]
    assert adsorbed == pytest.approx(released, rel=1e-7)
    assert names["best"].outputs["slip"] == pytest.approx(0.03, abs=1e-6)
    assert names["run"].settling_time(1e-4, after=5) is not None


@slow
def test_fit_smb():
    table = run_example("fit_smb")["fit"].intervals
    assert np.all((table["lower"] < [3.2, 0.95]) & (table["upper"] > [3.2, 0.95]))


@slow
def test_idaes_flowsheet():
    names = run_example("idaes_flowsheet")
    assert abs(names["run"].errors["ester"].iloc[-1]) < 1e-3


@slow
def test_smb_design():
    with pytest.warns(rc.ResultWarning, match="grid"):
        names = run_example("smb_design")
    objectives = {name: best.objective for name, best in names["designs"].items()}
    assert min(objectives["PowerFeed"], objectives["ModiCon"]) > objectives["most feed"]
    assert objectives["least desorbent"] < 0.509
    assert names["front"]["throughput"].is_monotonic_decreasing


@slow
def test_smb_optimizer():
    names = run_example("smb_optimizer")
    outputs, inputs = names["run"].outputs, names["run"].inputs.iloc[-1]
    assert outputs[["extract_purity", "raffinate_purity"]].to_numpy().min() > 0.95
    assert inputs["Q_F"] > names["flows"]["Q_F"] and inputs["Q_D"] < names["flows"]["Q_D"]


@slow
def test_the_notebook(tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(run.estimates['k'][29])"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.NotebookClient(notebook, timeout=120).execute()
    shown = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert float(shown[-1]["text"]) == pytest.approx(1.4, abs=0.05)
    assert sum("image/png" in output.get("data", {}) for output in shown) == 2


@slow
def test_twin_column_capture():
    names = run_example("twin_column_capture")
    css, outputs = names["css"], names["run"].outputs
    fed = 1.5 * 2 * css.durations[["loading", "elute", "rinse"]].sum()
    assert css.outputs["product"] + css.outputs["lost"] == pytest.approx(fed, rel=1e-6)
    assert css.profile("loading.column[0].c_out[0]").iloc[-1, 0] == pytest.approx(0.7 * 2)
    assert outputs["yield"].min() > 0.992 and names["timed"].outputs["yield"] < 0.81
    assert outputs["yield"].iloc[-1] == pytest.approx(css.outputs["yield"], abs=1e-4)


@slow
def test_column_to_smb():
    names = run_example("column_to_smb")
    table, truth = names["fit"].intervals, np.concatenate(list(names["TRUE"].values()))
    assert np.all(np.abs(table["value"] - truth) < 3 * table["standard_error"])
    true_plant = rc.solve_css(
        names["plant"], inputs=names["best"].inputs, parameters=names["TRUE"], start=names["best"]
    )
    assert true_plant.outputs[["extract_purity", "raffinate_purity"]].min() > 0.948
