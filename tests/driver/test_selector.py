"""The selector on bare numbers, and the whole loop on scripted methods."""

import logging
import math

import numpy as np
import pytest

from randlin._driver import _selector
from randlin._driver._report import Built, Left, Skipped
from randlin._driver._selector import (
    OVERRUN,
    WAIT,
    Build,
    Contender,
    Inquiry,
    Observations,
    Offer,
    Price,
    Step,
    select,
)
from tests.driver.scripted import Script, World

STEP, NEED = 1e6, 18.0
PLAIN = Contender("plain", work=100, ahead=5000)


def seen(*offers, inquiries=(), stepped=100, **others):
    return Observations([PLAIN], PLAIN, PLAIN.ahead, offers, inquiries, stepped, **others)


def test_the_least_total_is_built_once_steps_have_earned_it():
    offers = Offer("slow", 10, 3000), Offer("fast", 600, 500)
    assert select(seen(*offers)).key == "fast"
    assert select(seen(*offers, stepped=WAIT * 600 - 1)) == Step("plain")
    assert select(seen(*offers, built=300)) == Step("plain")


def test_a_close_call_is_not_bought():
    assert select(seen(Offer("close", 700, 4200))) == Step("plain")


def test_what_is_cheap_is_tried_before_anything_is_priced():
    offers = Offer("dear", 600, 10), Offer("cheap", 5, 400, cheap=True)
    assert select(seen(*offers, inquiries=[Inquiry("dearer", 1, 0)])) == Build("cheap", OVERRUN * 5)


@pytest.mark.parametrize(
    ("inquiry", "priced", "asked"),
    [((50, 0), 0, True), ((50, 0), 790, False), ((600, 0), 0, False), ((50, 2000), 0, False)],
)
def test_pricing_needs_credit_and_a_chance_to_beat_the_best_offer(inquiry, priced, asked):
    action = select(
        seen(Offer("best", 500, 500), inquiries=[Inquiry("?", *inquiry)], priced=priced)
    )
    assert (type(action), action.key) == ((Price, "?") if asked else (Build, "best"))


def test_a_paused_run_takes_over_only_after_the_trial():
    new = Contender("new", work=50, ahead=9000)
    for leader, key in (new._replace(on_trial=True), "new"), (new, "plain"):
        assert select(Observations([PLAIN, leader], leader)) == Step(key)


def test_after_a_failure_a_paused_run_comes_first_then_any_offer_and_then_the_end():
    offers = [Offer("last resort", 0, math.inf), Offer("dear", 1e9, 1e9)]
    assert select(Observations([PLAIN], None, offers=offers)) == Step("plain")
    assert select(Observations([], None, offers=offers)) == Build("dear", math.inf)
    assert select(Observations([], None)) is None


def steady(name, steps, setup=0.0, *, quoted=None, **others):
    """A method that gains at one rate. It is `quoted` a set-up and steps, by default truly."""
    quoted_setup, quoted_steps = quoted or (setup, steps)
    costs = {"quote": (quoted_setup * STEP, 0.0, quoted_steps), "truly_setup": setup * STEP}
    return Script(
        name, [0, steps], [0, NEED], NEED, STEP, STEP, charge=setup * STEP, **costs | others
    )


def curve(name, steps, gains, **others):
    return Script(name, steps, gains, NEED, STEP, STEP, **others)


def solved(*scripts):
    world = World(scripts, product=STEP / 2, dense=True)
    return world.solve(), world.work / STEP, world


@pytest.fixture
def events(caplog):
    caplog.set_level(logging.INFO, "randlin")
    return lambda: [record.args[0] for record in caplog.records]


def test_an_easy_system_pays_for_nothing():
    winner, work, _ = solved(steady("plain", 20), steady("factor", 1, 100))
    assert (winner, work) == ("plain", 20)


def test_a_hard_one_costs_little_more_than_its_best_method(events):
    winner, work, _ = solved(
        steady("plain", 5000), steady("weak", 900, 50), steady("factor", 1, 400)
    )
    assert winner == "factor"
    assert work < 1.25 * 401
    assert [(type(event), event.title) for event in events()] == [(Built, "factor")]


def test_a_plateau_that_passes_buys_nothing_dear():
    plateau = curve("plain", [0, 30, 50], [0, 0.01, NEED])
    assert solved(plateau, steady("factor", 1, 1000))[:2] == ("plain", 50)


def test_a_false_dawn_is_left(events):
    dawn = curve(
        "dawn", [0, 5, 10**5], [0, 5, 6], quote=(20 * STEP, 0.0, 10), truly_setup=20 * STEP
    )
    winner, work, _ = solved(steady("plain", 500), dawn)
    assert winner == "plain"
    assert work < 1.15 * 500
    assert [type(event) for event in events()] == [Built, Left]


def test_a_build_at_a_hundred_times_its_quote_is_stopped(events):
    winner, work, world = solved(steady("plain", 600), steady("liar", 5, 4000, quoted=(40, 5)))
    assert winner == "plain"
    assert work < 2 * 600
    assert [type(event) for event in events()] == [Skipped] * len(world.built)


def test_stopped_builds_cost_less_than_three_times_the_one_that_is_finished():
    winner, _, world = solved(steady("plain", 10**5), steady("liar", 5, 4000, quoted=(40, 5)))
    assert winner == "liar"
    assert world.spent["set-up"] < 3 * 4000 * STEP


def test_failures_pass_the_system_on():
    scripts = [steady("plain", 900, fails=10), steady("broken", 5, 1, fails=-1)]
    assert solved(*scripts)[0] is None
    assert solved(*scripts, steady("sound", 50, 10**4))[0] == "sound"


@pytest.mark.parametrize("seed", range(40))
def test_the_loss_is_bounded_whatever_the_quotes_and_forecasts(seed):
    rng = np.random.default_rng(seed)

    def spread(least, most):
        return math.exp(rng.uniform(math.log(least), math.log(most)))

    def erratic(name):
        steps = np.cumsum([0, *(math.ceil(spread(1, 1000)) for _ in range(3))]).tolist()
        script = curve(name, steps, [0, *np.sort(rng.uniform(0, NEED, 2)), NEED])
        script.charge = script.truly_setup = spread(1, 1e5) * STEP
        script.quote = script.charge * spread(0.01, 3), 0.0, spread(1, 300)
        look = spread(0.1, 1e4) * STEP
        script.facts = [(name, look, 0, look, look)]
        return script

    plain, *others = (erratic(str(k)) for k in range(7))
    winner, _, world = solved(plain, *others)
    assert winner is not None
    spent = world.spent
    assert spent["pricing"] + spent["set-up"] <= (1 + OVERRUN) / WAIT * spent["steps"]


def test_a_leader_that_keeps_promising_does_not_starve_a_paused_run():
    late = curve("plain", [0, 20, 25], [0, 0.01, NEED])
    winner, work, _ = solved(late, steady("slow", 10**5, 10, quoted=(10, 10)))
    assert winner == "plain"
    assert work < 2 * _selector.SECOND_LOOK * 25
