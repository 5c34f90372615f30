"""The terms of the mean: a constant, waves over the year and over the day, and a trend."""

from dataclasses import dataclass

import numpy as np

from lenkf_dist.errors import InputError, kw

YEAR, DAY, TREND = 0, 1, 2
_PERIOD_DAYS = {YEAR: 365.25, DAY: 1.0}
_DEFAULT_HARMONICS = {YEAR: 3, DAY: 2}
_TREND_STAGES, _TREND_DAYS = 30, 5 * 365  # the least for a trend
_TREND_REACH = 0.25  # after training it levels off, having gone on for this share of that period


def has_trend(waves: np.ndarray) -> bool:
    return bool(len(waves) and waves[-1, 0] == TREND)


@dataclass(frozen=True)
class Clock:
    """Each stage's fraction of its year and of its day, as two columns. Zeros without dates."""

    phases: np.ndarray
    step_days: float | None
    elapsed: np.ndarray | None = None  # each stage's time in steps, if the mean may have a trend

    def basis(self, waves: np.ndarray) -> np.ndarray:
        """(stages, 1 + 2·waves). A wave is a pair: YEAR or DAY, and its harmonic.

        A last pair of TREND and the number of training stages adds one column, the `ramp`.
        """
        if has_trend(waves):
            return np.column_stack([self.basis(waves[:-1]), self.ramp(waves[-1, 1])])
        angles = 2 * np.pi * self.phases[:, waves[:, 0]] * waves[:, 1]
        pairs = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(angles), -1)
        return np.column_stack([np.ones(len(angles)), pairs])

    def ramp(self, training: int) -> np.ndarray:
        """Each stage's time, with mean 0 and variance 1 over the training stages."""
        assert self.elapsed is not None
        times = self.elapsed[:training]
        reach, beyond = _TREND_REACH * np.ptp(times), np.maximum(self.elapsed - times[-1], 0)
        return (self.elapsed - beyond + reach * np.tanh(beyond / reach) - times.mean()) / times.std()

    def allows_trend(self, training: int) -> bool:
        if self.elapsed is None or training < _TREND_STAGES:
            return False
        return self.step_days is None or np.ptp(self.elapsed[:training]) * self.step_days >= _TREND_DAYS

    def resolved_waves(self, elapsed: np.ndarray, harmonics: int | None) -> np.ndarray:
        """The waves that the stages at `elapsed` can determine. `harmonics` fixes the annual ones."""
        waves = np.empty((0, 2), int)
        if self.step_days is None:
            if harmonics:
                raise InputError(f"{kw.harmonics} needs a time axis with dates; give {kw.time_units}")
            return waves
        span_days = (elapsed[-1] - elapsed[0] + 1) * self.step_days
        for cycle, period in _PERIOD_DAYS.items():
            chosen = harmonics is not None and (cycle == YEAR or harmonics == 0)
            # One cycle alone cannot tell the season from that year's weather.
            count = harmonics if chosen else _DEFAULT_HARMONICS[cycle] * (span_days >= 1.9 * period)
            for harmonic in range(1, (count or 0) + 1):
                wider = np.vstack([waves, [cycle, harmonic]])
                if self._determined(wider, len(elapsed)):
                    waves = wider
                elif chosen:
                    raise InputError(
                        f"the training steps allow only {harmonic - 1} annual waves; lower {kw.harmonics}"
                    )
        return waves

    def _determined(self, waves: np.ndarray, stages: int) -> bool:
        basis = self.basis(waves)[:stages]
        return stages >= 2 * basis.shape[1] and np.linalg.eigvalsh(basis.T @ basis / stages)[0] > 0.05
