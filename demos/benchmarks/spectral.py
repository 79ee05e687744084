"""The baseline for Amari: the same filter and sampler in plain spectral NumPy, batched over the particles.

It shares no code with the package. Like the package it conditions each step on the closed-form guide, whose
factors it computes once. It keeps its noise coloured, so that a move of a parameter costs no FFT for the
noise.
"""

import numpy as np
from scipy.special import expit, logsumexp

NODES = 256
LENGTH = 20 * np.pi
DT = 0.02
STEPS = 50  # between observations
VARIANCE = 0.01  # of their noise
H = LENGTH / NODES
DECAY = np.exp(-DT)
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
    Z = np.zeros((NODES, 0))
    z = np.zeros(0)
    steps = []
    for y in observations[::-1]:
        # Take the observation in, and cut the columns back to the number of sensors.
        Z = np.hstack([Z, L.T / np.sqrt(VARIANCE)])
        z = np.r_[z, y / np.sqrt(VARIANCE)]
        W = np.linalg.svd(Z, full_matrices=False).Vh[: len(L)].T
        Z = Z @ W
        z = z @ W
        # Rotate them so that Zᵀ C Z is diagonal. A step back then only scales them.
        w, W = np.linalg.eigh(convolve(SPECTRUM, Z.T) @ Z)
        Z = Z @ W
        z = z @ W
        CZ = convolve(SPECTRUM, Z.T)
        for _ in range(STEPS):
            steps.append((Z, CZ, z, w))
            shrink = (1 + w) ** -0.5
            Z = DECAY * shrink * Z
            CZ = DECAY * shrink[:, None] * CZ
            z = shrink * z
            w = DECAY**2 * w / (1 + w)
    return steps[::-1]


def draw(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return convolve(np.sqrt(SPECTRUM), generator.standard_normal((*shape, NODES)))


def propagate(
    x: np.ndarray, noise: np.ndarray, steps: Guide, observations: np.ndarray, p: dict[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    r = np.fft.ifftshift(X) - p["delta"]
    kernel = p["amplitude"] / np.sqrt(np.pi) * (np.exp(-(r**2)) - np.exp(-((r / 1.5) ** 2)) / 1.5)
    symbol = (1 - DECAY) * H * np.fft.rfft(kernel)
    rest = expit(-p["zeta"])
    log_weight = np.zeros(x.shape[:-1])
    for index, (eta, (Z, CZ, z, w)) in enumerate(zip(noise, steps, strict=True)):
        m = DECAY * x + convolve(symbol, 1 / (1 + np.exp(p["zeta"] - p["eta"] * x)) - rest)
        d = 1 / (1 + w)
        projected = eta @ Z
        k = d * (z - m @ Z - projected / (1 + np.sqrt(d)))
        x = m + eta + k @ CZ
        log_weight += np.log(d).sum() / 2 - (k * (projected + w * k / 2)).sum(axis=-1)
        if (index + 1) % STEPS == 0:
            misfit = ((x @ L.T - observations[index // STEPS]) ** 2).sum(axis=-1)
            log_weight -= (misfit / VARIANCE + len(L) * np.log(2 * np.pi * VARIANCE)) / 2
    return x, log_weight


def particle_filter(observations: np.ndarray, particles: int, moves: int, seed: int) -> tuple[float, int]:
    """The tempered filter with β = 0.1 and an ESS of 0.75: its log evidence, and its particle steps."""
    generator = np.random.default_rng(seed)
    x = np.zeros((particles, NODES))
    evidence = 0.0
    sweeps = 0
    for y in observations[:, None]:
        steps = guide(y)
        start = x
        noise = draw(generator, (STEPS, particles))
        x, logs = propagate(start, noise, steps, y, TRUE)
        sweeps += 1
        temperature = 0.0
        while temperature < 1:
            trials = (1 - temperature) * np.geomspace(1, 1e-4, 400)[:, None]
            ess = np.exp(2 * logsumexp(trials * logs, axis=1) - logsumexp(2 * trials * logs, axis=1))
            step = trials[np.argmax(ess >= 0.75 * particles), 0]
            temperature = 1.0 if step == trials[0, 0] else temperature + step
            total = logsumexp(step * logs)
            evidence += total - np.log(particles)

            positions = (np.arange(particles) + generator.random()) / particles
            kept = np.searchsorted(np.exp(step * logs - total).cumsum(), positions)
            start = start[kept]
            x = x[kept]
            logs = logs[kept]
            noise = noise[:, kept]

            for _ in range(moves):
                proposed = np.sqrt(0.99) * noise + 0.1 * draw(generator, (STEPS, particles))
                new_x, new_logs = propagate(start, proposed, steps, y, TRUE)
                take = np.log(generator.random(particles)) < temperature * (new_logs - logs)
                x[take] = new_x[take]
                logs[take] = new_logs[take]
                noise[:, take] = proposed[:, take]
            sweeps += moves
    return evidence, sweeps * STEPS * particles


def sampler(observations: np.ndarray, upper: dict[str, float], iterations: int, seed: int) -> int:
    """Algorithm 5 with uniform priors from 0 to `upper`, from the true values. It counts its steps."""
    generator = np.random.default_rng(seed)
    steps = guide(observations)
    x0 = np.zeros(NODES)
    p = dict(TRUE)
    log_scales = dict.fromkeys(p, -2.0)
    noise = draw(generator, (len(steps),))
    _, log_weight = propagate(x0, noise, steps, observations, p)
    sweeps = 1
    for j in range(1, iterations + 1):
        proposed = np.sqrt(0.99) * noise + 0.1 * draw(generator, (len(steps),))
        _, new = propagate(x0, proposed, steps, observations, p)
        sweeps += 1
        if np.log(generator.random()) < new - log_weight:
            noise = proposed
            log_weight = new
        for name in upper:
            moved = {**p, name: p[name] + np.exp(log_scales[name]) * generator.normal()}
            chance = 0.0
            if 0 < moved[name] < upper[name]:
                _, new = propagate(x0, noise, steps, observations, moved)
                sweeps += 1
                chance = np.exp(min(0, new - log_weight))
                if generator.random() < chance:
                    p = moved
                    log_weight = new
            log_scales[name] += j ** (-2 / 3) * (chance - 0.234)
    return sweeps * len(steps)
