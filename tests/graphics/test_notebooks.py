"""How often a notebook shows a figure, in a real kernel."""

import json
import subprocess
import sys
from importlib.util import find_spec

import pytest

START = """import curemodels as cm
res = cm.ParametricCure.from_formula("Surv(time, status) ~ sex", cm.datasets.load_colon()).fit()
"""
CELLS = {
    START + "res.plot_survival()": 1,
    "figure = res.plot_cure()": 1,
    "figure": 1,
    "res.plot_cure(); res.plot_coefficients()": 2,
    "import matplotlib.pyplot as plt; res.plot_coefficients(ax=plt.subplots()[1])": 1,
    "res.plot_cure(); plt.show()": 1,
    "figure = res.plot_cure(); display(figure); plt.close(figure)": 1,
    "figure = res.plot_cure(); plt.close(figure); figure": 1,
    "plt.ioff(); res.plot_cure()": 1,
}
RUN = """import json, sys, nbclient, nbformat
cells = [nbformat.v4.new_code_cell(code) for code in json.loads(sys.argv[1])]
nbclient.execute(nbformat.v4.new_notebook(cells=cells))
print([sum("image/png" in output.get("data", ()) for output in cell.outputs) for cell in cells])
"""


@pytest.mark.skipif(not (find_spec("nbclient") and find_spec("ipykernel")), reason="needs Jupyter")
@pytest.mark.slow
def test_a_cell_shows_each_figure_once(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://matplotlib_inline.backend_inline")
    command = [sys.executable, "-c", RUN, json.dumps(list(CELLS))]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.strip() == str(list(CELLS.values())), done.stderr
