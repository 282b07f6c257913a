"""Adam in the principal axes of each layer's gradients (SOAP: Vyas et al., 2024)."""

import equinox as eqx
import jax
import numpy as np
import optax


class Layer:
    """The optimiser's memory of one matrix of weights."""

    mean = variance = rows = columns = 0.0

    def move(self, slope, step):
        self.mean = 0.95 * self.mean + 0.05 * slope
        self.rows = 0.995 * self.rows + slope @ slope.T
        self.columns = 0.995 * self.columns + slope.T @ slope
        if step % 25 == 0:
            self.axes = np.linalg.eigh(self.rows)[1], np.linalg.eigh(self.columns)[1]
        left, right = self.axes
        self.variance = 0.99 * self.variance + 0.01 * (left.T @ slope @ right) ** 2
        spread = np.sqrt(self.variance / (1 - 0.99 ** (step + 1))) + 1e-8
        return left @ (left.T @ self.mean @ right / spread) @ right.T


def fit(cost, network, samples, steps, rate=0.005, decay=0.02):
    """Minimise the mean of `cost(network, sample, choice)`, with `choice` from 0 to 23."""
    rng, (weights, structure) = np.random.default_rng(0), jax.tree.flatten(network)
    weights, layers = [np.array(x, np.float32) for x in weights], [Layer() for _ in weights]
    rates = optax.warmup_cosine_decay_schedule(0, rate, 100, steps)(np.arange(steps))
    with_slope, costs, usual = eqx.filter_jit(jax.value_and_grad(cost)), [], 0.0
    for step, rate in enumerate(np.asarray(rates)):
        sample, choice = samples[rng.integers(len(samples))], np.array(rng.integers(24))
        value, slopes = jax.device_get(with_slope(structure.unflatten(weights), sample, choice))
        slopes = jax.tree.leaves(slopes)
        length = np.sqrt(sum(np.sum(x**2) for x in slopes))
        usual = 0.98 * usual + 0.02 * min(length, 3 * usual) if step else length
        share = min(1, 2 * usual / length)  # No material may outvote the others.
        for weight, slope, layer in zip(weights, slopes, layers, strict=True):
            move = layer.move(share * np.atleast_2d(slope), step).reshape(weight.shape)
            weight -= rate * (move + decay * weight * (weight.ndim == 2))
        costs.append(value)
        if (step + 1) % (steps // 5) == 0:
            print(f"Step {step + 1}: cost {np.mean(costs[-steps // 5 :]):.3f}", flush=True)
    return structure.unflatten(weights)
