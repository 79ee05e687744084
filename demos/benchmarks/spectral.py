"""The baseline for Amari: the same filter and sampler in plain spectral NumPy, batched over the particles.

It shares no code with the package. Like the package it conditions each step on the closed-form guide, whose
factors it computes once; it keeps its noise coloured, so that a move of a parameter costs no FFT for the
noise.
"""

import numpy as np
from scipy.special import expit, logsumexp

NODES, LENGTH, DT, STEPS, VARIANCE = 256, 20 * np.pi, 0.02, 50, 0.01
H, DECAY = LENGTH / NODES, np.exp(-DT)
X = -LENGTH / 2 + H * np.arange(NODES)
TRUE = {"eta": 10.0, "zeta": 0.5, "amplitude": 4.0, "delta": 0.5}
SPECTRUM = 9e10 * (4e8 + (2 * np.pi * np.arange(NODES // 2 + 1)) ** 2) ** -1.5 * (1 - DECAY**2) / 2 / H

# For each step: Z, C Z, z, and the diagonal of Zᵀ C Z.
Guide = list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]


def convolve(symbol: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.fft.irfft(symbol * np.fft.rfft(x), NODES)


def sensors() -> np.ndarray:
    def ramp(s: np.ndarray) -> np.ndarray:
        s = np.clip(s / H, -1, 1)
        return H * (s - s * abs(s) / 2)

    offsets = np.linspace(2.5 - LENGTH / 2, LENGTH / 2 - 2.5, 15)[:, None] - X
    return ramp(offsets + 0.5) - ramp(offsets - 0.5)


L = sensors()


def guide(observations: np.ndarray) -> Guide:
    """For observations one unit of time apart."""
    Z, z, steps = np.zeros((NODES, 0)), np.zeros(0), []
    for y in observations[::-1]:
        Z, z = np.hstack([Z, L.T / np.sqrt(VARIANCE)]), np.r_[z, y / np.sqrt(VARIANCE)]
        W = np.linalg.svd(Z, full_matrices=False)[2][: len(L)].T
        Z, z = Z @ W, z @ W
        w, W = np.linalg.eigh(convolve(SPECTRUM, Z.T) @ Z)
        Z, z = Z @ W, z @ W
        CZ = convolve(SPECTRUM, Z.T)
        for _ in range(STEPS):
            steps.append((Z, CZ, z, w))
            shrink = (1 + w) ** -0.5
            Z, CZ, z, w = DECAY * shrink * Z, DECAY * shrink[:, None] * CZ, shrink * z, DECAY**2 * w / (1 + w)
    return steps[::-1]


def draw(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return convolve(np.sqrt(SPECTRUM), generator.standard_normal((*shape, NODES)))


def propagate(
    x: np.ndarray, noise: np.ndarray, steps: Guide, observations: np.ndarray, p: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    r = np.fft.ifftshift(X) - p["delta"]
    kernel = p["amplitude"] / np.sqrt(np.pi) * (np.exp(-(r**2)) - np.exp(-((r / 1.5) ** 2)) / 1.5)
    symbol, rest = (1 - DECAY) * H * np.fft.rfft(kernel), expit(-p["zeta"])
    log_weight = np.zeros(x.shape[:-1])
    for index, (eta, (Z, CZ, z, w)) in enumerate(zip(noise, steps, strict=True)):
        m = DECAY * x + convolve(symbol, 1 / (1 + np.exp(p["zeta"] - p["eta"] * x)) - rest)
        d, projected = 1 / (1 + w), eta @ Z
        k = d * (z - m @ Z - projected / (1 + np.sqrt(d)))
        x = m + eta + k @ CZ
        log_weight += np.log(d).sum() / 2 - (k * (projected + w * k / 2)).sum(axis=-1)
        if (index + 1) % STEPS == 0:
            misfit = ((x @ L.T - observations[index // STEPS]) ** 2).sum(axis=-1)
            log_weight -= (misfit / VARIANCE + len(L) * np.log(2 * np.pi * VARIANCE)) / 2
    return x, log_weight


def particle_filter(observations: np.ndarray, particles: int, moves: int, seed: int) -> tuple[float, int]:
    """The tempered filter with β = 0.1 and an ESS of 0.75: its log evidence, and its count of particle
    steps."""
    generator, x, evidence, sweeps = np.random.default_rng(seed), np.zeros((particles, NODES)), 0.0, 0
    for y in observations[:, None]:
        steps, start, noise = guide(y), x, draw(generator, (STEPS, particles))
        (x, logs), temperature, sweeps = propagate(start, noise, steps, y, TRUE), 0.0, sweeps + 1
        while temperature < 1:
            trials = (1 - temperature) * np.geomspace(1, 1e-4, 400)[:, None]
            ess = np.exp(2 * logsumexp(trials * logs, axis=1) - logsumexp(2 * trials * logs, axis=1))
            step = trials[np.argmax(ess >= 0.75 * particles), 0]
            temperature = 1.0 if step == trials[0, 0] else temperature + step
            evidence += (total := logsumexp(step * logs)) - np.log(particles)
            kept = np.searchsorted(
                np.exp(step * logs - total).cumsum(), (np.arange(particles) + generator.random()) / particles
            )
            start, x, logs, noise = start[kept], x[kept], logs[kept], noise[:, kept]
            for _ in range(moves):
                proposed = np.sqrt(0.99) * noise + 0.1 * draw(generator, (STEPS, particles))
                new_x, new_logs = propagate(start, proposed, steps, y, TRUE)
                take = np.log(generator.random(particles)) < temperature * (new_logs - logs)
                x[take], logs[take], noise[:, take] = new_x[take], new_logs[take], proposed[:, take]
            sweeps += moves
    return evidence, sweeps * STEPS * particles


def sampler(observations: np.ndarray, upper: dict[str, float], iterations: int, seed: int) -> int:
    """Algorithm 5 with uniform priors from 0 to `upper`, from the true values. It returns its count of
    steps."""
    generator, steps, x0, p = np.random.default_rng(seed), guide(observations), np.zeros(NODES), dict(TRUE)
    noise, scales, sweeps = draw(generator, (len(steps),)), dict.fromkeys(p, -2.0), 1
    log_weight = propagate(x0, noise, steps, observations, p)[1]
    for j in range(1, iterations + 1):
        proposed, sweeps = np.sqrt(0.99) * noise + 0.1 * draw(generator, (len(steps),)), sweeps + 1
        if (
            np.log(generator.random())
            < (new := propagate(x0, proposed, steps, observations, p)[1]) - log_weight
        ):
            noise, log_weight = proposed, new
        for name in upper:
            moved, chance = {**p, name: p[name] + np.exp(scales[name]) * generator.normal()}, 0.0
            if 0 < moved[name] < upper[name]:
                new, sweeps = propagate(x0, noise, steps, observations, moved)[1], sweeps + 1
                if generator.random() < (chance := np.exp(min(0, new - log_weight))):
                    p, log_weight = moved, new
            scales[name] += j ** (-2 / 3) * (chance - 0.234)
    return sweeps * len(steps)
