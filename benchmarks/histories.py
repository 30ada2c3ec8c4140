"""Made-up price histories, and a Black-Scholes hedge along one that shares no code with nnbsde."""

import numpy as np
import pandas
from scipy.signal import lfilter
from scipy.stats import norm

_WEEKDAYS = 261  # a year


def simulated(seed, years, sigma, correlation=0.0, rows_a_day=None) -> pandas.DataFrame:
    """Names A, B, ... with volatilities `sigma` (names,) or (rows, names), on weekdays.

    Given `rows_a_day`, they trade around the clock.
    """
    n = round(years * (365 * rows_a_day if rows_a_day else _WEEKDAYS))
    if rows_a_day:
        step = pandas.Timedelta(days=1) / rows_a_day
        index = pandas.date_range(pandas.Timestamp("2001-01-02") - step, periods=n + 1, freq=step)
    else:
        index = pandas.bdate_range("2001-01-01", periods=n + 1)
    d, rng = np.shape(sigma)[-1], np.random.default_rng([seed, 0])
    noise = rng.multivariate_normal(np.zeros(d), correlation + (1 - correlation) * np.eye(d), n)
    deviations = np.asarray(sigma) * (years / n) ** 0.5
    logs = np.cumsum(np.vstack([np.zeros(d), deviations * noise - deviations**2 / 2]), 0)
    return pandas.DataFrame(50 * np.exp(logs), index, list("ABCDEFGHIJ"[:d]))


def wandering(seed, years, names, memory=63) -> np.ndarray:
    """Volatilities (rows, names) around 20%, which forget their past in `memory` rows."""
    kept, rng = np.exp(-1 / memory), np.random.default_rng([seed, 1])
    shocks = rng.standard_normal((round(years * _WEEKDAYS), names))
    shocks[1:] *= (1 - kept**2) ** 0.5
    return 0.2 * np.exp(0.35 * lfilter([1], [1, -kept], shocks, axis=0))


def call_hedge(prices, start, days, sigma, rate, dividend=0.0, cost=0.0, every=1, band=0.0):
    """The premium of a call at the money on a spot of 100, and its seller's profit at expiry."""
    path = prices[pandas.Timestamp(start) : pandas.Timestamp(start) + pandas.Timedelta(days=days)]
    spots = 100 * np.append(path, path.iloc[-1]) / path.iloc[0]
    ages = np.append((path.index - path.index[0]).days, days)
    left = np.maximum(days - ages, 1e-9) / 365
    d1 = (np.log(spots / 100) + (rate - dividend + sigma**2 / 2) * left) / sigma / left**0.5
    deltas = np.exp(-dividend * left) * norm.cdf(d1)
    owed = 100 * np.exp(-rate * left[0]) * norm.cdf(d1[0] - sigma * left[0] ** 0.5)
    cash = premium = 100 * deltas[0] - owed
    held, period = 0.0, -1
    for i, dt in enumerate(np.diff(ages) / 365):
        if dt and ages[i] // every > period and (i == 0 or abs(deltas[i] - held) > band):
            cash -= spots[i] * (deltas[i] - held + cost * abs(deltas[i] - held))
            held = deltas[i]
        period = ages[i] // every
        cash = cash * np.exp(rate * dt) + held * spots[i + 1] * np.expm1(dividend * dt)
    return premium, cash + held * spots[-1] * (1 - cost) - max(spots[-1] - 100, 0)
