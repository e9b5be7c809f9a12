import pytest
from playwright.sync_api import expect

from benchmarks.browser import chromium, console
from tests.support import require_program

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def served(shared_daemon):
    """A console in front of the daemon that many tests share."""
    with console("--endpoint", shared_daemon.endpoint) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium(require_program("chromium", "chromium")) as running:
        yield running.new_context(viewport={"width": 1280, "height": 720})


@pytest.fixture
def page(browser):
    """Any script error, or anything that the security policy had to stop, fails the test."""
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.on("console", lambda line: "Security Policy" in line.text and errors.append(line.text))
    yield page
    page.close()
    assert not errors


@pytest.fixture
def operator(page, served, client):
    page.goto(served.operator_url)
    expect(page.locator(".card")).to_have_count(5)
    return page
