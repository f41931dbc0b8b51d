"""Write heater_log.csv: the simulated air heater as a logger saves it, with the usual faults."""

from pathlib import Path

import numpy as np
import pandas as pd

from metamss_torch import datasets

ROWS = 1800

inputs, temperature = datasets.make_air_heater(ROWS, random_state=0)
jitter = pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, ROWS), "s")
stamps = pd.date_range("2026-01-13 06:00", periods=ROWS, freq="min") + jitter
log = pd.DataFrame({"Date": stamps.strftime("%d.%m.%Y"), "Time": stamps.strftime("%H:%M:%S")})
log[["volts", "vent"]], log["temp"] = inputs.round(2), (20 + temperature).round(1)

log.loc[[210, 940], "temp"] = -9999  # error codes
log.loc[600:680, "temp"] = log.loc[600, "temp"]  # the sensor freezes
log.loc[1100, "volts"] = 250  # a spike
log = log.map(lambda cell: str(cell).replace(".", ",") if isinstance(cell, float) else cell)
log.loc[400:409, "temp"] = "#N/A"  # it drops out
log = log.drop(range(1250, 1270))  # the logger is off

header, *rows = log[::-1].to_csv(sep=";", index=False).splitlines()
lines = ["Air heater (simulated)", "", header, ";;V;0 to 1;°C", *rows, ""]
Path(__file__).with_name("heater_log.csv").write_text("\n".join(lines), encoding="utf-8")
