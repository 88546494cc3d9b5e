"""Three days of known power, written in a seeded mix of the forms that exports have."""

import json

import numpy as np
import pandas as pd

# Each site's days before its two clock changes, and an ordinary one.
SITES = {
    "Europe/Berlin": ("2023-03-25", "2023-10-28", "2023-12-30"),
    "America/New_York": ("2021-03-13", "2021-11-06", "2024-02-28"),
}
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d %b %Y", "%d-%m-%y"]
DATES += ["%b %d, %Y"]
PER_KW = {"kW": 1, "W": 1e3, "MW": 1e-3}
PER_KWH = {"kWh": 1, "Wh": 1e3, "MJ": 3.6, "therm": 1 / 29.307107}
MOMENTS = ("one", "apart", "offset", "compact", "unix", "parts", "minutes")
MARKS = ((".", ""), (".", ","), (",", ""), (",", "."), (",", " "))


class RandomExport:
    """What needs a flag holds for all its files. All else is drawn for each."""

    def __init__(self, seed):
        self.rng, pick = np.random.default_rng(seed), self.pick
        self.site, per_hour = pick(*SITES), pick(1, 2, 4)
        self.clock = pick(self.site, self.site, self.site, "UTC", "Etc/GMT-1")
        self.step = pd.Timedelta(hours=1) / per_hour
        days = pd.date_range(pick(*SITES[self.site]), periods=4, tz=self.clock)
        self.edges = pd.date_range(days[0], days[-1], freq=self.step)
        self.day_rows = self.edges.searchsorted(days)
        self.kw = self.rng.uniform(5, 3000, len(self.edges) - 1).round(2)
        self.flags, self.date = {"column": "value"}, pick(*DATES)
        self.kind = pick(*["rows"] * 5, "ends", "no dates", "register", "register")
        if self.kind == "ends":
            self.flags["stamps"] = "end"
        elif self.kind == "register":
            self.flags["cumulative"] = True
        elif self.kind == "no dates":
            self.clock = self.site
            first = days[0].tz_convert(self.site).strftime("%Y-%m-%d %H:%M")
            self.flags |= {"start": first, "interval_minutes": 60 // per_hour}
        self.gaps = []
        if self.chance(0.3):  # filling restores these, since each equals the value before it
            self.gaps = [int(row + self.rng.integers(8, 20)) for row in self.day_rows[:2]]
            self.kw[self.gaps] = self.kw[np.subtract(self.gaps, 1)]
            self.flags["fill"] = "previous"
        if self.chance(0.25):
            self.flags["where"] = {"zähler": "bez*"}
        self.hours = [t.isoformat() for t in self.edges[:-1:per_hour].tz_convert(self.site)]
        self.hourly_kw = self.kw.reshape(-1, per_hour).mean(axis=1)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return self.rng.uniform() < share

    def write(self, folder):
        spans = self.pick([(0, 3)], [(0, 3)], [(1, 3), (0, 1)], [(0, 2), (1, 3)], [(0, 2), (2, 3)])
        spans = [(0, 3)] if self.kind == "no dates" else spans
        # One file's dates may leave their order open.
        if self.date[:2] in ("%d", "%m"):
            self.flags["date_order"] = "dmy" if self.date[1] == "d" else "mdy"
        self.unit = self.pick(*PER_KWH, *(() if self.kind == "register" else PER_KW))
        paths = [folder / f"export-{number}" for number in range(len(spans))]
        for path, (first, end) in zip(paths, spans, strict=True):
            rows = np.arange(self.day_rows[first], self.day_rows[end] + (self.kind == "register"))
            self._write_one(path, rows)
        return paths

    def _write_one(self, path, rows):
        layouts = ["plain", "plain", "xlsx", "comment", "blocks", "json"]
        layout = self.pick(*layouts, *["days", "days"] * (self.kind == "rows"))
        layout = "plain" if layout == "blocks" and self.kind == "no dates" else layout
        above = [] if self.chance(0.5) else [["Zähler 12"], ["Exported", "by the utility"]]
        cells = self._cells(rows, is_text=layout not in ("xlsx", "json"), above=above)
        name, unit = self.pick("Value", " VALUE ", "value"), self.unit
        place = self.pick("name", "name", "column", "above") if layout != "days" else "above"
        name += self.pick(f" [{unit}]", f" ({unit}) ") * (place == "name")
        above += [["Unit:", unit]] * (place == "above")
        if self.clock != self.site or self.chance(0.3):
            zone = self.clock.replace("Etc/GMT-1", "UTC+01:00")
            above.append(self.pick(["Time zone:", zone], [f"All times are in {zone}"]))
        if layout == "days":
            table = self._days(self.edges[rows], cells)
        else:
            table = self._rows(self.edges[rows], name, cells)
            table = table.assign(Unit=unit) if place == "column" else table
        if "where" in self.flags:
            kinds = [table.assign(Zähler=kind) for kind in ("Bezug", "Einspeisung")]
            table = pd.concat(kinds).sort_index(kind="stable")
            table = table[["Zähler", *table.columns[:-1]]]
        if self.kind != "no dates" and self.chance(0.3):
            table = table[::-1]
        self._save(path, layout, above, table)

    def _cells(self, rows, is_text, above):
        kwh = self.kw * (self.step / pd.Timedelta(hours=1))
        if self.kind == "register":
            values = (np.append(0, kwh.cumsum()) + 41_000) * PER_KWH[self.unit]
        elif self.unit in PER_KW:
            values = self.kw * PER_KW[self.unit]
        else:
            values = kwh * PER_KWH[self.unit]
        cells = values.round(7).tolist()
        if self.chance(0.15):
            cells = (10 * values).round(7).tolist()
            above.append(["value:", f"the load in 0.1 {self.unit}"])
        if is_text:
            marks = str.maketrans(dict(zip(".,", self.pick(*MARKS), strict=True)))
            cells = [f"{cell:,.7f}".translate(marks) for cell in cells]
        for row in self.gaps:
            cells[row] = self.pick(-999, -9999, "n/a", "")
        return [cells[row] for row in rows]

    def _days(self, time, cells):
        count = pd.Timedelta(days=1) // self.step
        starts = pd.date_range("2020-01-01", periods=count, freq=self.step)
        labels = self.pick(
            list(starts.strftime("%H:%M")),
            list(starts.strftime("%H:%M-") + (starts + self.step).strftime("%H:%M")),
            [f"H{number + 1:02}" for number in range(count)],
        )
        days = pd.Series(cells, dtype=object).groupby(time.strftime(self.date), sort=False)
        width = days.size().max()
        rows = [[day, *values, *[""] * (width - len(values))] for day, values in days]
        table = pd.DataFrame(rows, dtype=object)
        table.columns = ["Date", *labels, *[""] * 4][: table.shape[1]]
        if table.shape[1] == count + 1 and self.chance(0.3):
            return table[["Date", *labels[::-1]]]
        return table

    def _rows(self, time, name, cells):
        forms = {"ends": MOMENTS[:4], "register": MOMENTS, "no dates": ["none"]}
        form = self.pick(*forms.get(self.kind, (*MOMENTS, "range", "slots")))
        time = time + self.step * int(self.kind == "ends")
        wall = time.tz_localize(None)
        skips = np.flatnonzero(np.diff(wall) > self.step)
        if form in ("one", "apart", "range") and self.kind == "rows" and self.chance(0.6):
            for row in skips:  # blank rows for the hour that the clocks skip
                added = pd.date_range(wall[row], wall[row + 1], freq=self.step)[1:-1]
                wall = wall[: row + 1].append([added, wall[row + 1 :]])
                cells = [*cells[: row + 1], *[""] * len(added), *cells[row + 1 :]]
        table = pd.DataFrame(self._stamps(form, time, wall) | {name: cells}, dtype=object)
        if form != "none" and self.chance(0.3):  # as where two downloads overlap
            first = self.rng.integers(len(table) - 6)
            table = pd.concat([table[: first + 6], table[first:]], ignore_index=True)
        return table

    def _stamps(self, form, time, wall):
        day, clock = self.date, self.pick("%H:%M", "%H:%M:%S", "%I:%M %p")
        both = f"{day} {clock}"
        match form:
            case "one":
                return {"Zeitstempel": wall.strftime(both)}
            case "apart":
                return {"Date": wall.strftime(day), "Time": wall.strftime(clock)}
            case "range":
                return {"Period": wall.strftime(f"{both} - ") + (wall + self.step).strftime(both)}
            case "offset":
                zone = self.pick("UTC", self.site)
                return {"time": [stamp.isoformat() for stamp in time.tz_convert(zone)]}
            case "compact":
                return {"stamp": wall.strftime(self.pick("%Y%m%d%H%M", "%Y%m%d:%H%M"))}
            case "unix":
                return {"timestamp": [int(stamp.timestamp()) for stamp in time]}
            case "parts":
                date = {"YEAR": wall.year, "MO": wall.month, "DY": wall.day}
                return date | {"HR": wall.hour, "MN": wall.minute}
            case "minutes":
                return {"Date": wall.strftime(day), "Hour": wall.hour, "Minute": wall.minute}
            case "slots":
                slots = (time - time.normalize()) // self.step + 1
                return {"Date": wall.strftime(day), "Period": slots}
        return {"row": range(len(time))}

    def _save(self, path, layout, above, table):
        if layout == "json":
            about = {line[0].strip(":") if line[1:] else "note": line[-1] for line in above}
            data = table.to_dict(self.pick("records", "list"))
            path.write_text(json.dumps({"meta": about, "data": data}, default=int))
            return
        header, body = list(table.columns), table.to_numpy().tolist()
        if layout == "comment":
            above = [[f"# {line[0]}", *line[1:]] for line in above]
            rows = [*above, ["#"], [f"# {header[0]}", *header[1:]], ["#"], *body]
        elif layout == "blocks":
            rows = [*above, [], header, *body[:10], [], header, *body[10:]]
        else:
            footer = [["Total", 12345], ["© Stadtwerke"]] * self.chance(0.5)
            rows = [*above, [], header, *body[:9], [], *body[9:], *footer]
        if layout == "xlsx":
            with path.open("wb") as stream:
                pd.DataFrame(rows).to_excel(stream, header=False, index=False)
            return
        delimiter = self.pick(",", ";", "\t")
        quoted = ([f'"{c}"' if delimiter in str(c) else str(c) for c in row] for row in rows)
        text = self.pick("\n", "\r\n").join(map(delimiter.join, quoted))
        encoding = self.pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")
        path.write_bytes(text.encode(encoding))
