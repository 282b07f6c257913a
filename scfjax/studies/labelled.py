"""The results of a study, as labelled arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.checks import needs_extra, require_choice


@dataclass(frozen=True, repr=False)
class Study:
    """NumPy arrays with one axis for each entry of `coords`. `study["energy"]` reads `data`.

    Attributes:
        coords: The labels along each axis: `"problem"`, then each hyperparameter.
        data: `converged`, `right`, the name of the `result`, the counts and the scalar properties.
            Arrays that `solve` returned have their own axes last, and come with masks such as
            `atoms_mask`, which are False on any padding.
        history: The solutions' histories, with a last axis of steps.
    """

    coords: dict[str, np.ndarray]
    data: dict[str, np.ndarray]
    history: dict[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        require_choice("name", name, self.data)
        return self.data[name]

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.coords.items())
        done = self["converged"]
        return f"Study({axes}; {done.sum()} of {done.size} converged; {', '.join(self.data)})"

    def to_xarray(self) -> Any:
        """A `Dataset`. The histories are named `history_energy` and so on."""
        with needs_extra("tables"):
            import xarray

        axes = tuple(self.coords)
        found = {
            name: ((*axes, *(f"{name}_{i}" for i in range(array.ndim - len(axes)))), array)
            for name, array in self.data.items()
        }
        found |= {f"history_{n}": ((*axes, "step"), array) for n, array in self.history.items()}
        steps = np.arange(max((x.shape[-1] for x in self.history.values()), default=0)) + 1
        return xarray.Dataset(found, self.coords | {"step": steps})

    def to_pandas(self) -> Any:
        """A `DataFrame` of the scalars in `data`, with a row for each solve."""
        with needs_extra("tables"):
            import pandas

        index = pandas.MultiIndex.from_product(list(self.coords.values()), names=list(self.coords))
        scalars = {name: x.ravel() for name, x in self.data.items() if x.ndim == len(self.coords)}
        return pandas.DataFrame(scalars, index)
