"""Some rows of a large frame, before anything is known about where its cases begin and end."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from hevfast.data import _convert
from hevfast.data._keys import Keys
from hevfast.data._source import PandasSource, Source
from hevfast.expressions import Labels, Value


class Chunk(Source):
    """A source that can be cut and joined. A column of text is text even where all of it is missing."""

    is_whole = False

    @abstractmethod
    def _column(self, name: str) -> pd.Series | pd.Index: ...

    @abstractmethod
    def frame(self) -> pd.DataFrame:
        """Every column, in memory."""

    @abstractmethod
    def cut(self, start: int, stop: int) -> Chunk: ...

    @abstractmethod
    def followed_by(self, others: Sequence) -> Chunk: ...

    def _keys(self, name: str) -> Keys:
        return _convert.pandas_keys(name, self._column(name))

    def _numbers(self, name: str) -> Value | None:
        column = self._column(name)
        if isinstance(column.dtype, pd.StringDtype) and pd.isna(column).all():
            return Labels(np.full(len(column), -1, np.int32), ())
        return _convert.pandas_values(name, column)


class FrameChunk(PandasSource, Chunk):
    _numbers = Chunk._numbers

    def frame(self) -> pd.DataFrame:
        return self._frame

    def cut(self, start: int, stop: int) -> FrameChunk:
        return self if stop - start == self.n_rows else FrameChunk(self._frame.iloc[start:stop], self.loose)

    def followed_by(self, others: Sequence[FrameChunk]) -> FrameChunk:
        return FrameChunk(concatenate([chunk._frame for chunk in (self, *others)]), self.loose)


def concatenate(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames end to end. Categories keep their order, though each frame may know only some."""
    frames = [frame for frame in frames if len(frame)] or frames[:1]
    if len(frames) == 1:
        return frames[0]
    frames = [frame.copy(deep=False) for frame in frames]
    for position in range(frames[0].shape[1]):
        columns = [frame.iloc[:, position] for frame in frames]
        if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
            levels = _common_categories(columns)
            for frame, column in zip(frames, columns, strict=True):
                frame.isetitem(position, column.cat.as_unordered().cat.set_categories(levels))
    return pd.concat(frames)


def _common_categories(columns: list[pd.Series]) -> pd.Index:
    known = [pd.Categorical([], column.cat.categories.astype(object)) for column in columns]
    by_size = all(column.cat.categories.is_monotonic_increasing for column in columns)
    return union_categoricals(known, sort_categories=by_size).categories.infer_objects()
