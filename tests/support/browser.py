"""Headless Chromium, from PATH, which can reach nothing but 127.0.0.1 and files."""

import contextlib

from playwright.sync_api import expect, sync_playwright

from tests.support.brokers import require
from tests.support.waiting import PATIENCE_S

_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


@contextlib.contextmanager
def chromium():
    path = require("chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=path, args=_FLAGS) as browser,
    ):
        yield browser


@contextlib.contextmanager
def visit(browser, url, **options):
    """A page in a context of its own. A script error, a dialog, a breach of the page's security
    policy or a request to another origin fails the test."""
    options.setdefault("viewport", {"width": 1440, "height": 900})
    faults = []
    home = url.partition("#")[0]

    def check_request(request):
        if not request.url.startswith((home, "data:")):
            faults.append(f"requested {request.url}")

    def check_message(message):
        """A connection that a test cuts is logged too, as a resource that failed to load."""
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)

    with browser.new_context(**options) as context:
        page = context.new_page()
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("request", check_request)
        page.on("console", check_message)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        try:
            page.goto(url)
            yield page
        finally:
            assert not faults, faults
