"""Small files of our own in the downloaded plants' layouts, and a server for them on loopback."""

import hashlib
import json
import re
import threading
from contextlib import contextmanager
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import quote

import numpy as np
import pandas as pd

from memg_env.plant.downloaded import DOWNLOADED, pinned


@cache
def solar_home():
    """A load of 0.5 kW, and 2 kW of PV from 10:00 to 14:00 once it is scaled to 4 kWp."""
    time = pd.date_range("2011-11-01", "2012-01-05", freq="30min")
    table = pd.DataFrame({"GC": 0.5, "GG": 0.52 * ((time.hour >= 10) & (time.hour < 14))}, time)
    table.loc["2011-12-29":, "GC"] = 99.0
    return table.to_csv().encode()


@cache
def citylearn(name):
    """Four weeks after one hour. Home N takes N kW; its panels yield half their size at noon."""
    hour = (np.arange(1 + 28 * 24) - 1) % 24 + 1  # 1 to 24, at the end of each
    if name == "pricing.csv":
        table = pd.DataFrame({"electricity_pricing": np.where(hour == 20, 0.5, 0.2)})
    elif name == "schema.json":
        battery = {"capacity": 0.9, "efficiency": 0.81, "loss_coefficient": 0, "nominal_power": 5}
        homes = {
            f"Building_{n}": {
                "electrical_storage": {"attributes": battery},
                "pv": {"attributes": {"nominal_power": 2 * n + 4}},
            }
            for n in range(1, 10)
        }
        return json.dumps({"buildings": homes}).encode()
    else:
        load_kw = int(name.removeprefix("Building_").removesuffix(".csv"))
        solar = 500 * (hour == 13)
        table = pd.DataFrame(
            {"hour": hour, "non_shiftable_load": load_kw, "solar_generation": solar}
        )
    return table.to_csv(index=False).encode()


@cache
def campus(path):
    """Five weeks that end 2021, in the files of its three years, and a week of 2022.

    Before 2022, a building takes 140 kW and burns 20; then it takes 150 and burns 25.
    """
    edges = ["2021-11-27", "2021-12-11", "2021-12-25", "2022-01-01", "2022-01-08"]
    part = int(path[-8:-4]) - 2019
    time = pd.date_range(*edges[part : part + 2], freq="h", inclusive="left", name="datetime")
    if "/electricity/" in path:
        table = pd.DataFrame({"equipment load [kWh]": 150.0 if part == 3 else 140.0}, time)
        table.loc["2021-12-01 10:00":"2021-12-01 14:00"] = 0  # lost
        table.loc["2022-01-03 10:00":"2022-01-03 10:00"] = 1500  # clipped
    elif "/gas/" in path:
        table = pd.DataFrame({"heating load [kWh]": 25.0 if part == 3 else 20.0}, time)
        table.loc["2022-01-02 06:00":"2022-01-03 05:00"] = 0  # a lost gas day
        table.loc["2022-01-04 18:00":"2022-01-05 23:00"] = 0  # lost, unless the boiler rests
        table.loc["2022-01-07 00:00":"2022-01-07 03:00"] = 0  # off at night
    elif "Weather" in path:
        sun = 500.0 * (time.hour == 13)
        table = pd.DataFrame({"air_temperature [degC]": 5.0, "glbl_irad_amt [W/m2]": sun}, time)
    elif "Pricing" in path:
        table = pd.DataFrame({"price": np.where(time.hour == 17, 0.35, 0.1)}, time)
    else:
        table = pd.DataFrame({"carbon": np.where(time.hour < 12, 0.1, 0.3)}, time)
    return table.to_csv().encode()


@cache
def tiered_home(name):
    """October to January. A load of 3 kW, and 12 kW at 18:00 on each 5th, 15th and 25th."""
    time = pd.date_range("2021-10-01", "2022-02-01", freq="h", inclusive="left")
    values = {
        "loads.csv": np.where((time.day % 10 == 5) & (time.hour == 18), 12.0, 3.0),
        "tou_prices.csv": 0.25,
        "da_prices.csv": 0.75,
    }
    return pd.DataFrame({"value": values[name]}, time).to_csv().encode()


def our_file(site, path):
    if site == "tiered-home":
        return tiered_home(path.split("/")[-1])
    if site.startswith("campus"):
        return campus(re.sub(r"_b\d+", "", path))
    return solar_home() if site == "solar-home" else citylearn(path.split("/")[-1])


def pin_our_files(monkeypatch):
    """Gives each site the hashes of our files. Returns them by their path on the server."""
    served = {}
    for name, site in DOWNLOADED.items():
        for file in site.files:
            content = our_file(name, file.path)
            served[f"/{file.repository}/{file.commit}/{quote(file.path)}"] = content
            key = f"{file.repository}/{file.path}"
            assert key in pinned.registry()
            monkeypatch.setitem(pinned.registry(), key, hashlib.sha256(content).hexdigest())
    return served


@contextmanager
def serving(files):
    """The server has its `address`, the `files`, and the paths that it was `asked` for.

    Its next answers are spoilt by its `troubles`: each a status, "hang up" or "cut".
    """

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            trouble = server.troubles.pop(0) if server.troubles else None
            if trouble == "hang up":
                return
            if self.path not in files or isinstance(trouble, int):
                self.send_response(trouble or 404)
                if trouble == 429:
                    self.send_header("Retry-After", "7")
                self.end_headers()
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(files[self.path])))
            self.end_headers()
            self.wfile.write(files[self.path][: 100 if trouble == "cut" else None])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.troubles = files, [], []
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
