"""Hubs and their operator, deciding in turn."""

from pytest import approx  # noqa: PT013

from memg_baselines import solve_two_level
from memg_env import Hub, Load, Plant, Supply
from plants import battery, frame


def test_deciding_in_turn_costs_more_than_one_planner():
    """The factory moves 20 kWh into the cheap morning, when the tie-line is full."""
    tariff = {"00:00": 1, "12:00": 2}
    operator = {
        "line": Supply(carrier="power", price=0.5, max_kw={"00:00": 50, "12:00": 99}),
        "generator": Supply(carrier="power", price=4, max_kw=99),
    }
    factory = {
        "meter": Supply(carrier="power", seller="operator", price=tariff, max_kw=99),
        "load": Load(carrier="power", demand_kw=50),
        "store": battery(throughput_price=0.1),
    }
    hubs = {
        "operator": Hub(devices=operator),
        "factory": Hub(devices=factory, contracts=["operator.generator"]),
    }
    result = solve_two_level(Plant(series=frame(), penalty_price=100, hubs=hubs))
    accounts = result.accounts
    assert accounts.loc["factory"].tolist() == approx([1780 + 4, 1780, 80, 1800])
    assert accounts.loc["operator", "cost"] == approx(590 + 80 - 1780)
    assert result.distance == approx(4 + 20 * 3.5)


def test_the_parks_operator_keeps_to_its_tie_line(memg):
    report = memg(
        "solve",
        "park-factories",
        "--two-level",
        "operator",
        "--split",
        "test",
        "--episode",
        20,
        "--json",
    ).json
    assert report["distance"] > 1
    assert sum(hub["cost"] for hub in report["hubs"].values()) == approx(report["cost"])
    for name in ("factory_1", "factory_2", "factory_3"):
        assert report["hubs"][name]["cost"] <= report["hubs"][name]["central_cost"] + 1e-6
