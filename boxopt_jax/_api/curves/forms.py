"""The data of `curve_fit` in each of their forms, on their way to blocks of fits."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from boxopt_jax._api.arrays import MISFITS, is_sequence_of_numbers
from boxopt_jax._api.curves import curve_data
from boxopt_jax._api.curves.cubes import from_cube
from boxopt_jax._api.curves.groups import Groups, is_list_of_curves, is_ragged, joined
from boxopt_jax._api.curves.model import Block, Model
from boxopt_jax._api.curves.tables import from_table
from boxopt_jax._core.labels import Labels
from boxopt_jax._fit.observations import Observations


class Curves(NamedTuple):
    """The data as they came: a cube, a long table, or lists."""

    model: Model
    x: Any
    y: Any
    sigma: Any
    sigma_x: Any
    per_fit: set[str]
    groups: Any
    is_global: bool

    def arranged(self, p0: Any) -> tuple[list[Block], np.ndarray | None, Labels | None]:
        """The blocks; and for a table, its groups in their order there, and their labels."""
        if self.groups is not None:
            if "x" in self.per_fit:
                raise ValueError('With groups each row has its x already: drop "x" from per_fit.')
            data = self._observed(self.y, self.sigma)
            return self._table(self.x, data, self.sigma_x, p0, Groups.of(self.groups, data.y.shape))
        are_lists = is_list_of_curves(self.y) and isinstance(self.x, list | tuple)
        are_lists = are_lists and len(self.x) == len(self.y) and not is_sequence_of_numbers(self.x)
        if is_ragged(self.y) or (are_lists and "x" in self.per_fit):
            return self._lists(p0)
        try:
            data = self._observed(self.y, self.sigma)
            return [from_cube(self.model, self.x, data, self.sigma_x, p0, self.per_fit)], None, None
        except (TypeError, ValueError) as error:
            with contextlib.suppress(*MISFITS):  # curves that happen to have one length
                if are_lists:
                    return self._lists(p0)
            raise error

    def _lists(self, p0: Any) -> tuple[list[Block], np.ndarray, Labels | None]:
        lengths = list(map(len, self.y))
        y, x = joined(self.y, lengths, "y"), joined(self.x, lengths, "x")
        data = self._observed(y, joined(self.sigma, lengths, "sigma"))
        groups = Groups(np.arange(sum(lengths)), np.array(lengths), None)
        return self._table(x, data, joined(self.sigma_x, lengths, "sigma_x"), p0, groups)

    def _table(
        self, x: Any, data: Observations, sigma_x: Any, p0: Any, groups: Groups
    ) -> tuple[list[Block], np.ndarray, Labels | None]:
        options = self.model.options._replace(needs_points=not self.is_global)
        model = dataclasses.replace(self.model, options=options)
        return *from_table(model, x, data, sigma_x, p0, self.per_fit, groups), groups.labels

    def _observed(self, y: Any, sigma: Any) -> Observations:
        data, counts = curve_data.observe(y, sigma), self.model.options.loss == "poisson"
        if counts and (sigma is not None or jnp.iscomplexobj(data.y)):
            raise ValueError(
                'loss="poisson" takes real counts and no sigma: they are their own errors.'
            )
        if self.sigma_x is not None and (
            counts or data.noise is not None or jnp.iscomplexobj(data.y)
        ):
            raise ValueError(
                "sigma_x needs a real y with independent normal errors, so it cannot be combined "
                'with loss="poisson", a covariance matrix or complex data.'
            )
        return data
