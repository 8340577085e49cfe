"""The dashboard in headless Chromium."""

import re
import signal

import pytest
from playwright.sync_api import expect, sync_playwright

from nzpc_daemon.mqtt.embedded_broker import embedded_broker
from tests.daemon.mqtt.support import ONLINE, Peer, meta, program, telemetry
from tests.support import PATIENCE, wait_until

expect.set_options(timeout=PATIENCE * 1000)

# How many pixels in the part of a chart that lies ahead of now have the colour of the tube and the plan.
AHEAD = """canvas => {
  const from = Math.round(canvas.width * 0.78);
  const { data } = canvas.getContext("2d").getImageData(from, 0, canvas.width - from, canvas.height);
  return data.filter((red, k) => k % 4 == 0 && data[k + 1] > red + 40 && data[k + 1] >= data[k + 2]).length;
}"""

NOTE_LABELS = """() => {
  const context = CanvasRenderingContext2D.prototype, draw = context.fillText;
  window.labels = new Set();
  context.fillText = function (text, ...rest) { labels.add(text); draw.call(this, text, ...rest); };
}"""


@pytest.fixture
def page():
    """Fails the test if a script throws, breaks the content policy, or asks for anything but the monitor."""
    chromium, problems, hosts = program("chromium", "chromium-browser", "google-chrome"), [], set()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        page = browser.new_page()
        page.set_default_timeout(PATIENCE * 1000)
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda line: "Content Security" in line.text and problems.append(line.text))
        page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
        yield page
        browser.close()
    assert not problems and len(hosts) == 1


def visit(page, command):
    command.wait_for("http://")
    page.goto(re.search(r"http://\S+", command.stdout)[0])


def test_the_demo_is_watched_steered_tripped_and_killed(nzpc, tmp_path, page):
    demo = nzpc("demo", "--mqtt-port", 0, "--web-port", 0)
    visit(page, demo)
    demo.wait_for("mosquitto_sub")
    sensor, actuator = page.locator('[data-name="y2"]'), page.locator('[data-name="u1"]')
    expect(page.locator("#mode")).to_have_text("auto")
    for card in (sensor, actuator):
        canvas = card.locator("canvas")
        wait_until(lambda canvas=canvas: canvas.evaluate(AHEAD) > 50, "the tube and the plan")
    frames = set()
    wait_until(
        lambda: frames.add(canvas.evaluate("c => c.toDataURL()")) or len(frames) > 3, "the chart to move"
    )

    page.evaluate(NOTE_LABELS)
    page.select_option("#window", "30")
    wait_until(lambda: page.evaluate("labels.has('−30 s')"), "the time axis to follow")

    def enter(card, value):
        card.locator("input").fill(value)
        card.locator("input").press("Enter")

    with Peer(int(re.search(r" -p (\d+)", demo.stdout)[1])) as peer:
        enter(sensor, "50")
        expect(page.locator("#reply")).to_contain_text("outside the configured limits")
        enter(sensor, "-8")
        peer.wait_for(
            "telemetry", lambda tick: tick["setpoint"]["y2"] == -8 and abs(tick["y"]["y2"] + 8) < 0.5
        )
        expect(sensor.locator(".caption")).to_contain_text("set-point −8")

        page.click("#trip")
        expect(page.locator("#alarm")).to_contain_text("Tripped. set by command dashboard-")
        assert peer.next_tick()["u"] == {"u1": 0, "u2": 0.007}
        page.click("#reset")
        expect(page.locator("#mode")).to_have_text("standby")
        page.select_option("#new-mode", "manual")
        page.get_by_role("button", name="Switch").click()
        enter(actuator, "0.25")
        peer.wait_for("telemetry", lambda tick: tick["u"]["u1"] == 0.25)

    page.set_viewport_size({"width": 360, "height": 740})
    wait_until(
        lambda: page.evaluate("document.documentElement.scrollWidth") == 360, "the page to fit a phone"
    )
    demo.finish(-signal.SIGKILL, signal.SIGKILL)
    expect(page.locator("#alarm")).to_contain_text("Daemon offline")
    expect(page.locator("#trip")).to_be_disabled()
    expect(sensor.locator(".value")).to_have_text("–")
    assert not (tmp_path / "state").exists()


def test_markup_is_shown_as_text_and_each_loss_is_named(nzpc, page, free_port):
    markup = '<img src="x" onerror="throw 1">'
    with embedded_broker(free_port), Peer(free_port) as peer:
        peer.publish("other/status", {"online": False, "reason": "finished"}, retain=True)
        channels = {name: {"unit": markup} for name in (markup, "constructor", "7")}
        peer.publish("a/meta", meta(sensors=channels, disturbances={"room": {}}), retain=True)
        peer.publish("a/status", {**ONLINE, "mode": "tripped", "reason": markup}, retain=True)
        monitor = nzpc("monitor", "--port", free_port, "--web-port", 0)
        visit(page, monitor)
        expect(page.locator("nav a")).to_have_count(2)
        peer.publish("a/event", {"time": 0, "kind": markup, "level": "error", "message": markup})
        peer.publish("a/telemetry", b"{" * 1_000_000)
        tick = telemetry(1, markup, fault=markup, status="constructor", plan={"pump": []}, totals={})
        alarm = page.locator("#alarm")
        wait_until(lambda: peer.publish("a/telemetry", tick) or markup in page.inner_text("#notes"))
        wait_until(lambda: peer.publish("a/telemetry", tick) or alarm.inner_text() == f"Tripped. {markup}")
        expect(page.locator("#sensors .name")).to_have_text(list(channels))
        expect(page.locator("#events")).to_contain_text(markup)
        expect(page.locator("#notes")).to_contain_text("Unreadable messages ignored: 1")
        assert page.locator("img").count() == 1  # the logo
        expect(alarm).to_contain_text("Daemon silent")
        page.get_by_role("link", name="other").click()
        expect(alarm).to_have_text("Daemon offline. finished")
        page.go_back()
    expect(alarm).to_contain_text("No broker")
    monitor.wait_for("warning: no MQTT broker")
    monitor.process.kill()
    expect(alarm).to_contain_text("Monitor lost")
    expect(page.locator("#mode")).to_have_text("unknown")
