"""Self-consumption, on plants whose right levels follow by hand."""

import pytest
from pytest import approx  # noqa: PT013

from controlled import PV, SUN, store, table_of
from memg_baselines import (
    SelfConsumption,
)
from memg_env import (
    Converter,
    Link,
    Load,
    Renewable,
    Supply,
)
from plants import frame, shop


@pytest.mark.parametrize("price", [1.0, -1.0, {"00:00": 0.1, "20:00": 9.0}])
@pytest.mark.parametrize("export_price", [0.0, 20.0])
def test_self_consumption_stores_the_surplus_and_covers_the_deficit_at_any_price(
    price, export_price
):
    grid = Supply(
        carrier="power", price=price, max_kw=200, export_price=export_price, max_export_kw=99
    )
    plant = shop(frame(sun=SUN), grid=grid, pv=PV, battery=store(charge_efficiency=0.9))
    level = table_of(plant, SelfConsumption)["battery.energy_kwh"]
    assert level.tolist() == approx([0] * 10 + [27, 54, 81, 100, 50] + [0] * 9, abs=1e-4)


def test_self_consumption_works_across_an_inverter_and_on_heat():
    plant = shop(
        frame(sun=SUN, collected=[0] * 12 + [25] + [0] * 11),
        pv=PV.replace(carrier="dc"),
        inverter=Link(carriers=("dc", "power"), max_kw=99, efficiency=1),
        battery=store(carrier="dc"),
        collector=Renewable(carrier="heat", available_kw="collected"),
        tank=store(carrier="heat"),
        radiators=Load(carrier="heat", demand_kw=10),
        pipe=Supply(carrier="gas", price=0.5, max_kw=99),
        boiler=Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 20}),
    )
    table = table_of(plant, SelfConsumption)
    assert table["tank.energy_kwh"].tolist() == approx([0] * 12 + [15, 5] + [0] * 10, abs=1e-4)
    assert table["cost"].sum() == approx(20 * 50 - 100 + 0.5 * (240 - 25))
