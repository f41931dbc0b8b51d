"""Identify a simulated air heater, told nothing of its lags, and test the equation on new data."""

from metamss_torch import MetaMSSCV, datasets, diagnostics

X, y = datasets.make_air_heater(random_state=0)
print("x1 is a heater's voltage, x2 a vent's opening. The first run also compiles the kernels.\n")
search = MetaMSSCV(random_state=0, verbose=False).fit(X[:1500], y[:1500])
print(f"found: {search.model_}\n\n{search.summary()}\n")
error = diagnostics.rmse(y[1500:], search.forecast(500, X[1500:]))
print(f"Over the next 500 samples it errs by {error:.2f} degrees. The sensor's noise is 1.00.")
