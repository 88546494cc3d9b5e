"""What the pictures show of carriers, prices, stores, cars, zones and outages."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from car_parks import log_of
from memg_env import Converter, Device, EnergyCharge, Hub, MicrogridEnv, Renewable
from memg_env.model.primitives import HOLD
from memg_env.plot import plot_dispatch
from memg_env.plot.picture import to_pixels
from office import office
from plants import battery, frame, play, shop
from session_logs import in_berlin


def panels(plant, table):
    return {axes.get_ylabel(): axes for axes in plot_dispatch(plant.task(), table).axes}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def stripes(axes):
    bars = (each for each in axes.patches if hasattr(each, "get_width"))
    return {(bar.get_x(), bar.get_x() + bar.get_width()) for bar in bars}


def never_charging(plant, station):
    names = plant.task().action_names
    return play(plant, [[-(name == f"cars.{station}") for name in names]] * 24)


@pytest.mark.parametrize("days", [1, 30])
def test_an_outage_and_what_it_costs_in_comfort_stay_visible(days):
    plant = office(days, stations=2)
    table = play(plant, [[HOLD * (name == "battery") for name in plant.task().action_names]] * 24)
    drawn = panels(plant, table)
    assert all(stripes(axes) == {(9, 11)} for axes in drawn.values())
    assert drawn["power (kW)"].get_title().splitlines()[1] == "2 h of outage, 50 kWh unserved"
    assert {"outage", "unserved", "servers unserved"} <= set(legend(drawn["power (kW)"]))
    assert legend(drawn["stored (%)"]) == ["battery"]
    # Unheated from 20 °C, for an hour at 8.54 °C and one at 9.33, with a time constant of 10 hours.
    hours, celsius = drawn["rooms (°C)"].lines[-1].get_data()
    assert (hours[celsius.argmin()], celsius.min()) == approx((11, 18.0), abs=0.01)
    assert drawn["rooms (°C)"].get_title("right") == "3.09 K·h outside the band"


def test_a_car_is_drawn_for_its_stay_and_marked_where_it_leaves_short():
    plant = office(stations=3)
    axes = panels(plant, never_charging(plant, 2))["station"]
    pixels = axes.images[0].get_array()
    assert pixels[..., 3].sum(axis=1).tolist() == [8, 8, 8]
    is_coloured = np.ptp(pixels[..., :3], axis=2) > 0
    assert is_coloured.sum(axis=1).tolist() == [2, 0, 2]
    departure = np.flatnonzero(pixels[1, :, 3])[-1] + 1
    assert axes.lines[0].get_xydata().tolist() == [[departure, 1]]
    assert axes.get_title("right") == "14 kWh missing in 1 car"


def test_a_month_marks_the_day_on_which_a_car_left_short():
    plant = office(30, stations=3)
    axes = panels(plant, never_charging(plant, 2))["most cars at once"]
    ((hour, cars),) = axes.lines[0].get_xydata()
    assert (hour // 24, cars) == (0, 3)
    assert axes.patches[0].get_data().values.tolist() == [3] * 30


def test_the_hours_follow_the_wall_clock_when_it_changes():
    plant = in_berlin(log_of(("A", "2025-03-30 08:00", "2025-03-30 10:00", 5)), "2025-03-30")
    drawn = panels(plant, play(plant))
    labels = list(drawn.values())[-1].get_xticklabels()
    hours = {label.get_text(): label.get_position()[0] for label in labels}
    assert hours["08:00"] == drawn["station"].images[0].get_array()[0, :, 3].argmax() == 7


def test_a_hundred_stations_add_nothing_to_the_legends():
    few, many = (panels(plant, play(plant)) for plant in (office(2, 2), office(2, 100)))
    assert list(map(legend, few.values())) == list(map(legend, many.values()))
    assert len(many["station"].get_yticks()) == 10
    days = [text.get_text() for text in many["price per kWh"].get_xticklabels(minor=True)]
    assert days == ["Mon 03", "Tue 04"]


@pytest.mark.parametrize(("days", "steps"), [(1, 0), (11, 30)])
def test_hubs_are_drawn_while_under_way(days, steps):
    plant = office(days, stations=2)
    hubs = {name: Hub(devices=plant.devices) for name in ("east", "west")}
    env = MicrogridEnv(plant.replace(devices={}, hubs=hubs))
    env.reset(seed=0)
    for _ in range(steps):
        env.step(np.zeros(env.action_space.shape))
    figure = plot_dispatch(env.task, env.episode_table())
    assert {"east\nrooms (°C)", "west\nrooms (°C)"} <= {axes.get_ylabel() for axes in figure.axes}
    assert not steps or to_pixels(figure).std() > 0


def test_a_carrier_without_a_load_is_drawn_and_a_yield_is_no_price():
    curve = {"load_shares": [0.5, 1], "outputs": {"power": ["half", "full"]}}
    plant = shop(
        frame(p=[1, 2], half=[0.8, 0.7], full=[0.9, 0.8]),
        "p",
        pv=Renewable(carrier="dc", available_kw=8),
        store=battery(carrier="dc"),
        inverter=Converter(input="dc", max_kw={"power": 20}, price=0.01, **curve),
        fee=EnergyCharge(supply="grid", price=0.25),
    )
    drawn = panels(plant, play(plant, [[1]]))
    assert legend(drawn["dc (kW)"]) == ["pv", "store", "inverter"]
    assert legend(drawn["price per kWh"]) == ["grid"]
    assert drawn["price per kWh"].patches[0].get_data().values[:2].tolist() == [1.25, 2.25]


def test_a_month_keeps_its_peaks_whichever_of_its_tasks_is_given():
    series = frame(30, kw=10)
    series.loc[24 * 11 + 17, "kw"] = 83
    fields = {"episode_days": None, "training_episode_days": 7}
    plant = shop(series, demand_kw="kw", fields=fields)
    env = MicrogridEnv(plant, split="test")
    env.reset()
    for _ in range(720):
        env.step([])
    axes = plot_dispatch(plant.task(steps=48), env.episode_table()).axes[0]
    assert axes.get_title("right") == "peak import 83 kW, 14 Jun 17:00"
    assert axes.get_ylim()[1] > 83
    assert axes.get_xlim() == (0, 720)


def test_twenty_stores_have_a_row_each_and_one_colour():
    plant = shop(**{f"s{k}": battery(initial_kwh=2 * k) for k in range(20)})
    drawn = panels(plant, play(plant, [[0.1] * 20]))
    assert legend(drawn["power (kW)"]) == ["grid", "20 stores", "base demand"]
    rows = drawn["stored (%)"]
    assert [text.get_text() for text in rows.get_yticklabels()] == [f"s{k}" for k in range(20)]
    assert rows.images[0].get_array()[:, 0].tolist() == approx((2 * np.arange(20) + 1) / 40)


def test_a_device_without_a_type_is_drawn():
    class Gift(Device):
        def lower(self, site):
            site.flow("given", {"power": 1}, max_kw=5)

    plant = shop(gift=Gift())
    assert "gift" in legend(panels(plant, play(plant))["power (kW)"])


@pytest.mark.parametrize("steps", [0, 30])
def test_a_long_episode_is_drawn_while_under_way(steps):
    env = MicrogridEnv(shop(frame(30, p=[1, 2]), "p", fields={"episode_days": 30}, s=battery()))
    env.reset(seed=0)
    for _ in range(steps):
        env.step([1.0])
    assert to_pixels(plot_dispatch(env.task, env.episode_table())).std() > 0
