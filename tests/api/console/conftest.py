import pytest

from tests.support.browser import chromium


@pytest.fixture(scope="module")
def browser():
    """Not for the session: Playwright's event loop would get in the way of asynchronous tests."""
    with chromium() as running:
        yield running
