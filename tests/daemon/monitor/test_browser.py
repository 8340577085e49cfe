"""The dashboard in headless Chromium."""

import json
import math
import re
import signal
import time

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.faults import rig
from nzpc_daemon.mqtt.embedded_broker import embedded_broker
from tests.daemon.live import OFF, emulated
from tests.daemon.mqtt.support import ONLINE, Peer, meta, program, telemetry
from tests.support import PATIENCE, edited_example, mqtt_table, wait_until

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
    wait_until(
        lambda: any(re.fullmatch(r"\d\d:\d\d:\d[05]", text) for text in page.evaluate("[...labels]")),
        "clock times",
    )

    def enter(card, value):
        card.locator("input").fill(value)
        card.locator("input").press("Enter")

    with Peer(int(re.search(r" -p (\d+)", demo.stdout)[1])) as peer:
        enter(sensor, "50")
        expect(page.locator("#reply")).to_contain_text("outside the configured limits")
        enter(sensor, "-8")
        peer.wait_for(  # a reading that is ignored, as after a stall, is null
            "telemetry", lambda tick: tick["setpoint"]["y2"] == -8 and abs((tick["y"]["y2"] or 0) + 8) < 0.5
        )
        expect(sensor.locator(".caption")).to_contain_text("set-point −8")

        page.click("#trip")
        expect(page.locator("#alarm")).to_have_text("Tripped. set by a command")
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


# Whether a chart has a level line in the colour of a trip limit.
TRIP_LINE = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, k) => k % 4 == 0 && red == 0x82 && data[k + 1] == 0x07).length > canvas.width / 4;
}"""


def test_run_serves_a_dashboard_that_explains_warns_and_obeys_only_its_address(nzpc, tmp_path, page, broker):
    """The config's own broker, which takes no commands, is the witness."""
    config = edited_example(tmp_path, "cstr", append=mqtt_table(broker))
    sensors = "[sensors.y1]\nmin = -3.0\n[sensors.y2]\nmax = 2.7\ntrip_max = 9.0\nsetpoint = 2.7\n"
    config.write_text(re.sub(r"(?s)\[sensors.y1].*?(?=\[actuators)", sensors, config.read_text()))
    with Peer(broker) as peer:
        run = nzpc("run", config, "--dashboard", "--web-port", 0)
        visit(page, run)
        address, sensor = page.url, page.locator('[data-name="y2"]')
        expect(sensor.locator(".why")).to_contain_text("below its max of 2.7")
        expect(page.locator("#figures")).to_contain_text("y2 off")
        expect(page.locator("#alarm")).to_be_hidden()
        page.check("#whole-range")
        wait_until(lambda: sensor.locator("canvas").evaluate(TRIP_LINE), "the trip limit")

        origin = address.partition("/?")[0]
        for stranger in (origin, f"{origin}/?key=0"):
            page.goto(stranger)
            expect(page.locator("#notes")).to_contain_text("open the whole address")
            expect(page.locator("#trip")).to_be_disabled()
        assert page.request.get(f"{origin}/api/state").json()["token"] is None
        trip = {"data": json.dumps({"mode": "tripped"}), "headers": {"Origin": origin}}
        assert page.request.post(f"{origin}/api/rigs/cstr/command", **trip).status == 403
        port = page.inner_text("#broker").rpartition(":")[2]
        (tmp_path / "guess").write_text("guess")
        for login in ((), ("--username", "nzpc", "--password-file", "guess")):
            assert "refused" in nzpc("ctl", "mode", "tripped", "--port", port, *login).finish(1).stderr
        assert peer.next_tick()["mode"] == "auto"

        page.goto(address)
        sensor.locator("input").fill("-2")
        sensor.locator("input").press("Enter")
        peer.wait_for("telemetry", lambda tick: tick["setpoint"]["y2"] == -2)
        page.evaluate(
            """async () => {
              const { token } = await (await fetch(`api/state${location.search}`)).json();
              const body = JSON.stringify({ limits: { y2: { max: -6 } } });
              const headers = { "X-Token": token };
              await fetch("api/rigs/cstr/command", { method: "POST", headers, body });
            }"""
        )
        expect(page.locator("#alarm")).to_contain_text(
            re.compile("Beyond a limit. y2 reached .* its max of -6")
        )
        assert page.title().startswith("⚠") and page.get_attribute("#icon", "href") == "alarm.svg"
    run.finish(-signal.SIGKILL, signal.SIGKILL)
    expect(page.locator("#alarm")).to_contain_text("the actuators may still be on")


def test_markup_is_shown_as_text_and_each_loss_is_named(nzpc, page, free_port):
    markup = '<img src="x" onerror="throw 1">'
    with embedded_broker(free_port), Peer(free_port) as peer:
        peer.publish("other/status", {**ONLINE, "online": False, "reason": "finished"}, retain=True)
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


def test_a_cut_link_with_the_heater_on_is_warned_of_until_the_safe_value_is_confirmed(nzpc, tmp_path, page):
    with emulated("modbus-tcp") as plant:
        rig.write_data(tmp_path)
        config = rig.write_config(tmp_path, plant, top="max_outage = 2", device="timeout = 0.3")
        run = nzpc("run", config, "--dashboard", "--web-port", 0)
        visit(page, run)
        alarm, figures = page.locator("#alarm"), page.locator("#figures .card strong")
        expect(figures.nth(1)).to_have_text("inside")
        wait_until(lambda: plant.rig.inputs["Q1"] > 5)
        plant.inject("dead", seconds=math.inf)
        expect(alarm).to_contain_text(re.compile(r"^Q1, Q2 may still be on\..* Tripped\."))
        expect(figures).to_have_text(["not followed", "unknown", "fault", "unknown"])
        assert plant.rig.inputs != OFF and "may still be on" in page.title()
        page.screenshot(path=tmp_path / "cut-link.png")
        plant.heal()
        expect(alarm).not_to_contain_text("may still be on")
        assert plant.rig.inputs == OFF
        expect(figures.nth(3)).to_have_text("safe values")
        run.finish(1, signal.SIGTERM)


def test_a_typed_number_is_read_as_meant_or_refused_and_a_far_set_point_is_asked_about(nzpc, page, broker):
    with Peer(broker) as peer:
        sensors = {"level": {"unit": "cm", "min": -100, "max": 100, "seen": [2, 8]}}
        peer.publish("a/meta", meta(sensors=sensors, telemetry_interval=100), retain=True)
        peer.publish("a/status", ONLINE, retain=True)
        visit(page, nzpc("monitor", "--port", broker, "--web-port", 0))
        entry, reply, asked = page.locator('[data-name="level"] input'), page.locator("#reply"), []
        page.on(
            "dialog", lambda box: asked.append(box.message) or (box.accept if asked[1:] else box.dismiss)()
        )

        def enter(text, answer):
            entry.fill("")
            entry.press_sequentially(text)
            entry.press("Enter")
            expect(reply).to_contain_text(answer)

        enter("5,5", "level 5.5:")
        enter("1,000", "could be 1.000 or 1000")
        for text in ("5 5", "1,2.5", "0x10", "1e999"):
            enter(text, f'"{text}" is not a number')
        enter("55", "not sent")
        enter("−50,25", "level −50.25:")
        assert asked[0] == "level has only been seen from 2 to 8 cm. Set it to 55 cm?"
        peer.publish("a/telemetry", telemetry(0, y={"level": 50}))
        expect(page.locator('[data-name="level"] .value')).to_have_text("50.00")
        enter("56", "level 56:")
        wait_until(lambda: len(peer.received("command")) == 3)
        assert [command["setpoint"]["level"] for command in peer.received("command")] == [5.5, -50.25, 56]
        assert len(asked) == 2


# The elements whose text is cut off, or which reach beyond the page.
CUT = """() => [...document.querySelectorAll("main *, nav *")]
  .filter((each) => each.checkVisibility() && !each.matches("select, option"))
  .filter((it) => it.scrollWidth > it.clientWidth + 1 || it.getBoundingClientRect().right > innerWidth)
  .map((each) => each.outerHTML.slice(0, 80))"""

# How many pixels have the colour of a set-point.
CURVE = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, k) => k % 4 == 0 && red > data[k + 2] + 80).length;
}"""

LONG = "temperature_of_the_reactor_behind_its_jacket"
PROGRAM = f"""
[programs.cure]
steps = [{{ setpoint = {{ {LONG} = -3 }}, ramp = 5 }}, {{ hold = 1 }}]
[programs.overnight]
steps = [{{ setpoint = {{ {LONG} = -3 }}, hold = 30_000 }}]
"""


def test_a_program_is_started_paused_and_finished_on_a_phone_and_a_restart_keeps_the_past(
    nzpc, tmp_path, page, free_port
):
    renamed = ("[sensors.y2]", f'[sensors.{LONG}]\nsignal = "y2"\ncolumn = "y2"')
    config = edited_example(tmp_path, "cstr", renamed, ('"auto"', '"standby"'), append=PROGRAM)
    run = nzpc("run", config, "--dashboard", "--web-port", free_port)
    page.set_viewport_size({"width": 360, "height": 740})
    visit(page, run)
    state, left = page.locator("#program-state"), page.locator("#program-left")
    page.on("dialog", lambda box: box.accept())

    def press(name):
        page.locator("#program").get_by_role("button", name=name).click()

    page.select_option("#program-choice", "overnight")
    press("Start")
    expect(left).to_contain_text(re.compile(r"^8 h \d+ min left in this step, .* until .*\d\d:\d\d$"))
    expect(page.locator("#mode")).to_have_text("auto")
    press("Stop")
    expect(state).to_have_text("stopped")

    page.select_option("#program-choice", "cure")
    press("Start")
    press("Pause")
    expect(state).to_have_text("paused")
    expect(page.locator("#program-step")).to_have_text(f"Step 1 of 2: ramp {LONG} to -3 K")
    curve, standing = page.locator("#program canvas"), left.inner_text()
    assert curve.evaluate(CURVE) > 50 and page.evaluate(CUT) == []
    page.wait_for_timeout(1200)
    assert left.inner_text() == standing
    press("Resume")
    expect(state).to_have_text("finished")
    expect(page.locator("#mode")).to_have_text("standby")
    events = page.inner_text("#events")
    assert "pause program" in events and not re.search(
        r'[{"]|dashboard-', events + page.inner_text("#reason")
    )
    run.finish(0, signal.SIGTERM)

    ended = time.time()
    visit(page, nzpc("run", config, "--dashboard", "--web-port", free_port))
    expect(page.locator("#events")).to_contain_text("start program cure")
    rows = page.request.get(page.url.replace("?", "api/state?")).json()["rig"]["history"]["rows"]
    assert -3 in [row[10] for row in rows if row[0] < ended]  # the programs' set-point


def test_a_relay_reads_on_or_off_and_is_switched_by_buttons(nzpc, page, broker):
    with Peer(broker) as peer:
        peer.publish(
            "a/meta", meta(actuators={"pump": {"levels": [0, 100]}}, telemetry_interval=100), retain=True
        )
        peer.publish("a/status", ONLINE, retain=True)
        visit(page, nzpc("monitor", "--port", broker, "--web-port", 0))
        pump = page.locator('[data-name="pump"]')
        pump.get_by_role("button", name="Turn on").click()  # which asks first, and is told no
        expect(page.locator("#reply")).to_have_text("pump On: not sent")
        for tick, (u, word) in enumerate([(100, "On"), (0, "Off")]):
            peer.publish("a/telemetry", telemetry(tick, u={"pump": u}, manual={"pump": u}))
            expect(pump.locator(".value")).to_have_text(word)
        for count, button in enumerate(["Turn on", "Auto"], 1):
            pump.get_by_role("button", name=button).click()
            wait_until(lambda count=count: len(peer.received("command")) == count)
        assert [command["manual"] for command in peer.received("command")] == [{"pump": 100}, {"pump": None}]
