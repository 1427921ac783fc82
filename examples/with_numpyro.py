"""A NumPyro model with an effect for each site. pgem gives its likelihood, and its start."""

import jax
import numpy as np
import numpyro
from numpyro import distributions, infer

import pgem

SITES = 8


def model(X, site, y):
    coef = numpyro.sample("coef", distributions.Normal(0, 2).expand(X.shape[1:]))
    intercept = numpyro.sample("intercept", distributions.Normal(0, 5))
    spread = numpyro.sample("spread", distributions.HalfNormal(1))
    effects = spread * numpyro.sample("effects", distributions.Normal().expand([SITES]))
    params, family = pgem.Params(coef, intercept), pgem.Poisson()
    numpyro.factor("y", pgem.log_prob(params, X, y, offset=effects[site], family=family).sum())


def main(draws=400):
    rng = np.random.default_rng(0)
    X, site = rng.standard_normal((400, 2)), rng.integers(0, SITES, 400)
    y = rng.poisson(np.exp(X @ [0.5, -0.3] + rng.normal(0, 0.5, SITES)[site]))

    pooled = pgem.fit(X, y, family=pgem.Poisson())
    start = infer.init_to_value(values={"coef": pooled.coef, "intercept": pooled.intercept})
    kernel = infer.NUTS(model, init_strategy=start)
    sampler = infer.MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.key(0), X, site, y)
    return {name: values.mean(axis=0) for name, values in sampler.get_samples().items()}


if __name__ == "__main__":
    print(main())
