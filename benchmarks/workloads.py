"""Seeded synthetic data. Each function returns (X, y); figures in the docs use seed 0."""

import numpy as np
from scipy import sparse, special


def _bernoulli(rng, log_odds):
    return np.where(rng.random(log_odds.shape) < special.expit(log_odds), 1.0, 0.0)


def collinear(n=100_000, p=250, signal=1.0, seed=0):
    """Section 4.2 of the paper: covariance B·Bᵀ + 0.1·I with 50 factors, scaled to variance 1/p."""
    rng = np.random.default_rng(seed)
    B = rng.standard_normal((p, 50))
    X = rng.standard_normal((n, 50)) @ B.T
    X += np.sqrt(0.1) * rng.standard_normal((n, p))
    X /= np.sqrt(p) * X.std(axis=0)
    return X, _bernoulli(rng, X @ (signal * rng.standard_normal(p)))


def tall(n=1_000_000, p=20, seed=0):
    """Many rows of a few independent columns, which suits first-order methods."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    coef = rng.standard_normal(p) / np.sqrt(p)
    return X, _bernoulli(rng, X @ coef)


def rare(n=200_000, p=50, seed=0):
    """Fewer than 1% of rows are positive, and column scales run from 0.1 to 100."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X *= 10 ** rng.uniform(-1, 2, p)
    coef = 2 * rng.standard_normal(p) / (np.sqrt(p) * X.std(axis=0))
    return X, _bernoulli(rng, X @ coef - 7)


def path(n, p, seed=0):
    """Equicorrelated (0.5) standardised columns; the first 20 have effects of alternating sign."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X += rng.standard_normal((n, 1))
    X -= X.mean(axis=0)
    X /= X.std(axis=0)
    effects = np.linspace(1, 0.2, 20) * np.resize([1, -1], 20)
    return X, _bernoulli(rng, X[:, :20] @ effects)


def path_grid(X, y):
    """100 strengths, evenly spaced in logarithm over two decades below the one that zeroes all."""
    largest = np.max(np.abs(X.T @ (y - y.mean())))
    return np.geomspace(largest, largest / 100, 100)


def many(fits=10_000, n=200, p=5, seed=0):
    """A shared design, and y of shape (fits, n)."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    truth = rng.standard_normal((fits, 1 + p)) / 2
    return X, _bernoulli(rng, truth @ np.column_stack([np.ones(n), X]).T)


def counts(n=200_000, p=30, seed=0):
    """Negative-binomial responses with r = 2 and a log mean around 5."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    mu = np.exp(5 + X @ (0.7 * rng.standard_normal(p) / np.sqrt(p)))
    return X, rng.negative_binomial(2, 2 / (mu + 2)).astype(float)


def classes(n=50_000, p=50, k=10, seed=0):
    """One of k labels for each row of the `path` design."""
    X = path(n, p, seed)[0]
    rng = np.random.default_rng(seed + 1)
    logits = X @ (2 * rng.standard_normal((p, k)) / np.sqrt(p))
    below = np.cumsum(special.softmax(logits, axis=1), axis=1) < rng.random((n, 1))
    return X, below.sum(axis=1).clip(max=k - 1)


def text_like(n=200_000, p=20_000, per_row=30, seed=0):
    """A CSR matrix of word counts, word j having frequency proportional to 1 / (j + 10)."""
    rng = np.random.default_rng(seed)
    popularity = 1 / (np.arange(p) + 10)
    words = rng.choice(p, size=n * per_row, p=popularity / popularity.sum())
    documents = np.arange(n).repeat(per_row)
    places = np.array([documents, words], np.int32)  # liblinear refuses 64-bit indices
    X = sparse.coo_array((np.ones(words.size), places), shape=(n, p)).tocsr()
    return X, _bernoulli(rng, X @ (0.3 * rng.standard_normal(p)))


def genes(fits=5000, n=50, seed=0):
    """A treatment and a covariate, and counts of shape (fits, n) with means from 1 to 10,000."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.arange(n) % 2, rng.standard_normal(n)])
    mu = np.exp(rng.uniform(0, 9.2, (fits, 1)) + rng.normal(0, 0.5, (fits, 2)) @ X.T)
    r = 10 ** rng.uniform(-0.5, 2, (fits, 1))
    return X, rng.negative_binomial(r, r / (r + mu)).astype(float)


APPENDIX_A_COEF = np.linspace(-3, 3, 10)


def appendix_a(seed=0):
    """The paper's first example: 250 rows, no intercept."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((250, 10))
    return X, _bernoulli(rng, X @ APPENDIX_A_COEF)


def embeddings(n=10_000, p=256, k=100, seed=0):
    """float32 features whose spectrum decays as a network's does, for k equally common classes."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % k
    basis = rng.standard_normal((p, p)) / (3 * np.sqrt(np.arange(1, p + 1)))[:, None]
    centres = rng.standard_normal((k, p)) / 4
    return ((centres[labels] + rng.standard_normal((n, p))) @ basis).astype(np.float32), labels


def factors(n=100_000, levels=(400, 100, 20), seed=0):
    """A CSR matrix of the treatment contrasts of independent factors."""
    rng = np.random.default_rng(seed)
    dummies = [
        sparse.csr_array((np.ones(n), (np.arange(n), rng.integers(0, k, n))), (n, k))[:, 1:]
        for k in levels
    ]
    X = sparse.hstack(dummies, format="csr")
    return X, _bernoulli(rng, X @ rng.normal(0, 0.4, X.shape[1]))


def grouped(n=100_000, levels=(5_000, 500), p=5, seed=0):
    """A table of 0/1 y, columns x0.., and crossed factors g0.. of unequal group sizes."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    log_odds = X @ rng.standard_normal(p) / np.sqrt(p) - 0.5
    factors = {}
    for k, size in enumerate(levels):
        shares = rng.gamma(2.0, size=size)
        factors[f"g{k}"] = index = rng.choice(size, n, p=shares / shares.sum())
        log_odds += 0.8 / (k + 1) * rng.standard_normal(size)[index]
    return {f"x{j}": X[:, j] for j in range(p)} | factors | {"y": _bernoulli(rng, log_odds)}


def nested(n=1_000_000, p=5, seed=0):
    """The same with about ten rows to each level of `inner`, and five of those to an `outer`."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    inner = rng.integers(n // 10, size=n)
    log_odds = X @ rng.standard_normal(p) / np.sqrt(p) - 0.5
    log_odds += 0.6 * rng.standard_normal((2, n // 10))[[[0], [1]], [inner, inner // 5]].sum(axis=0)
    factors = {"inner": inner, "outer": inner // 5}
    return {f"x{j}": X[:, j] for j in range(p)} | factors | {"y": _bernoulli(rng, log_odds)}


def counties(n=100_000, levels=3_000, second=300, seed=0):
    """A table of x0..x4, a county and a week of unequal sizes, a count and a 0/1 y."""
    rng = np.random.default_rng(seed)
    shares = rng.gamma(4.0, size=levels)
    county, week = rng.choice(levels, n, p=shares / shares.sum()), rng.integers(0, second, n)
    effect = rng.normal(0, 0.5, levels)[county]
    X = rng.standard_normal((n, 5)) + effect[:, None]
    eta = X @ [0.4, -0.3, 0.2, -0.1, 0.0] + effect + rng.normal(0, 0.2, second)[week]
    labels = {
        "county": np.char.add("c", county.astype(str)),
        "week": np.char.add("w", week.astype(str)),
    }
    outcomes = {"count": rng.poisson(np.exp(eta)), "y": _bernoulli(rng, eta)}
    return {f"x{j}": X[:, j] for j in range(5)} | labels | outcomes
