"""Identify a built-in system, and print the equation found beside the true one."""

from metamss_torch import MetaMSS, datasets

X, y, truth = datasets.make_system("S3", n_samples=500, random_state=0)
print("Searching 165 candidate terms. The first run also compiles the kernels.\n")
search = MetaMSS(ylag=4, xlag=4, degree=3, random_state=0, verbose=False).fit(X, y)
print(f"true:  {truth}\nfound: {search.model_}\n")
print(search.summary())
