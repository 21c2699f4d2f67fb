"""Opens pages in headless Chromium, and holds each to no console error and no outside request."""

import csv
import io
import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.support.needs import need

PATIENCE_MS = 120_000
AWKWARD_NAMES = ["<script>alert(1)</script>", "=1+1", "Ørsted 3", '<a href="x">&amp;</a>']


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(program, "Chromium is not installed")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as browser:
        yield browser


@contextmanager
def opened(browser, address, width=1280):
    """`address` is a URL or a file."""
    address = address.as_uri() if isinstance(address, Path) else address
    own = ("data:", "blob:", address.partition("?")[0])
    problems = []
    with browser.new_page(viewport={"width": width, "height": 800}) as page:
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("dialog", lambda dialog: (problems.append("a dialog opened"), dialog.dismiss()))
        page.on("request", lambda request: request.url.startswith(own) or problems.append(request.url))
        page.goto(address)
        try:
            drawn(page)
            yield page
        finally:
            assert not problems, problems


def drawn(page):
    page.wait_for_selector("body[data-ready]")


def saved(page, figure, form):
    """The bytes of the file that a figure's button saves."""
    with page.expect_download() as download:
        page.locator(f"#{figure}").get_by_role("button", name=form, exact=True).click()
    return download.value.path().read_bytes()


def saved_rows(page, figure):
    return list(csv.DictReader(io.StringIO(saved(page, figure, "CSV").decode())))
