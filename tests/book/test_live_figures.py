"""Drive each live figure in Chromium, from a file and with no network."""

import html
import io
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import scalar
from live_figures import CLOUD, CONVERTER, EXAMPLE, MAKERS, made, open_tab, place, settle, visit
from PIL import Image
from scipy import special, stats

import ssa
from ssa_book.live import explore
from ssa_book.live._page import STATIC

pytestmark = pytest.mark.xdist_group("live")
PHONE = {"viewport": {"width": 360, "height": 1400}, "has_touch": True, "is_mobile": True}
SHORT_PHONE = PHONE | {"viewport": {"width": 360, "height": 700}}
CALM = {"reduced_motion": "reduce"}
GAINS = [lambda x: x[0], lambda x: x[0] * x[1]] * 4
DRAGS = {  # a panel, from where to where, and what must then be near which value
    "cloud": ("cloud", 1, (7.5, -7.5), (8, -3), "live.answer.shown[0].candidate", (8, -3)),
    "obstacle": ("cloud", 0, (0, -5), (1, -2), "live.answer.shift", (1, 3)),
    "particle": ("candidate", 0, (7, -7), (8, -8), "live.shown.candidate", (8, -8)),
    "M": ("samples", 0, (2.1, -3), (3, -3), "Math.log10(live.value('M'))", 3),
    "mean": ("program", 0, (0.65, 1.38), (-1, 0), "live.mean", (-1, 0)),
    "bound": ("program", 1, (2, 2), (2, 1), "live.value('limit')", 1),
    "cart": ("cart", 0, (-1, 0.1), (-0.9, 0.1), "+(live.loops[0].time >= 80)", 1),
}


@pytest.fixture(scope="module")
def tabs():
    """By their options. A new tab is a new process, which costs more than most tests."""
    return {}


@pytest.fixture
def show(browser, tabs, tmp_path):
    def show(figure, reduced_motion="no-preference", **options):
        figure = light(figure) if isinstance(figure, str) else figure
        if repr(options) not in tabs:
            tabs[repr(options)] = open_tab(browser, **options)
        page = tabs[repr(options)]
        page.emulate_media(media="screen", color_scheme="light", reduced_motion=reduced_motion)
        return visit(page, tmp_path, figure, options.get("java_script_enabled", True))

    yield show
    faults = [page.faults.pop() for page in tabs.values() for _ in range(len(page.faults))]
    assert faults == []


def light(kind, **changes):
    """The book's figure, with less work for the two that run closed loops."""
    less = {"cart": {"particles": 300, "samples": 100}, "loops": {"steps": 8}}.get(kind, {})
    return replace(made(kind), spec=json.dumps(json.loads(made(kind).spec) | less | changes))


def press(page, name):
    page.click(f"[name={name}]")
    return settle(page)


def picture(page):
    return page.evaluate("live.plots.map((plot) => plot.canvas.toDataURL())")


def test_the_scripts_are_small_linted_and_formatted(tmp_path):
    scripts = sorted(STATIC.glob("*.js"))
    assert sum(path.stat().st_size for path in scripts) < 58_000
    # They share one scope in a page, so they are linted as one.
    browser = "document, matchMedia, getComputedStyle, requestAnimationFrame, Path2D, "
    browser += "ResizeObserver, MutationObserver, IntersectionObserver"
    texts = [path.read_text(encoding="utf-8") for path in scripts]
    whole = "".join([*texts, f"const {{ {browser} }} = globalThis;\nexport {{ np }};\n"])
    (tmp_path / "whole.js").write_text(whole, encoding="utf-8")
    commands = (
        ["lint", "--rules-include=no-undef,eqeqeq,no-eval", tmp_path / "whole.js"],
        ["fmt", "--check", "--line-width=100", STATIC],
    )
    for command in commands:
        done = subprocess.run(
            [sys.executable, "-m", "deno", *command],
            env={**os.environ, "DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("kind", MAKERS)
def test_keys_a_slider_reset_and_print(show, kind):
    page = show(kind, **CALM)
    first, drawn = settle(page), picture(page)
    assert page.get_by_role("status").inner_text() == first and page.inner_text(".live-hint")
    assert not re.search("NaN|undefined|Infinity", first) and page.locator("img").is_hidden()
    for canvas in page.get_by_role("application").all():
        before = picture(page)
        canvas.press("ArrowRight")
        assert settle(page) and picture(page) != before
        hint, panel = page.locator("canvas:focus + small").bounding_box(), canvas.bounding_box()
        assert hint["y"] >= panel["y"] + panel["height"] - 1
    slider, before = page.get_by_role("slider").first, picture(page)
    slider.press("Home" if kind == "candidate" else "End")
    slider.press("Enter")  # which would submit a form, and so load the page again
    assert settle(page) and slider.get_attribute("aria-valuetext")
    assert picture(page) != before or kind == "cart"  # whose slider sets the next push
    assert press(page, "restart") == first and picture(page) == drawn
    page.emulate_media(media="print")
    assert page.locator("img").is_visible() and page.locator("form").is_hidden()


@pytest.mark.parametrize("finger", [False, True])
@pytest.mark.parametrize("name", DRAGS)
def test_a_drag(show, name, finger):
    kind, panel, start, end, value, expected = DRAGS[name]
    page = show(kind, **CALM, **(PHONE if finger else {}))
    points = np.linspace(place(page, panel, start), place(page, panel, end), 4).tolist()
    if finger:
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        swipe(page, points)
    else:
        page.mouse.move(*points[0])
        page.mouse.down()
        page.mouse.move(*points[-1], steps=3)
        page.mouse.up()
    settle(page)
    assert page.evaluate(value) == pytest.approx(expected, abs=0.2)


def swipe(page, points):
    session = page.context.new_cdp_session(page)
    for i, (x, y) in enumerate(points):
        event = {"type": "touchMove" if i else "touchStart", "touchPoints": [{"x": x, "y": y}]}
        session.send("Input.dispatchTouchEvent", event)
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


@pytest.mark.parametrize(("kind", "point"), [("cloud", (-6, -13)), ("samples", (4.5, -7))])
def test_a_finger_beside_the_handle_scrolls_the_page(show, kind, point):
    page = show(kind, **SHORT_PHONE)
    before, (x, y) = settle(page), place(page, 0, point)
    swipe(page, [(x, y - 25 * i) for i in range(6)])
    page.wait_for_function("scrollY > 0")
    assert settle(page) == before


@pytest.mark.parametrize("kind", MAKERS)
def test_the_still_stands_in_without_scripts(show, kind):
    page = show(kind, java_script_enabled=False)
    assert page.locator("img").is_visible() and page.locator("form").is_hidden()
    assert np.asarray(Image.open(io.BytesIO(made(kind).still))).std() > 10


def test_the_ink_follows_the_theme(show):
    page = show("program")
    ink = """() => {
        const plot = live.plots[1], knob = plot.pixel([live.rows.length / 2, live.value("limit")]);
        return plot.pen.getImageData(...knob, 1, 1).data[0];
    }"""
    assert page.evaluate(ink) < 100
    page.emulate_media(color_scheme="dark")
    page.wait_for_function(f"({ink})() > 140")


def test_the_mean_collides_and_the_selected_state_passes(show):
    page = show("cloud")

    def risks():
        return [float(each) for each in re.findall(r"([\d.]+)%", settle(page))]

    mean, selected = risks()
    assert selected < 30 < mean
    page.check("[name=widened]")
    page.fill("[name=epsilon]", "0.6")
    loose = risks()[1]
    page.fill("[name=epsilon]", "0.1")
    assert risks()[1] < 10 < loose and "Of 256 candidates" in settle(page)
    page.uncheck("[name=widened]")
    assert "No candidate passes" in settle(page)


def test_a_risk_names_its_cause(show):
    page = show("cloud")
    assert re.search(r"risk of \d+% from the obstacle\.", settle(page))
    page.get_by_role("application").first.press("ArrowDown")
    assert "risk of 100% from the input limit" in settle(page)


def test_every_constraint_counts_whatever_its_risk(show):
    wide, obstacle = ssa.Box([-99, -99], [99, 99]), EXAMPLE.problem.state_constraint
    problem = replace(EXAMPLE.problem, state_constraint=[wide, ssa.Chance(obstacle, 0.2)])
    shown = re.search(r"risk of (\d+)% from obstacle 2\.", settle(show(explore(problem, CLOUD))))
    assert int(shown[1]) / 100 == pytest.approx(risk_of_the_mean(problem), abs=0.06)


def test_a_limit_on_state_and_input_is_tested_on_the_true_state(show):
    problem = replace(
        EXAMPLE.problem, state_constraint=None, input_constraint=lambda x, u: u[0] + x[0] < 10
    )
    shown = re.search(r"risk of (\d+)% from the input limit", settle(show(explore(problem, CLOUD))))
    # The mean's first input is 2.81, so the limit binds for the particles beyond z = 7.19.
    u = problem.controller(CLOUD.mean)
    assert int(shown[1]) / 100 == pytest.approx(np.mean(CLOUD.states[:, 0] + u >= 10), abs=0.06)


def risk_of_the_mean(problem):
    only_the_mean = {"candidates": lambda belief: [belief.mean], "engine": "numpy"}
    table = ssa.ParticleSelector(problem, samples=4000, **only_the_mean).evaluate(CLOUD, rng=0)
    return table.violation.max()


@pytest.mark.parametrize(
    ("kind", "switch", "points"),
    [
        ("cloud", "widened", "[[1, live.answer.shown[1].candidate]]"),
        ("program", "exact", "[[0, live.answer.choice], [1, [1, Math.min(...live.tight)]]]"),
    ],
)
def test_the_choice_stays_in_view(show, kind, switch, points):
    page = show(kind)
    page.check(f"[name={switch}]")
    settle(page)
    for panel, point in page.evaluate(points):
        low, high = np.transpose(page.evaluate(f"live.plots[{panel}].ranges"))
        assert np.all(abs((point - low) / (high - low) - 0.5) < 0.46)


def test_a_candidates_rank_and_verdict(show):
    page = show("candidate")
    assert "is selected" in settle(page)
    page.fill("[name=rank]", "1")
    assert "fails" in settle(page)
    assert page.evaluate("live.shown.cost < live.chosen.cost")
    assert "is selected" in press(page, "best")


def test_m_follows_the_bound_that_was_asked_for(show):
    page = show("samples")
    page.fill("[name=alpha]", "0.5")  # above epsilon
    for button, bound in ("hoeffding", "hoeffding"), ("exact", "binomial"):
        assert f"With M = {ssa.sample_size(0.3, 0.29, 0.01, 400, bound)}," in press(page, button)


def test_a_loop_steps_plays_pauses_and_runs_dry(show):
    page = show("loops")
    assert press(page, "step").startswith("Step 1.")
    assert page.evaluate("live.told[0].join() === meanOf(live.loops[0].cloud).join()")
    assert page.evaluate("live.loops[0].states[0].join() === live.loops[1].states[0].join()")
    page.click("[name=play]")
    page.wait_for_function("live.loops[0].time >= 3")
    page.evaluate("live.fields.play.click()")
    assert not settle(page).startswith("Step 8.") and page.inner_text("[name=play]") == "Play"
    page.emulate_media(**CALM)
    assert re.match(
        r"Step 8\..* No candidate passed at step \d+, so it stopped", press(page, "play")
    )
    assert page.evaluate("live.loops[1].time === live.dry")
    assert press(page, "step").startswith("Step 1.") and page.input_value("[name=run]") == "2"
    page.uncheck("[name=printed]")
    press(page, "play")
    assert page.evaluate("live.loops[1].time") == 8


def test_a_reset_brings_fresh_noise_and_no_quick_step_is_lost(show):
    page = show(light("loops", steps=12, particles=40))
    start = page.evaluate("live.loops[0].states[0]")
    page.evaluate("globalThis.luck = 0.5")
    press(page, "restart")
    assert page.evaluate("live.loops[0].states[0]") != start
    page.evaluate("for (let i = 0; i < 8; i++) live.fields.step.click()")
    assert settle(page).startswith("Step 8.")


def test_a_side_that_stops_counts_its_own_steps(show):
    page = show(light("loops", alpha=-0.1, particles=20), **CALM)  # so that nothing passes
    counts = r"\d of 8 with the mean, 0 of 0 with selection. No candidate passed at step 0"
    assert re.search(counts, press(page, "play"))


def test_many_loops_as_printed_stop_and_come_into_view_on_a_phone(show):
    page = show(light("loops", steps=3, particles=15, samples=20), **SHORT_PHONE)
    assert "as printed, among the runs still going" in press(page, "many")
    chart, study = page.locator("canvas").last.bounding_box(), page.evaluate("live.study")
    assert 0 <= chart["y"] <= 700 - chart["height"]
    assert study["going"][0] == [200] * 4 and 200 > study["going"][1][-1] == 200 - study["dry"]
    page.uncheck("[name=printed]")
    assert "Over" not in settle(page)


def test_two_hundred_loops_go_on_while_out_of_view(show):
    page = show(light("loops", steps=4, particles=40, samples=40))
    page.uncheck("[name=printed]")
    page.evaluate("""() => {
        document.body.style.paddingBottom = "9999px";
        live.fields.many.click();
        scrollTo(0, 5000);
    }""")
    page.wait_for_function("!live.visible && !live.frame")
    assert page.evaluate("live.study.runs") == 200
    page.evaluate("scrollTo(0, 0)")
    mean, selection = re.findall(r"([\d.]+)% with", settle(page))
    assert "shared samples" in settle(page) and page.evaluate("live.study.going[1]") == [200] * 5
    assert "Over 200 loops" in settle(page) and float(selection) < float(mean)


def test_a_rare_nan_is_named_and_is_no_violation(show):
    def draining(x, u, w):
        return x + u + 1e-9 * np.sqrt(0.62 + w)

    tanks = replace(
        EXAMPLE.problem,
        dynamics=draining,
        noise=ssa.Gaussian([0, 0], 0.01),
        controller=lambda x: 0.0,
    )
    page = show(explore(tanks, ssa.Gaussian([0, 0], 1e-6)))
    assert "NaN" not in settle(page)
    page.evaluate("live.spec.noise.root = [[0.2, 0], [0, 0.2]], live.changed()")
    said = settle(page)
    assert "a risk of 0%" in said and "100%" not in said and "samples that gave NaN" in said


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_ticks_of_any_size_lie_whole_beside_their_axes(show, scale):
    problem = replace(EXAMPLE.problem, dynamics=lambda x, u, w: x, state_constraint=None)
    view = [[-4 * scale, 4 * scale]] * 2
    page = show(explore(problem, ssa.Gaussian([0, 0], scale**2), view=view))
    written = page.evaluate("""() => {
        const { pen } = live.plots[0], found = [];
        pen.fillText = (words, x) =>
            found.push([words, x - pen.measureText(words).width, pen.textAlign]);
        live.draw();
        return found;
    }""")
    ticks = [(words, left) for words, left, align in written if align == "right" and "·" in words]
    assert any(words.startswith("−") for words, _ in ticks) and min(x for _, x in ticks) > 14


def test_switching_the_selector_off_leaves_the_carts_past_as_it_was(show):
    page = show("cart", **CALM)
    press(page, "play")
    before = page.evaluate("live.plots[1].canvas.toDataURL()")
    page.uncheck("[name=selecting]")
    settle(page)
    assert page.evaluate("live.plots[1].canvas.toDataURL()") == before


def test_reduced_motion_shows_only_the_end_of_a_run(show):
    page = show("cart", **CALM)
    page.evaluate(
        "void (live.seen = new Set(), live.draw = () => live.seen.add(live.loops[0].time))"
    )
    press(page, "play")
    assert len(page.evaluate("[...live.seen]")) <= 2 and page.evaluate("live.seen.has(80)")


def test_the_selector_keeps_the_cart_from_the_wall(show):
    page = show("cart", **CALM)
    for on in True, False:
        press(page, "restart")
        page.set_checked("[name=selecting]", on)
        press(page, "play")
        own, twin = map(int, re.findall(r"(\d+) for", press(page, "push")))
        assert twin > 0 and (own < twin / 4 if on else own == twin)


def test_a_push_sends_the_cart_towards_the_wall(show):
    page = show("cart", **CALM)
    page.uncheck("[name=selecting]")
    page.fill("[name=force]", "3")
    press(page, "play")
    press(page, "push")
    positions = page.evaluate("live.loops[0].states.map(([x]) => x)")
    assert max(positions[80:]) > max(positions[:80]) + 0.1


def test_a_readers_model_in_one_file_with_its_text_as_text(show, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    nasty = '</script><b>"it\'s" $\\x$ &amp; <!--'
    path = tmp_path / "own.html"
    figure = explore(
        CONVERTER.problem, CONVERTER.prior, "~/own.html", title=nasty, labels=(nasty, "y")
    )
    page = show(figure)
    assert path.read_bytes() == (tmp_path / "figure.html").read_bytes()
    assert page.title() == page.inner_text("h1") == page.evaluate("live.spec.labels[0]") == nasty
    assert "Fed the cheapest" in settle(page)

    bundle, _ = figure._repr_mimebundle_()
    assert bundle["image/png"] == figure.still and html.escape(nasty) in bundle["text/html"]
    page.set_content(bundle["text/html"] * 2)
    for frame in page.frames[1:]:
        frame.frame_element().scroll_into_view_if_needed()
        frame.wait_for_selector("text=Fed the cheapest")
        frame.wait_for_function("Math.abs(innerHeight - document.body.offsetHeight) < 10")
    assert len(page.frames) == 3 and page.locator("img:visible").count() == 0
    untrusted = show(figure, java_script_enabled=False)
    untrusted.set_content(bundle["text/html"])
    assert untrusted.locator("img").is_visible() and untrusted.locator("iframe").is_hidden()


@pytest.mark.parametrize(
    "changes",
    [
        {"state_constraint": None, "input_constraint": None},
        {"noise": ssa.Particles([[0, 0], [1, -1]], [3, 1]), "horizon": 1},
        {"input_constraint": ssa.Chance(ssa.Box(-3, 3), 0.02), "epsilon": 0.125},
        {"controller": lambda x, *, params: params["gain"] * x[1]},
    ],
)
def test_other_models_are_shown(show, changes):
    problem = replace(EXAMPLE.problem, **changes)
    page = show(explore(problem, CLOUD, params={"gain": -0.2}))
    assert re.fullmatch(r"Fed the mean, \(7\.47, −7\.51\)[^N]*(No candidate[^N]*)?", settle(page))
    assert page.evaluate("live.value('epsilon')") == problem.epsilon


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"controller": lambda x: special.jv(1, x[0])}, {}, "controller cannot run .*, because it"),
        ({"controller": lambda x, *, time: GAINS[time](x)}, {}, "another function at each step"),
        ({"noise": stats.uniform([0, 0], 1)}, {}, "noise cannot be drawn in a browser"),
        ({"epsilon": 1e-4}, {}, "a browser would be too slow"),
        ({}, {"labels": "xy"}, "labels must be two texts"),
        ({}, {"labels": None}, "labels must be two texts"),
        ({}, {"view": [[1, 0], [0, 1]]}, "view must be"),
        ({}, {"belief": ssa.Particles(np.zeros((5001, 2)))}, "give a smaller cloud"),
        ({}, {"problem": scalar(), "belief": ssa.Gaussian(0, 1)}, "two states; got 1"),
    ],
)
def test_what_cannot_be_shown_is_refused_with_its_reason(tmp_path, changes, options, message):
    path = tmp_path / "kept.html"
    path.write_text("before")
    given = {"problem": replace(EXAMPLE.problem, **changes), "belief": CLOUD, **options}
    with pytest.raises(ValueError, match=message):
        explore(**given, path=path)
    assert path.read_text() == "before"
