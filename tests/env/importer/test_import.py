"""Reading users' tables."""

import json
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pvlib
import pytest
from pytest import approx  # noqa: PT013

from folders import CASES, ROOT
from memg_env import InputError, Take, import_series, load_plant
from memg_env.plant.file import BUNDLED
from memg_env.plant.schema import plant_schema
from plants import frame, play, shop
from random_exports import RandomExport
from remedies import follow, run_import

ZONE = "Europe/Berlin"


@pytest.mark.parametrize("seed", range(120))
def test_a_known_series_in_random_forms_reads_back_equal(seed, tmp_path):
    export = RandomExport(seed)
    paths = export.write(tmp_path)
    takes = {"kw": Take(**export.flags)}
    table, _ = import_series(paths, takes, timezone=export.site, step_minutes=60)
    assert table["time"].tolist() == export.hours
    assert table["kw"].to_numpy() == approx(export.hourly_kw, abs=1e-3)


def imported(memg, text, *flags, take="x=value"):
    Path("in.csv").write_text(text)
    run = memg("import", "in.csv", "--take", take, "--out", "out.csv", *flags)
    return run, pd.read_csv("out.csv") if Path("out.csv").exists() else None


def hours(values, day="2024-06-18", first=0, header="time;value"):
    return "\n".join(
        [header, *(f"{day} {h:02}:00;{v}" for h, v in enumerate(values, first) if v != "absent")]
    )


UTC = ["--timezone", "UTC"]


@pytest.mark.parametrize(
    ("text", "flags", "cause", "remedy", "values"),
    [
        (hours([1, 2]), [], "line 2: the times name no zone", UTC, [1, 2]),
        (
            hours([1, 2], "01/02/2024"),
            UTC,
            "line 2: .* day-first or month-first",
            ["--date-order", "mdy"],
            [1, 2],
        ),
        (
            hours([1, 2, "absent", 6, 7]),
            UTC,
            "line 4: 'value' has a gap",
            ["--fill", "linear"],
            [1, 2, 4, 6, 7],
        ),
        (
            hours([1, "-", 3]),
            UTC,
            "line 3: 'value' has no value",
            ["--fill", "previous"],
            [1, 1, 3],
        ),
        (
            hours(["1.234", "2.500"]),
            UTC,
            "line 2, .*thousand times",
            ["--decimal", ","],
            [1234, 2500],
        ),
        (
            hours(range(1, 24), first=1) + "\n2024-06-19 00:00;24",
            UTC,
            "may mark the ends",
            ["--stamps", "end"],
            range(1, 25),
        ),
        (
            "time;zone;value\n"
            + "".join(f"2024-06-18 0{h}:00;{z};{h}\n" for h in (3, 4) for z in "AB"),
            UTC,
            "line 3: .* duplicate",
            ["--where", "zone=B"],
            [3, 4],
        ),
        ("value\n5\n6", UTC, "no column holds dates", ["--start", "2024-01-01"], [5, 6]),
        (
            hours([1, 2, 3], "2024-03-31"),
            ["--timezone", ZONE],
            "line 4: the clocks .* skipped",
            ["--timezone", "UTC+1"],
            [1, 2, 3],
        ),
    ],
)
def test_what_is_in_doubt_stops_it_and_names_the_flag(memg, text, flags, cause, remedy, values):
    run, table = imported(memg, text, *flags)
    assert (run.code, table) == (2, None)
    assert pd.Series([run.err]).str.contains(cause).all(), run.err
    assert remedy[0] in run.err or remedy[1] in run.err
    run, table = imported(memg, text, *flags, *remedy)
    assert table["x"].tolist() == list(values)
    assert ("filled 1 of" in run.out) == (remedy[0] == "--fill")


@pytest.mark.parametrize("cell", ["about 3", "3 kW", "1e999", "#DIV/0!", "1,2,3"])
def test_text_among_numbers_is_never_filled(memg, cell):
    run, table = imported(memg, hours([1.5, cell, 3]), *UTC, "--fill", "zero")
    assert (table, "line 3" in run.err) == (None, True)


@pytest.mark.parametrize(
    ("header", "flags", "value"),
    [
        ("value [EUR/MWh]", [], 0.04),
        ("value (ct/kWh)", [], 0.4),
        ("value_price_mwh", [], 0.04),
        ("value_mw", [], 40_000),
        ("value [W/m2]", [], 40),
        ("value [degF]", [], 40 / 9),
        ("value [kW]", ["--unit", "Wh"], 0.04),
    ],
)
def test_units_are_converted(memg, header, flags, value):
    _, table = imported(
        memg, hours([40, 40], header=f"time;{header}"), *UTC, *flags, take=f"x={header}"
    )
    assert table["x"].tolist() == approx([value] * 2)


def test_resampling_conserves_energy_on_any_grid():
    energy = pd.DataFrame(
        {"e [kWh]": [3, 6, 9, 12]}, pd.date_range("2024-01-01 00:30", periods=4, freq="h", tz="UTC")
    )
    assert import_series(energy, {"kw": "e"})[0]["kw"].tolist() == [4.5, 7.5, 10.5]
    assert import_series(energy, {"kw": "e"}, step_minutes=30)[0]["kw"].sum() / 2 == 30


def test_several_files_merge_on_their_common_hours_and_nothing_is_overwritten(memg):
    Path("a.csv").write_text(hours([1, 2, 3, 4]))
    time = pd.date_range("2024-06-18 04:00", periods=3, freq="h", tz=ZONE)
    pd.DataFrame({"value": [7.0, 8, 9]}, time).to_parquet("b.parquet")
    command = (
        "import",
        "a.csv",
        "b.parquet",
        "--take",
        "a=a.csv:value",
        "--take",
        "b=b.parquet:value",
    )
    assert "left out 2 steps" in memg(*command, *UTC, "--out", "out.csv").out
    expected = "time,a,b\n2024-06-18T02:00:00+00:00,3,7\n2024-06-18T03:00:00+00:00,4,8\n"
    assert "already exists" in memg(*command, *UTC, "--out", "out.csv").err
    assert Path("out.csv").read_text() == expected


def test_a_typical_year_starts_its_hours_where_they_begin():
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    table, _ = import_series(path, {"sun": "ghi"}, year=2023)
    assert table["time"].iloc[[0, -1]].tolist() == [
        "2023-01-01T00:00:00-05:00",
        "2023-12-31T23:00:00-05:00",
    ]
    assert table["sun"].tolist() == pd.read_csv(path, skiprows=1)["GHI (W/m^2)"].tolist()


def weather_text(kind):
    """Two days of a sun that shines only from 10:00 to 11:00, an hour east of Greenwich."""
    steps = [(day, hour) for day in (1, 2) for hour in range(24)]
    if kind == "epw":
        head = ["LOCATION,Town,-,DEU,x,1,52.0,13.0,1.0,40.0", *["COMMENTS"] * 7]
        rows = [
            f"2020,1,{d},{h + 1},60,?,5,0,0,0,0,0,0,{500 * (h == 10)}" + ",0" * 21 for d, h in steps
        ]
    elif kind == "pvgis epw":  # its rows are in UTC, whatever the header says
        head = weather_text("epw").splitlines()[:8]
        head[6] = "COMMENTS 2,Irradiance Time Offset (h):-0.83"
        rows = [
            f"2020,1,{d},{h + 1},0,?,5,0,0,0,0,0,0,{500 * (h == 9)}" + ",0" * 21 for d, h in steps
        ]
    elif kind == "nsrdb":
        head = [
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone",
            "NSRDB,1,52,13,1,40,1",
            "Year,Month,Day,Hour,Minute,GHI",
        ]
        rows = [f"2020,1,{d},{h},30,{500 * (h == 10)}" for d, h in steps]
    else:
        head = [
            "Latitude (decimal degrees):\t52",
            "Longitude (decimal degrees):\t13",
            "Elevation (m):\t40",
            "Radiation database:\tx",
            "",
            "time,G(h),Int",
        ]
        rows = [f"2020010{d}:{h:02}10,{500 * (h == 9)},0" for d, h in steps]
    return "\n".join([*head, *rows, ""])


@pytest.mark.parametrize("kind", ["epw", "nsrdb", "pvgis", "pvgis epw"])
def test_weather_formats_agree_on_when_the_sun_shone(kind, tmp_path):
    (tmp_path / "weather").write_text(weather_text(kind))
    table, _ = import_series(tmp_path / "weather", {"sun": "ghi"}, timezone=ZONE)
    assert table.loc[table["sun"] > 0, "time"].tolist() == [
        f"2020-01-0{d}T10:00:00+01:00" for d in (1, 2)
    ]


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_pvgis_power_is_in_watts_and_utc(kind, tmp_path):
    text = weather_text("pvgis").replace("G(h)", "P") + "\nP: PV system power (W)\n"
    if kind == "json":
        rows = [line.split(",") for line in text.splitlines() if line.startswith("2020")]
        hourly = [{"time": time, "P": float(watts)} for time, watts, _ in rows]
        meta = {"outputs": {"hourly": {"variables": {"P": {"units": "W"}}}}}
        text = json.dumps({"outputs": {"hourly": hourly}, "meta": meta})
    (tmp_path / "in").write_text(text)
    table, _ = import_series(tmp_path / "in", {"x": "P"}, timezone=ZONE)
    assert table.loc[table["x"].idxmax()].tolist() == ["2020-01-01T10:00:00+01:00", 0.5]


def test_a_series_own_zone_overrules_that_of_a_weather_file(tmp_path):
    (tmp_path / "in").write_text(weather_text("epw"))
    table, _ = import_series(tmp_path / "in", {"x": Take(column="ghi", timezone="UTC+8")})
    assert table["time"][table["x"].idxmax()] == "2020-01-01T10:00:00+08:00"


def test_nsrdbs_half_hours_are_instants_in_any_zone(tmp_path):
    head = weather_text("nsrdb").replace(",1,40,1", ",5.5,40,5.5").splitlines()[:3]
    rows = [f"2020,1,1,{10 + i // 2},{30 * (i % 2)},{w}" for i, w in enumerate([0, 200, 600, 0])]
    (tmp_path / "in").write_text("\n".join([*head, *rows]))
    table, _ = import_series(tmp_path / "in", {"x": "ghi"})
    assert table["time"][0] == "2020-01-01T10:00:00+05:30"
    assert table["x"].tolist() == [100, 400, 300, 0]


def test_the_table_keeps_the_finest_step_and_its_peak():
    time = pd.date_range("2025-06-01", periods=96, freq="15min", tz=ZONE)
    load = pd.DataFrame({"load [kW]": np.where(np.arange(96) == 50, 170, 50)}, time)
    price = pd.DataFrame({"price": 0.2}, time[::4])
    table, _ = import_series([price, load], {"price": "price", "load": "load"})
    assert (len(table), table["load"].max(), table.attrs["step_minutes"]) == (96, 170, 15)
    assert import_series(load, {"load": "load"}, step_minutes=60)[0]["load"].max() == 80


def test_a_short_file_does_not_cut_a_load_unasked(memg):
    time = pd.date_range("2025-06-01", periods=240, freq="h", tz=ZONE)
    pd.DataFrame({"kW": 5}, time).to_csv("long.csv")
    pd.DataFrame({"v": 0.2}, time[48:96]).to_csv("short.csv")
    words = ("long.csv", "short.csv", "--take", "price=v", "--take")
    assert "price runs from 2025-06-03" in run_import(memg, *words, "load=kW")[0].err
    assert len(follow(memg, *words, "load=kW")[1]) == 48


def test_a_plants_series_goes_through_the_same_reader(tmp_path):
    rows = [f"18.06.2024;{minute // 60}:{minute % 60:02};2,5" for minute in range(0, 1440, 15)]
    (tmp_path / "meter.csv").write_text("\n".join(["Meter 7", "Datum;Zeit;Last [kWh]", *rows]))
    plant = shop(tmp_path / "meter.csv", demand_kw="last")
    assert plant.step_minutes == 15
    stated = shop(tmp_path / "meter.csv", demand_kw="last", fields={"step_minutes": 15})
    assert plant.fingerprint == stated.fingerprint
    with pytest.raises(InputError, match="15 minutes after the row before, not 60"):
        plant.replace(step_minutes=60)
    assert play(plant)["cost"].sum() == approx(96 * 2.5)
    assert any("becomes kW" in note for note in plant.notes)


@pytest.mark.parametrize("seed", range(150))
def test_damaged_files_load_or_give_a_clear_error(seed, tmp_path):
    rng = np.random.default_rng(seed)
    files = {name: (CASES / name).read_bytes() for name in ("rebound.toml", "rebound.csv")}
    if seed % 10 < 2:
        table, path = pd.read_csv(CASES / "rebound.csv"), tmp_path / "typed"
        with path.open("wb") as stream:
            (table.to_parquet if seed % 2 else table.to_excel)(stream, index=False)
        files["rebound.csv"] = path.read_bytes()
    name = "rebound.toml" if seed % 10 > 6 else "rebound.csv"
    for _ in range(3):
        content, place = files[name], rng.integers(len(files[name]) + 1)
        junk = [b"", b'"', b"\0", b"\n", b",", b"9" * 400, b"[" * 2000, b"\xff", b"-", b"e99"][
            rng.integers(10)
        ]
        files[name] = content[:place] + junk + content[place + rng.choice([0, 1, 9, 9999]) :]
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    try:
        outcome = np.isfinite(play(load_plant(tmp_path / "rebound.toml"))["cost"]).all()
    except InputError as error:
        outcome = "rebound.toml" in str(error)
    assert outcome


def test_sizes_beyond_the_limits_are_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(300_000_001)
    (tmp_path / "long.csv").write_text("\n" * 3_000_001)
    for name, cause in (("huge.csv", "bytes: 300,000,001"), ("long.csv", "rows: 3,000,001")):
        with pytest.raises(InputError, match=f"{cause} is beyond the limit"):
            import_series(tmp_path / name, {"x": "x"})
    with pytest.raises(InputError, match="steps in an episode: 72,000"):
        shop(frame(), fields={"episode_days": 3000})
    with pytest.raises(InputError, match="devices: 2,002"):
        shop(**dict.fromkeys(map(str, range(2000)), shop().devices["load"]))


def test_init_gives_a_plant_that_check_understands(memg):
    assert memg("init", "site").code == 0
    assert "already exists" in memg("init", "site").err
    printed = memg("check", "site/plant.toml").out
    assert "Episodes: 42 train, 21 validation, 21 test" in printed
    assert "can serve all demand" in printed
    series = pd.read_csv("site/series.csv")
    series.loc[30, "heat"] = 900
    series.drop(index=100).to_csv("site/series.csv", index=False)
    assert "line 102" in memg("check", "site/plant.toml").err
    Path("site/plant.toml").write_text(
        "skip_incomplete_days = true\n" + Path("site/plant.toml").read_text()
    )
    found = memg("check", "site/plant.toml", "--json").json
    assert found["shortages"] == [
        {"time": "2021-01-02 06:00", "carrier": "heat", "kw": approx(100)}
    ]
    assert found["notes"] == ["1 days within the series lack rows, and are left out"]


def test_the_published_schema_is_current_and_tells_right_from_wrong():
    schema = json.loads((ROOT / "docs" / "plant.schema.json").read_text())
    assert set(schema["$defs"]) == set(plant_schema()["$defs"])
    for name, definition in plant_schema()["$defs"].items():
        assert (
            schema["$defs"][name].get("properties", {}).keys()
            == definition.get("properties", {}).keys()
        )
    validator = jsonschema.Draft202012Validator(schema)
    for path in BUNDLED.values():
        fields = json.loads(json.dumps(tomllib.loads(path.read_text()), default=str))
        validator.validate(fields)
    battery = {"type": "storage", **load_plant("building").devices["battery"].fields}
    for change, is_valid in (({}, True), ({"charge_efficiency": 2}, False), ({"colour": 1}, False)):
        plant = {
            "format": 1,
            "series": "s.csv",
            "penalty_price": 1,
            "devices": {"b": battery | change},
        }
        assert validator.is_valid(plant) == is_valid


@pytest.mark.parametrize(
    "text",
    [
        "Exported on 2024-07-01\n\ntime,price\n{0},0.5\n{1},-2\nPrinted 2024-07-02",
        "time,price\n-,$\n{0},0.5\n{1},-2",
        "time,price\n{0},$0.50\n{1},-$2",
        "time;price\n{0};0,50 €\n{1};-2 €",
    ],
)
def test_dated_remarks_and_currency_signs_are_read_past(text, tmp_path):
    file = tmp_path / "prices.csv"
    file.write_text(text.format("2024-06-18 00:00", "2024-06-18 01:00"), "utf-8")
    table, _ = import_series(file, {"price": "price"}, timezone="UTC")
    assert table["price"].tolist() == [0.5, -2]
