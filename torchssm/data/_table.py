"""A padded batch of sequences, with the names and the calendar of its source."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchssm._core import check_count, check_memory
from torchssm.data._calendar import advance, to_moments

if TYPE_CHECKING:
    import pandas as pd


class Table(NamedTuple):
    """B sequences padded to the longest, T. Values are float64, unless mapped from a .npy file.

    Attributes:
        y: (B, T, D): NaN where missing, and past each length.
        lengths: (B,).
        times: (B, T): NaN past each length.
        inputs: (B, T, U): 0 past each length.
        columns: The names of the D observed columns.
        dated: Whether `times` came from dates, and so counts days since 1970.
        labels: (B, T): integers, -1 where unknown and past each length.
        label_names: What labels 0, 1, ... were called in the file.
        schema: How to read a later file the same way.
        symbols: For each column of categories, what 0, 1, ... stand for.
        sequence_names: Empty without a `sequence` column.
    """

    y: Tensor
    lengths: Tensor
    times: Tensor | None
    inputs: Tensor | None
    columns: list[str]
    dated: bool = False
    labels: Tensor | None = None
    label_names: tuple[str, ...] = ()
    schema: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    symbols: dict[str, tuple[str, ...]] = {}  # noqa: RUF012 (never changed)
    sequence_names: tuple[str, ...] = ()

    def stamps(self, times: Tensor | np.ndarray) -> "pd.Index":
        """Return times of any shape as a flat index of the source's own dates or numbers."""
        import pandas as pd

        values = torch.as_tensor(times, dtype=torch.float64).detach().cpu().numpy().ravel()
        name, zone = self.schema.get("time"), self.schema.get("timezone")
        if self.dated:
            dates = pd.DatetimeIndex(to_moments(values), name=name)
            return dates.tz_localize("UTC").tz_convert(zone) if zone else dates
        whole = ((values == np.rint(values)) & (abs(values) < 2**63)).all()
        return pd.Index(values.astype(np.int64) if whole else values, name=name)

    def future_times(self, horizon: int) -> Tensor:
        """Return the times (B, horizon) that follow each sequence on its calendar.

        Irregular times go on by their median distance. Without times, steps are counted from 0.
        """
        count = check_count("horizon", horizon)
        check_memory("A grid of times", 8 * count * (1 + 2 * len(self.lengths)), horizon=count)
        ahead = np.arange(1, count + 1)
        if self.times is None:
            return (self.lengths[:, None] - 1 + torch.from_numpy(ahead)).double()
        last = self.times.gather(1, self.lengths[:, None] - 1).numpy()
        if step := self.schema.get("step"):
            return torch.from_numpy(advance(last, ahead, step))
        distances = self.times.diff(dim=1)
        if distances.isnan().all():
            raise ValueError("One time gives no step to go on by. Read the table with `step`.")
        return torch.from_numpy(last + ahead * distances.nanmedian().item())
