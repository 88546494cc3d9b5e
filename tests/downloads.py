"""Small files of our own in the downloaded plants' layouts, and a server for them on loopback."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd

from memg_env.plant.downloaded import DOWNLOADED


def solar_home():
    """A load of 0.5 kW, and 2 kW of PV from 10:00 to 14:00 once it is scaled to 4 kWp."""
    time = pd.date_range("2011-11-01", "2012-01-05", freq="30min")
    table = pd.DataFrame({"GC": 0.5, "GG": 0.52 * ((time.hour >= 10) & (time.hour < 14))}, time)
    table.loc["2011-12-29":, "GC"] = 99.0
    return table.to_csv().encode()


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


def pin_our_files(monkeypatch):
    """Gives each site the hashes of our files. Returns them by their path on the server."""
    served = {}
    for name, site in DOWNLOADED.items():
        files = []
        for file in site.files:
            content = solar_home() if name == "solar-home" else citylearn(file.path.split("/")[-1])
            served[f"/{file.repository}/{file.commit}/{file.path}"] = content
            files.append(file._replace(sha256=hashlib.sha256(content).hexdigest()))
        monkeypatch.setitem(DOWNLOADED, name, site._replace(files=tuple(files)))
    return served


@contextmanager
def serving(files):
    """The server has its `address`, the `files`, and the paths that it was `asked` for."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            if self.path not in files:
                self.send_error(404)
                return
            self.send_response(200)
            self.send_header("Content-Length", str(len(files[self.path]) + server.bytes_withheld))
            self.end_headers()
            self.wfile.write(files[self.path])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.bytes_withheld = files, [], 0
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
