"""Reading the page as a person would, by what it says."""

from playwright.sync_api import expect

from tests.api.console.scenarios import LABEL, MARKUP, NODE, SERVICE


def row(page, table, name):
    named = page.get_by_role("button", name=name, exact=True)
    return page.locator(f"#{table} tbody tr").filter(has=named)


def figure(page, name):
    return page.locator("#summary > div").filter(has=page.get_by_text(name, exact=True))


def assert_markup_stays_text(page, with_label):
    expect(page.locator("#map")).to_contain_text(NODE[:10])
    page.locator("#map .node").first.hover()
    expect(page.locator("#tip strong")).to_have_text(NODE)
    for table, name, other in (("services", SERVICE, NODE), ("nodes", NODE, SERVICE)):
        row(page, table, name).get_by_role("button").click()
        expect(page.locator("#inspector h2")).to_have_text(name)
        expect(page.locator("#inspector td .link")).to_have_text(other)
    if with_label:
        expect(page.locator("#inspector .label")).to_have_text(f"rack={LABEL}")
    page.get_by_text("The plan in full").click()
    expect(page.locator("#tables")).to_contain_text(SERVICE)
    assert page.locator(MARKUP).count() == 0
