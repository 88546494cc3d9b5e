"""Plant files and their series: what is read, and how what is wrong is reported."""

import pytest

from folders import CASES
from memg_env import InputError, Storage, load_plant
from plants import frame, play, shop

TOML = (CASES / "rebound.toml").read_text()
CSV = (CASES / "rebound.csv").read_text()


def load(folder, toml=TOML, csv=CSV, encoding="utf-8"):
    (folder / "plant.toml").write_text(toml, encoding)
    (folder / "rebound.csv").write_text(csv, encoding)
    return load_plant(folder / "plant.toml")


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("format = 1", "", "'format' is missing"),
        ("format = 1", "format = 2", "reads format 1, not 2"),
        ("format = 1", "format = ", "not valid TOML.*line 1"),
        (
            "penalty_price",
            "penalty_prize",
            "unknown field 'penalty_prize'; did you mean 'penalty_price'",
        ),
        ('series = "', '# series = "', "'series' is missing"),
        ("step_minutes = 60", "step_minutes = 7", "step_minutes: should divide 60"),
        ("step_minutes = 60", "step_minutes = 15", "line 3.*60 minutes after.*set step_minutes"),
        ("step_minutes = 60", 'timezone = "Mars/Olympus"', "timezone: 'Mars/Olympus'"),
        ('"rebound.csv"', '"absent.csv"', "absent.csv: cannot be read"),
        ('"storage"', '"storrage"', "devices.battery: unknown type.*did you mean 'storage'"),
        ('type = "renewable"', "", "devices.pv: the field 'type' is missing"),
        (
            "max_kwh = 90.0",
            "max_kw = 90.0",
            "devices.battery: unknown field 'max_kw'; did you mean 'max_kwh'",
        ),
        (
            "initial_kwh = 53.685",
            "initial_kwh = 1",
            r"devices.battery: initial_kwh \(1\) must lie between min_kwh",
        ),
        ("min_kwh = 2.771", "min_kwh = 99", r"min_kwh \(99\) is above max_kwh"),
        ("= 0.955", "= 95.5", "charge_efficiency: should be less than or equal to 1, not 95.5"),
        ("= 0.955", "= nan", "charge_efficiency: should be a finite number"),
        ("= 0.955", "= true", "charge_efficiency: should be a finite number"),
        ("= 183.652", "= -1", "devices.grid: max_kw: should not be negative"),
        ("= 183.652", "= -inf", "max_kw: should be a finite number"),
        (
            'price = "price"',
            'price = { "25:00" = 1 }',
            "devices.grid: price: '25:00' is not a time",
        ),
        (
            'available_kw = "pv"',
            'available_kw = "pvv"',
            "devices.pv: .* no column 'pvv'; did you mean 'pv'",
        ),
        ("{ electricity = 55.0 }", "{ steam = 55.0 }", "devices.chp: max_kw: 'steam' is neither"),
        ("{ heat = 0.85 }", "{ heat = 0 }", "outputs.heat: should be greater than 0"),
        (
            'load = "heat_load"',
            'load = "heat_lod"',
            "no load named 'heat_lod'; did you mean 'heat_load'",
        ),
        (
            'carrier = "electricity"\navail',
            'carrier = "electricty"\navail',
            "devices.pv.*same as 'electricity'",
        ),
        (
            'load = "heat_load"\ndown_share = 0.137',
            'load = "electric_load"\ndown_share = 1',
            "adds up to 1.098",
        ),
    ],
)
def test_a_wrong_plant_file_names_the_file_the_field_and_the_cause(tmp_path, right, wrong, cause):
    assert right in TOML
    with pytest.raises(InputError, match=f"plant.toml: .*{cause}"):
        load(tmp_path, TOML.replace(right, wrong, 1))


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        (",22.405,", ",NaN,", r"line 10 \(2024-06-18 08:00\), column 'pv': 'NaN' is no number"),
        (",22.405,", ",,", "line 10 .*column 'pv': '' is no number"),
        (",22.405,", ",inf,", "line 10, column 'pv'"),
        (",22.405,", ",cloudy,", "line 10, .*'cloudy'"),
        (",22.405,", ",-3,", "line 10 .*'-3' is below 0"),
        (",22.405,", ",22,405,", "line 10: 7 fields, but the header has 6"),
        ("18 08:00", "18 07:00", "line 10: .* is a duplicate"),
        ("18 08:00", "18 08:10", "line 10: .* 70 minutes after"),
        ("18 08:00", "18 08:00+02:00", "line 10: give either every time a UTC offset"),
        ("2024-06-18 08:00", "2024-06-31 08:00", "line 10: there is no such time"),
        ("2024-06-18 08:00", "at eight", "line 10: 'at eight' is not a date"),
        (",cooling", ",heat", "'heat' appears 2 times"),
        (CSV.splitlines(True)[9], "", "line 10: .* 120 minutes after.*fill the gap"),
        (CSV.splitlines(True)[-1], "", "no complete day"),
        (CSV, "", "the file is empty"),
    ],
    ids=range(15),
)
def test_a_wrong_series_names_the_line_and_the_cause(tmp_path, right, wrong, cause):
    with pytest.raises(InputError, match=f"rebound.csv.*{cause}"):
        load(tmp_path, csv=CSV.replace(right, wrong, 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    csv = CSV.replace(",", ", ").replace("\n", "\r\n") + "\r\n"
    plant = load(tmp_path, TOML.replace("\n", "\r\n"), csv, encoding)
    assert plant.episodes("test")[0]["pv"].iloc[8] == 22.405


def test_python_gets_the_same_checks():
    with pytest.raises(InputError, match="did you mean 'max_kwh'"):
        Storage(carrier="power", max_kw=1)
    with pytest.raises(InputError, match=r"row 1 .*column 'kw': 'nan'"):
        shop(frame(kw=[1, None]), demand_kw="kw")
    with pytest.raises(InputError, match="did you mean 'building'"):
        load_plant("bulding")


def test_a_plant_keeps_its_own_copy_of_a_table_indexed_by_time():
    series = frame(kw=7).set_index("time")
    plant = shop(series, demand_kw="kw")
    series["kw"] = 9
    assert play(plant.replace(name="other"))["cost"].sum() == 24 * 7


def test_a_plant_beyond_the_limits_is_refused():
    with pytest.raises(InputError, match="steps in an episode: 72,000"):
        shop(frame(), fields={"episode_days": 3000})
    with pytest.raises(InputError, match="devices: 2,002"):
        shop(**dict.fromkeys(map(str, range(2000)), shop().devices["load"]))
