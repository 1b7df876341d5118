import logging
import shutil
import signal

import matplotlib
import pytest
from hypothesis import settings

from flowsheets import catofin, reverse_flow, smb
from pyomo_rc.dynamics import linearization

# It copies DENSE_STATES as it is imported, which must not happen while a test has patched that.
from pyomo_rc.steady.design import designer  # noqa: F401
from tests.support import models

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tank():
    return models.reacting_tank()


@pytest.fixture(scope="session")
def linear():
    return models.linear_tank()


@pytest.fixture(scope="session")
def smb_model():
    return smb.build()


@pytest.fixture(scope="session")
def smb_plant():
    return smb.build(resolution=2)


@pytest.fixture(scope="session")
def bed():
    return catofin.build()


@pytest.fixture(scope="session")
def reactor():
    return reverse_flow.build()


@pytest.fixture
def ctrl_c():
    """As in a terminal. A job that a shell has put in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "pyomo_rc")
    return caplog


@pytest.fixture(params=["dense", "matrix-free"])
def either_path(request, monkeypatch):
    """Small models take the path of large ones too."""
    if request.param != "dense":
        monkeypatch.setattr(linearization, "DENSE_STATES", 0)


@pytest.fixture(scope="session")
def browser():
    """Chromium without a window. With both paths given, Selenium downloads nothing."""
    driver = shutil.which("chromedriver")
    program = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if not (driver and program):
        pytest.skip("It needs Chromium and its chromedriver.")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1200,1000"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session
