"""The examples' trades under one known volatility, written out by hand. Nothing here uses nnbsde.

Each function gives every path's discounted payments, at the middle of the example's bands.
"""

from datetime import date, timedelta

import numpy as np

N_PATHS = 200_000


def spots_on(times, spot, sigma, growth, n_paths=N_PATHS):
    """(dates, paths)"""
    steps = np.diff(times, prepend=0)[:, None]
    noise = np.random.default_rng(0).standard_normal((len(steps), n_paths))
    return spot * np.exp(np.cumsum((growth - sigma**2 / 2) * steps + sigma * steps**0.5 * noise, 0))


def years_to(days, today):
    return np.array([(date(*day) - date(*today)).days / 365 for day in days])


def phoenix():
    times = np.arange(1, 9) / 4
    total, missed, alive = np.zeros(N_PATHS), np.zeros(N_PATHS), np.ones(N_PATHS, bool)
    for t, spot in zip(times, spots_on(times, 100, 0.225, 0.02), strict=True):
        paid = np.where(spot >= 80, 2 * (missed + 1), 0)
        missed = np.where(spot >= 80, 0, missed + 1)
        paid += np.where(spot < 70, spot, 100) if t == 2 else 100 * (spot >= 100)
        total += alive * paid * np.exp(-0.03 * t)
        alive &= spot < 100
    return total


def cliquet():
    spots = np.vstack([np.ones(N_PATHS), spots_on(np.arange(1, 6), 1, 0.245, 0.03)])
    return np.maximum((spots[1:] / spots[:-1] - 1).clip(0, 0.08).sum(0), 0.16) * np.exp(-0.15)


def target_redemption_forward():
    times = years_to([(2027 + m // 12, m % 12 + 1, 15) for m in range(1, 13)], (2027, 1, 15))
    total, room = np.zeros(N_PATHS), np.full(N_PATHS, 0.10)
    for t, spot in zip(times, spots_on(times, 1.10, 0.085, 0.015), strict=True):
        gain = spot - 1.07
        paid = np.where(gain > 0, np.minimum(gain, room), 2 * gain)
        total += (room > 0) * 1e6 * paid * np.exp(-0.04 * t)
        room -= gain.clip(0)
    return total


def knock_in_put():
    """The lowest point of a Brownian bridge can be drawn exactly."""
    end, luck = np.log(spots_on([1], 1, 0.225, 0.03)[0]), np.random.default_rng(1).random(N_PATHS)
    lowest = (end - np.sqrt(end**2 - 2 * 0.225**2 * np.log(luck))) / 2
    return (lowest <= np.log(0.75)) * 100 * (1 - np.exp(end)).clip(0) * np.exp(-0.03)


def dividend_spread():
    half, whole = spots_on([0.5, 1], 1, 0.225, 0)
    spot = (100 * half * np.exp(0.01) - 3) * whole / half * np.exp(0.02)
    return (spot - 90).clip(0, 20) * np.exp(-0.03)


def worst_of_autocallable():
    """It looks for the touch on 20 dates a quarter, at a level shifted to make up for the gaps."""
    days = (2027, 4, 5), (2027, 7, 5), (2027, 10, 4), (2028, 1, 4), (2028, 4, 4), (2028, 7, 4)
    times, n, random = years_to(days, (2027, 1, 4)), N_PATHS // 2, np.random.default_rng(0)
    sigma, growth = np.array([[0.23], [0.28], [0.2]]), 0.03 - np.array([[0.01], [0], [0.02]])
    logs, total, alive, touched = np.zeros((3, n)), np.zeros(n), np.ones(n, bool), np.zeros(n, bool)
    for number, (t, dt) in enumerate(zip(times, np.diff(times, prepend=0) / 20, strict=True), 1):
        for _ in range(20):
            noise = random.standard_normal((4, n))
            logs += (growth - sigma**2 / 2) * dt + sigma * (dt / 2) ** 0.5 * (noise[1:] + noise[0])
            touched |= (logs <= np.log(0.6) + 0.5826 * sigma * dt**0.5).any(0)
        worst = np.exp(logs.min(0))
        is_called = (worst >= 1) & (1 < number < 6)
        paid = 2.5 * (worst >= 0.75) + 100 * is_called
        paid += (number == 6) * 100 * np.where(touched, worst.clip(max=1), 1)
        total += alive * paid * np.exp(-0.03 * t)
        alive &= ~is_called
    return total


def retail_note_without_its_call(is_open, n_paths=N_PATHS):
    """In percent. `is_open` tells the days on which all three exchanges trade."""
    today = date(2027, 1, 15)
    days = [i for i in range(1, 380) if is_open(today + timedelta(i))]
    closes = [i for i in days if today + timedelta(i) <= date(2028, 1, 14)]
    discounts = {i: np.exp(-0.025 * days[k + 5] / 365) for k, i in enumerate(closes)}
    sigma = np.array([0.26, 0.195, 0.24])
    growth = np.array([0.04 - 0.006, 0.005, 0.025 - 0.025]) - sigma * [-0.1 * 0.08, -0.2 * 0.06, 0]
    root = np.linalg.cholesky(0.45 + 0.55 * np.eye(3))
    rng, returns, lowest = np.random.default_rng(0), np.ones((n_paths, 3)), np.ones(n_paths)
    for day, step in zip(closes, np.diff(closes, prepend=0) / 365, strict=True):
        noise = rng.standard_normal((n_paths, 3)) @ root.T
        returns *= np.exp((growth - sigma**2 / 2) * step + sigma * step**0.5 * noise)
        returns[:, 1] *= 0.97 if today + timedelta(day) == date(2027, 4, 20) else 1
        lowest = np.minimum(lowest, returns.min(1))
    dates = date(2027, 4, 15), date(2027, 7, 15), date(2027, 10, 15), date(2028, 1, 14)
    coupons = 2.5 * sum(discounts[(day - today).days] for day in dates)
    redeemed = 100 * np.where(lowest <= 0.65, returns.min(1).clip(max=1), 1)
    return coupons + redeemed * discounts[closes[-1]]
