"""The speed-up of two one-thread workers over one, on 8 restarts of an F-16 search."""

import joblib
import numpy as np
import torch

from metamss_torch import MetaMSS, datasets

from .common import hardware, row, table, timed

if __name__ == "__main__":
    torch.set_num_threads(1)
    print(hardware())
    train, times = datasets.load_f16().train, {1: [], 2: []}
    search = MetaMSS(
        20, 20, degree=1, max_terms=9, max_iter=60, n_restarts=8, random_state=0, verbose=False
    )
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        MetaMSS(n_restarts=2, n_jobs=2, verbose=False).fit(*train)  # starts the workers
        models = set()
        for n_jobs in (1, 2) * 3:
            times[n_jobs].append(timed(lambda: search.set_params(n_jobs=n_jobs).fit(*train))[1])
            models.add((*search.terms_, *search.coef_))
    one, two = np.median(times[1]), np.median(times[2])
    table(
        "8 restarts, median of 3", "One worker, s", "two workers, s", "speed-up", "distinct results"
    )
    row(f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", len(models))
