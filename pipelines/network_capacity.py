"""How well section 4.2's network can fit at all: L-BFGS on the five true inputs, from many starts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import paper_tables as tables
from network_selection import TRUE_INPUTS, unsquared_mean
from scipy.optimize import minimize

from lenkf_dist.models.network import Network


def fit_errors(x: np.ndarray, y: np.ndarray, starts: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    names = [f"x{j + 1}" for j in range(TRUE_INPUTS)]
    network = Network(names, (5, 5, 5), np.zeros(TRUE_INPUTS), np.ones(TRUE_INPUTS), y.mean(), y.std())
    features, options = network.features(x), {"maxiter": steps, "maxcor": 20, "ftol": 1e-12}

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        outputs, pullback = network.evaluate(weights[None], features)
        return np.mean((outputs - y) ** 2), pullback(2 * (outputs - y) / len(y))[0].astype(float)

    points = rng.normal(0, 0.5, (starts, len(network.names)))
    return np.array([minimize(loss, p, jac=True, method="L-BFGS-B", options=options).fun for p in points])


def main(argv: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    args, errors = tables.parser(__doc__).parse_args(argv), {}
    rows, starts, steps = (1000, 2, 100) if args.quick else (10_000, 14, 1200)
    for name, mean in {"printed": tables.nonlinear_mean, "unsquared": unsquared_mean}.items():
        rng = np.random.default_rng(args.seed)
        errors[name] = fit_errors(*tables.simulate(mean, rows, TRUE_INPUTS, rng), starts, steps, rng)
        print(f"{name}: least error {errors[name].min():.2f}, median {np.median(errors[name]):.2f}")
    least = {"function": [*errors], f"least training error of {starts} starts": [*map(min, errors.values())]}
    tables.publish(args, "network-capacity", pd.DataFrame(least), "network_capacity.py")
    return errors


if __name__ == "__main__":
    main()
