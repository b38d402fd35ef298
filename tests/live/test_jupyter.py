"""The monitor in a real JupyterLab, and Dask's dashboard, seen by Chromium on loopback."""

import json
import os
import re
import secrets
import subprocess
from contextlib import contextmanager
from pathlib import Path

import nbformat
import psutil
import pytest

import distrecon

from ..helpers import start, wait_until
from .gate import Gate

SLOW_MS = 240_000


@contextmanager
def jupyter_lab(folder):
    """Gives its address with its token. It keeps its files in `folder`, and asks no other host for news."""
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = {**os.environ, **{name: str(folder / ".jupyter" / name) for name in places}}
    environment |= {"JUPYTER_TOKEN": secrets.token_hex(), "PYTHONPATH": str(Path(__file__).parents[2])}
    flags = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", f"--notebook-dir={folder}"),
        *("--LabApp.news_url=None", "--LabApp.extension_manager=readonly", "--expose-app-in-browser"),
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    server = start("jupyterlab", *flags, env=environment, stderr=subprocess.DEVNULL)
    try:
        record = folder / ".jupyter/JUPYTER_RUNTIME_DIR" / f"jpserver-{server.pid}.json"
        wait_until(lambda: record.exists() and record.read_text().endswith("}"))
        yield f"http://127.0.0.1:{json.loads(record.read_text())['port']}", environment["JUPYTER_TOKEN"]
    finally:
        for process in [*psutil.Process(server.pid).children(recursive=True), server]:
            process.kill()
        server.wait()


def test_the_monitor_advances_during_a_run_and_leads_to_the_dashboard(page, series, tmp_path):
    from playwright.sync_api import expect

    store = tmp_path / "<b>$x$.zarr"
    cells = [
        "import pathlib, distrecon\nfrom tests.live.gate import Gate\nGate(pathlib.Path('gate')).hold('invert');",
        f"handle = distrecon.start('qsm', {str(series.folder)!r}, {store.name!r})\nhandle",
        f"distrecon.monitor({store.name!r})",
        "print('frames:', handle.result().sizes['time'])",
    ]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, cells)], metadata=kernel)
    nbformat.write(notebook, tmp_path / "run.ipynb")
    page.set_viewport_size({"width": 1280, "height": 1900})
    page.set_default_timeout(SLOW_MS)
    gate = Gate(tmp_path / "gate")

    with jupyter_lab(tmp_path) as (address, token):
        page.goto(f"{address}/lab/tree/run.ipynb?token={token}")
        page.get_by_text(re.compile(r"Python 3.*\| Idle")).wait_for()
        page.evaluate("void window.jupyterapp.commands.execute('notebook:run-all-cells')")
        monitors = [page.locator(".jp-CodeCell").nth(number) for number in (1, 2)]
        for count in (3, 9):
            gate.allow(count)
            for monitor in monitors:
                expect(monitor.get_by_label("invert")).to_have_attribute("value", str(count), timeout=SLOW_MS)
                expect(monitor).to_contain_text("qsm: running,")
                expect(monitor.locator(".distrecon-monitor").first).to_contain_text(str(store))
                page.wait_for_function(_DRAWN, arg=[monitor.element_handle(), count])
        expect(monitors[1]).to_contain_text("remaining")
        page.screenshot(path=tmp_path / "monitor.png")

        with page.context.expect_page() as opened:
            monitors[1].get_by_role("link", name="Dask's dashboard").click()
        dashboard = opened.value
        dashboard.set_default_timeout(SLOW_MS)
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/status", dashboard.url)
        # The bars of its progress plot, which reach the page over a websocket.
        dashboard.wait_for_function(_TASKS_IN_DASHBOARD, arg="invert")
        dashboard.screenshot(path=tmp_path / "dashboard.png")
        dashboard.close()

        gate.open()
        expect(page.locator(".jp-OutputArea-output").last).to_contain_text("frames: 12", timeout=SLOW_MS)
        for monitor in monitors:
            expect(monitor).to_contain_text("qsm: complete,", timeout=SLOW_MS)
            page.wait_for_function(_DRAWN, arg=[monitor.element_handle(), 12])
            expect(monitor.get_by_role("link")).to_have_count(0)
    assert distrecon.status(store).complete


# Whether this many of a cell's planes have some grey in them. One that is not computed is blue all over.
_DRAWN = """([cell, count]) => [...cell.querySelectorAll('.distrecon-monitor img')].filter(image => {
    const canvas = new OffscreenCanvas(1, 1).getContext('2d');
    canvas.drawImage(image, 0, 0, 1, 1);
    const [red, , blue, alpha] = canvas.getImageData(0, 0, 1, 1).data;
    return alpha && red === blue && image.complete;
}).length === count"""
_TASKS_IN_DASHBOARD = """name => (window.Bokeh?.documents ?? []).some(document =>
    [...document.all_models].some(model => model.data?.name?.some?.(text => String(text).startsWith(name))))"""


@pytest.mark.slow
def test_the_flag_serves_the_dashboard_on_loopback_and_no_other_run_does(series, tmp_path, hold):
    for dashboard in (False, True):
        hold("first field")
        handle = distrecon.start("qsm", series.folder, tmp_path / f"{dashboard}.zarr", dashboard=dashboard)
        wait_until(lambda handle=handle: "running," in str(distrecon.monitor(handle)))
        assert ("dashboard: http://127.0.0.1:" in str(distrecon.monitor(handle))) == dashboard
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == psutil.CONN_LISTEN]
        assert set(listening) <= {"127.0.0.1"} and (listening or not dashboard)
        assert handle.cancel()


def test_the_flag_without_the_extra_gives_the_line_that_installs_it(series, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("distrecon.engine.cluster.dashboard.find_spec", lambda name: None)
    refused = cli("qsm", series.folder, "-o", tmp_path / "a.zarr", "--dashboard")
    assert (refused.code, 'pip install ".[notebook]"' in refused.err) == (2, True)
    assert not (tmp_path / "a.zarr").exists()
