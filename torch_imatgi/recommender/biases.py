"""The overall mean, and how far each user and each item stands from it."""

from typing import NamedTuple, Self

import numpy as np

# A bias counts for half once it rests on this many ratings.
_USER_DAMPING, _ITEM_DAMPING = 5, 10
_ROUNDS = 10


class Biases(NamedTuple):
    mean: float
    users: np.ndarray
    items: np.ndarray

    @classmethod
    def of(cls, users: np.ndarray, items: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> Self:
        mean, of_users = float(values.mean()), np.zeros(shape[0])
        for _ in range(_ROUNDS):
            of_items = _damped_means(items, values - mean - of_users[users], shape[1], _ITEM_DAMPING)
            of_users = _damped_means(users, values - mean - of_items[items], shape[0], _USER_DAMPING)
        return cls(mean, of_users, of_items)

    def predict(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """A code of -1 is an unknown user or item, which has no bias."""
        return (
            self.mean + np.where(users < 0, 0, self.users[users]) + np.where(items < 0, 0, self.items[items])
        )

    def of_user(self, items: np.ndarray, values: np.ndarray) -> float:
        return float((values - self.mean - self.items[items]).sum() / (len(items) + _USER_DAMPING))


def _damped_means(groups: np.ndarray, values: np.ndarray, count: int, damping: float) -> np.ndarray:
    return np.bincount(groups, values, count) / (np.bincount(groups, minlength=count) + damping)
