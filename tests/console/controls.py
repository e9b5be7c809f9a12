"""Working the page as a person would."""

from playwright.sync_api import expect

QUICK = "telescope-pupil"


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def press(page, name):
    button(page, name).first.click()


def verdict(page):
    return expect(page.locator("h1"))


def card(page, name=QUICK):
    return expect(page.locator(f"[data-alignment={name}]"))


def confirm(page, name):
    press(page, name)
    button(page, f"Confirm: {name}").first.press("Enter")


def choose(page, selector, position):
    page.get_by_label(selector, exact=True).select_option(position)
    press(page, f"Set {selector} to {position}")
    expect(page.locator(".bench .pending")).to_have_count(0)
    expect(page.get_by_label(selector, exact=True)).to_have_value(position)
    expect(button(page, "Reset").first).to_be_enabled()
