"""Logistic NARX systems of our own, the EEG eye state, and speed beside SGDClassifier."""

import argparse
from unittest import mock

import numpy as np
from scipy import special
from sklearn import metrics
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import SGDClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from metamss_torch import MetaMSSClassifier, NARXModel, datasets
from metamss_torch.classification.fitter import LogisticFitter

from .common import hardware, row, spread, table, timed

# Each system's degree and log-odds. The inputs are independent and standard normal.
SYSTEMS = {
    "C1": (2, {"x1(k-1)": 1.5, "x2(k-2)": -1.0, "x1(k-2)*x2(k-1)": 1.2}),
    "C2": (2, {"1": -1.0, "x1(k-3)": 1.2, "x2(k-1)^2": 0.9, "x1(k-1)*x1(k-4)": -0.8}),
    "C3": (
        3,
        {
            "x1(k-1)": 1.0,
            "x2(k-4)": 0.8,
            "x1(k-2)*x2(k-2)": -1.0,
            "x1(k-3)^3": 0.5,
            "x1(k-1)*x2(k-1)^2": 0.7,
        },
    ),
}
EEG = {"xlag": 50, "degree": 1, "max_terms": 10, "verbose": False}


def simulated(name, samples, rng):
    """Inputs, labels and the true log-odds."""
    X = rng.normal(size=(samples, 2))
    odds = NARXModel(SYSTEMS[name][1], inputs=["x1", "x2"]).simulate(X)
    return X, rng.random(samples) < special.expit(odds), odds


def trial(name, seed):
    rng, (degree, truth) = np.random.default_rng(seed), SYSTEMS[name]
    X, y, _ = simulated(name, 3000, rng)
    search = MetaMSSClassifier(xlag=4, degree=degree, random_state=seed, verbose=False).fit(X, y)
    X, y, odds = simulated(name, 3000, rng)
    return set(map(str, search.terms_)) == set(truth), search.score(X, y), np.mean((odds > 0) == y)


def own_systems(runs):
    table(
        f"`MetaMSSClassifier` on {runs} records of each system",
        "System",
        "exact structure",
        "test accuracy",
        "true model's",
    )
    for name in SYSTEMS:
        row(
            name,
            *(f"{v:.1%}" for v in np.mean(spread(trial, [(name, s) for s in range(runs)]), axis=0)),
        )


def eeg_record(components):
    """The whole record, repaired, scaled and projected as its training part dictates."""
    data = datasets.load_eeg_eye_state()
    X, y, cut = (
        np.vstack([data.train.X, data.test.X]),
        np.r_[data.train.y, data.test.y],
        len(data.train.y),
    )
    centre = np.median(X[:cut], axis=0)
    spike = np.abs(X - centre) > 50 * np.median(np.abs(X[:cut] - centre), axis=0)
    X = np.where(spike, np.nanmean(np.where(spike, np.nan, X)[:cut], axis=0), X)
    steps = [StandardScaler(), *([PCA(components)] if components else [])]
    return make_pipeline(*steps).fit(X[:cut]).transform(X), y, cut


def eeg_scores(search, X, y, cut):
    """Test accuracy, balanced accuracy, AUC and size. Lags may reach into the training inputs."""
    timed(lambda: search.fit(X[:cut], y[:cut]))
    return (*scores(y[cut:], search.decision_function(X)[cut:]), len(search.terms_))


def scores(y, decision):
    labels = decision > 0
    return (
        metrics.accuracy_score(y, labels),
        metrics.balanced_accuracy_score(y, labels),
        metrics.roc_auc_score(y, decision),
    )


def ranges(results):
    low, middle, high = np.percentile(results, [0, 50, 100], axis=0)
    cells = [
        f"{m:.1%} ({a:.1%} to {b:.1%})"
        for a, m, b in zip(low[:3], middle[:3], high[:3], strict=True)
    ]
    return *cells, f"{middle[3]:.0f}"


def standard_method(model, X, y, cut, lags):
    lagged = np.hstack([X[50 - lag : len(X) - lag] for lag in lags])
    model.fit(lagged[: cut - 50], y[50:cut])
    test = lagged[cut - 50 :]
    decision = (
        model.decision_function(test)
        if isinstance(model, SVC)
        else model.predict_proba(test)[:, 1] - 0.5
    )
    return scores(y[cut:], decision)


def eeg(seeds):
    table(
        f"EEG eye state: median (range) of {seeds} seeds",
        "Inputs",
        "Method",
        "accuracy",
        "balanced",
        "AUC",
        "terms",
    )
    for label, components in (("raw", 0), ("5 components", 5)):
        X, y, cut = eeg_record(components)
        runs = [(MetaMSSClassifier(**EEG, random_state=s), X, y, cut) for s in range(seeds)]
        row(label, "ours", *ranges(spread(eeg_scores, runs)))
        standard = {
            "random forest": RandomForestClassifier(random_state=0),
            "SVM": SVC(),
            "k-nearest neighbours": KNeighborsClassifier(),
        }
        cases = {"": [0], ", lags 0, 10, ..., 50": range(0, 51, 10)}
        names = [name + case for name in standard for case in cases]
        jobs = [(model, X, y, cut, lags) for model in standard.values() for lags in cases.values()]
        for name, result in zip(names, spread(standard_method, jobs), strict=True):
            row(label, name, *(f"{value:.1%}" for value in result), "")
    for name, decision in (
        ("always open", -np.ones(len(y) - cut)),
        ("previous label", y[cut - 1 : -1] - 0.5),
    ):
        row("none", name, *(f"{value:.1%}" for value in scores(y[cut:], decision)), "")


def speed():
    (X, y, cut), agents, fit = eeg_record(0), [], LogisticFitter.fit
    search = MetaMSSClassifier(**EEG, random_state=0)

    def recorded(fitter, structures, *tolerance):
        agents.extend(
            (fitter, own, [i for i in terms if i < fitter.gram.n_candidates])
            for terms, own in zip(*(part.tolist() for part in structures), strict=True)
        )
        return fit(fitter, structures, *tolerance)

    with mock.patch.object(LogisticFitter, "fit", recorded):
        timed(lambda: search.fit(X[:cut], y[:cut]))
    ours, theirs = (
        np.median([timed(lambda: search.fit(X[:cut], y[:cut]))[1] for _ in range(5)]),
        0.0,
    )
    for fitter, own, terms in agents:
        if terms:
            columns = fitter.values[own, fitter.factors[own, terms, 0]].T.contiguous().cpu().numpy()
            model = SGDClassifier("log_loss", fit_intercept=False, random_state=0)
            theirs += timed(lambda: model.fit(columns, fitter.labels.target[own].cpu().numpy()))[1]
    table("The raw EEG search", "Agents fitted", "our whole search, s", "SGDClassifier, s", "ratio")
    row(len(agents), f"{ours:.2f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    print(hardware())
    own_systems(10 if quick else 50)
    eeg(2 if quick else 10)
    speed()
