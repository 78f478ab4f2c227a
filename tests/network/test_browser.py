"""The dashboard and the report file, in headless Chromium."""

import functools
import http.server
import itertools
import re
import shutil
import subprocess
import threading
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path

import pytest
from network import CHAINS, EARNEST, PARTIES, ROOT, Network, until
from selenium.webdriver import Chrome, ChromeOptions, ChromeService
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

MARKUP = "<img src=x onerror=alert(1)>"
# Each line of text that shows: its box, its colour, and whether it lies within the screen and its own frame.
# The boxes of the digraph's parties come too, as texts that only their own may overlap.
LABELS = """
const walker = document.createTreeWalker(document.querySelector('main'), NodeFilter.SHOW_TEXT);
const sides = ({left, right, top, bottom}) => ({left, right, top, bottom});
const labels = [], owners = [...document.querySelectorAll('g.party')];
while (walker.nextNode()) {
  const [node, range] = [walker.currentNode, document.createRange()];
  const parent = node.parentElement;
  if (!node.data.trim() || parent.closest('details:not([open]) > :not(summary)')) continue;
  range.selectNodeContents(node);
  const frame = (parent.closest('svg g')?.querySelector('rect') ?? parent.closest('.card, main'))
    .getBoundingClientRect();
  // A large picture scrolls in its card, rather than shrink until it cannot be read.
  const screen = parent.closest('svg') && owners.length > 3 ? Infinity : innerWidth;
  for (const box of [...range.getClientRects()].filter(box => box.width > 1)) {
    labels.push({
      text: node.data, ...sides(box), owner: owners.indexOf(parent.closest('g.party')),
      inside: box.left >= frame.left - 1 && box.right <= Math.min(frame.right, screen) + 1,
      colour: getComputedStyle(parent).color,
    });
  }
}
return [labels, owners.map(owner => sides(owner.querySelector('rect').getBoundingClientRect()))];
"""


@pytest.fixture(scope="session")
def browser() -> Iterator[Chrome]:
    options = ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in [
        "--headless",
        "--no-sandbox",
        "--window-size=1240,1000",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]:
        options.add_argument(flag)
    with Chrome(options, ChromeService(shutil.which("chromedriver"))) as chrome:
        yield chrome


def text(browser: Chrome, selector: str) -> str:
    return browser.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)


def open_form(browser: Chrome, network: Network) -> None:
    browser.get(network.dashboard)
    until("the form", lambda: "Start the deal" in text(browser, "form"))


def choose(browser: Chrome, example: str, party: str, how: str, step: str) -> None:
    Select(browser.find_element(By.NAME, "example")).select_by_value(example)
    role = next(role for role in browser.find_elements(By.CLASS_NAME, "role") if role.text.startswith(party))
    Select(role.find_element(By.CLASS_NAME, "how")).select_by_value(how)
    Select(role.find_element(By.CLASS_NAME, "step")).select_by_value(step)


def test_heights_rise_and_balances_show_without_a_reload(browser: Chrome, network: Network) -> None:
    open_form(browser, network)
    browser.execute_script("window.isSamePage = true")
    first = int(text(browser, "#chains .height"))
    until("a higher block", lambda: int(text(browser, "#chains .height")) > first)
    until("balances", lambda: "BAN" in text(browser, "#parties"))
    until("a finished deal", lambda: "completed" in text(browser, "#deals"))
    assert all(name in text(browser, "#network") for name in CHAINS + PARTIES)
    assert browser.execute_script("return window.isSamePage")
    fetched = browser.execute_script(
        "return performance.getEntriesByType('resource').map(entry => entry.name)"
    )
    assert fetched and all(address.startswith(network.dashboard) for address in fetched)


def test_the_form_starts_a_walk_away_and_the_page_follows_it(browser: Chrome, network: Network) -> None:
    open_form(browser, network)
    choose(browser, "two-party", "bob", "halt", "escrow")
    browser.find_element(By.TAG_NAME, "button").click()
    until("the lock", lambda: "100 APR has been locked" in text(browser, "#stuck"))
    assert "running" in text(browser, "#verdict")
    until("the verdict", lambda: "aborted" in text(browser, "#verdict"))
    assert "bob walked away" in text(browser, "#walked")
    assert "alice’s 100 APR sat locked" in text(browser, "#stuck")
    assert "bob paid 1 APRICOT to alice" in text(browser, "#paid")
    assert "no escrow by deadline 4" in text(browser, "#timeline .deviation")
    assert text(browser, "#id code") == browser.current_url.rsplit("/", 1)[1]
    assert re.search(r"\d{4}-\d\d-\d\d [\d:]{8} UTC", text(browser, "main"))


def test_the_filter_narrows_the_list(browser: Chrome, network: Network) -> None:
    network.report(deal := network.start(example="two-party", title="Needle"))
    open_form(browser, network)
    assert len(browser.find_elements(By.CSS_SELECTOR, "#deals tbody tr")) > 1
    browser.find_element(By.NAME, "filter").send_keys("needle completed\n")
    until("one deal", lambda: len(browser.find_elements(By.CSS_SELECTOR, "#deals tbody tr")) == 1)
    assert deal[:8] in text(browser, "#deals")


def test_the_form_switches_hedging_off(browser: Chrome, network: Network) -> None:
    open_form(browser, network)
    choose(browser, "two-party", "bob", "halt", "premium")
    # Without premiums there is no premium step, so the form moves on to the escrow.
    browser.find_element(By.NAME, "hedged").click()
    browser.find_element(By.TAG_NAME, "button").click()
    until("the verdict", lambda: "✕ not hedged" in text(browser, "#verdict"))
    assert "walking away cost nothing" in text(browser, "#paid")


def test_a_title_stays_text(browser: Chrome, network: Network) -> None:
    deal = network.start(example="two-party", title=MARKUP)
    for path in ["/", f"/deals/{deal}"]:
        browser.get(network.dashboard + path)
        assert MARKUP in text(browser, "main")
        assert not browser.find_elements(By.TAG_NAME, "img")


def test_another_website_cannot_drive_the_form(browser: Chrome, network: Network, tmp_path: Path) -> None:
    open_form(browser, network)
    # Even the right proof, which no other site could read, must not be enough.
    proof = browser.find_element(By.NAME, "proof").get_attribute("value")
    (tmp_path / "index.html").write_text(
        f'<form method="post" action="{network.dashboard}/deals"><input name="example" value="two-cycles">'
        f'<input name="proof" value="{proof}"><button>Go</button></form>'
        f'<iframe src="{network.dashboard}"></iframe>'
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        browser.get(f"http://127.0.0.1:{site.server_port}")
        browser.switch_to.frame(0)
        assert "Start the deal" not in text(browser, "body")
        browser.switch_to.default_content()
        browser.find_element(By.TAG_NAME, "button").click()
        until("the refusal", lambda: "did not come from" in text(browser, "main"))
        site.shutdown()

    def status(proof: str, **headers: str) -> int:
        fields = urllib.parse.urlencode({"example": "two-cycles", "proof": proof}).encode()
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.urlopen(urllib.request.Request(f"{network.dashboard}/deals", fields, headers))
        return refusal.value.code

    assert status("guess", Origin=network.dashboard) == 403
    assert status(proof, Host="elsewhere.test", Origin="http://elsewhere.test") == 421
    assert not [deal for deal in network.deals() if deal.title == "two-cycles"]


def luminance(colour: str) -> float:
    channels = [int(part) / 255 for part in re.findall(r"\d+", colour)[:3]]
    linear = [part / 12.92 if part <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4 for part in channels]
    return sum(weight * part for weight, part in zip([0.2126, 0.7152, 0.0722], linear, strict=True))


def ring(names: list[str]) -> str:
    transfer = "[[transfer]]\nfrom = '{}'\nto = '{}'\nchain = 'apricot'\nasset = 'APR'\namount = 100\n"
    return "kind = 'multi-party'\npremium = 1\n" + "".join(
        transfer.format(*arc) for arc in itertools.pairwise([*names, names[0]])
    )


AUCTION = """
kind = "auction"
premium = "2%"
lot = { seller = "gallery", chain = "ethereum", asset = "PUNK#7804", amount = 1 }
payment = { chain = "solana", asset = "USDC", reserve = 25000 }
bidder = [
    { name = "Zoë", bid = 31000.5 }, { name = "山田", bid = 42000 },
    { name = "a.very.long.name.indeed.eth", bid = 41999.99 }, { name = "lowball", bid = 100 },
]
price = { "PUNK#7804" = 25000, USDC = 1, ETHEREUM = 1, SOLANA = 1 }
"""
DEALS = {
    "honest": ((ROOT / "examples/btc-usdc.toml").read_text(), "bob:crash@escrow", 2),
    "two": ((ROOT / "examples/btc-usdc.toml").read_text(), "bob:halt@escrow", 2),
    "broker": ((ROOT / "examples/broker.toml").read_text(), "carol:halt@escrow", 3),
    "auction": (AUCTION, "gallery:declare-loser", 5),
    "eight": (
        ring([*PARTIES, MARKUP, *(f"party {number}" for number in range(5, 9))]),
        f"{MARKUP}:halt@escrow",
        8,
    ),
}


def open_report(browser: Chrome, folder: Path, deal: str, width: int) -> None:
    content, deviation, _ = DEALS[deal]
    (folder / "deal.toml").write_text(content)
    command = [EARNEST, "run", "deal.toml", "--sim", "--deviate", deviation, "--report", "out.html"]
    subprocess.run(command, cwd=folder, check=True)
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get((folder / "out.html").as_uri())


def overlap(one: dict, other: dict) -> float:
    across = min(one["right"], other["right"]) - max(one["left"], other["left"])
    return min(across, min(one["bottom"], other["bottom"]) - max(one["top"], other["top"]))


@pytest.mark.parametrize(("scheme", "width"), [("light", 1240), ("dark", 390)])
@pytest.mark.parametrize("deal", DEALS)
def test_a_report_file_is_legible(
    browser: Chrome, tmp_path: Path, deal: str, scheme: str, width: int
) -> None:
    browser.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
    )
    open_report(browser, tmp_path, deal, width)
    assert not browser.find_elements(By.CSS_SELECTOR, "img, script")
    assert len(browser.find_elements(By.CLASS_NAME, "lane")) == DEALS[deal][2]
    paper = luminance(browser.find_element(By.ID, "timeline").value_of_css_property("background-color"))
    assert (paper < 0.5) == (scheme == "dark")
    labels, boxes = browser.execute_script(LABELS)
    for label in labels:
        darker, lighter = sorted([paper, luminance(label["colour"])])
        assert label["inside"] and (lighter + 0.05) / (darker + 0.05) >= 4.5, label
        assert label["bottom"] - label["top"] >= 7, label
        assert all(overlap(label, box) <= 0 for place, box in enumerate(boxes) if place != label["owner"]), (
            label
        )
    for one, other in itertools.combinations(labels, 2):
        assert overlap(one, other) <= 2, (one, other)
    assert deal != "auction" or "41,999.99 USDC" in [label["text"] for label in labels]


def test_a_tap_on_a_call_shows_its_details(browser: Chrome, tmp_path: Path) -> None:
    open_report(browser, tmp_path, "two", 390)
    tip = browser.find_element(By.CLASS_NAME, "tip")
    assert not tip.is_displayed()
    browser.find_element(By.CLASS_NAME, "call").click()
    assert "alice deposits a premium" in tip.text and "block" in tip.text
    assert tip.rect["x"] >= 0 and tip.rect["x"] + tip.rect["width"] <= 390
