"""A result as an xarray Dataset whose fields are made when they are indexed. Importing this needs xarray."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from streampod.export.contents import mean_product, mode_product, series_product
from streampod.export.labelled import Labelled, Names, field_attributes, reserved_names
from streampod.export.product import SIGNATURE, Product
from streampod.fields import Fields
from streampod.sources.protocol import Layout

if TYPE_CHECKING:
    from streampod.result import Result


class _OneField(BackendArray):
    def __init__(self, product: Product, layout: Layout, field: int) -> None:
        self._fields: Fields = product.fields
        self._field: tuple[int, ...] = (field,) if len(layout.fields) > 1 else ()
        self._entry: tuple[int, ...] = () if product.axis else (0,)
        self.shape, self.dtype = (len(product.fields), *layout.shape)[len(self._entry) :], product.fields.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._part)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_OneField":
        return self  # the store does not change, and its locks cannot be copied

    def __dask_tokenize__(self) -> int:
        return id(self)

    def _part(self, key: tuple[Any, ...]) -> np.ndarray:
        index = self._entry + key
        return np.asarray(self._fields[index[:1] + self._field + index[1:]])


def lazy_dataset(result: "Result") -> xarray.Dataset:
    stored, layout = result._stored, result._stored.layout
    products = [
        mode_product(stored, result.modes, True),
        mean_product(stored, result._mean()),
        series_product(stored, result.reconstruction, True, result.rank),
        series_product(stored, result.snapshots, True, None),
    ]
    taken = [name for product in products for name in reserved_names(product)]
    labelled = Labelled.of(layout, taken)
    names = Names([*taken, *labelled.coordinates, *labelled.grid_axes])
    variables: dict[str, Any] = {name: tuple(table) for name, table in products[0].tables.items()}
    for product in products:
        axes = (*([product.axis] if product.axis else []), *labelled.grid_axes)
        for number, field in enumerate(layout.fields):
            values = indexing.LazilyIndexedArray(_OneField(product, layout, number))
            variable = xarray.Variable(axes, values, field_attributes(product, layout, field))
            variables[names.new(f"{field}_{product.name}")] = variable
    with suppress(ValueError, OverflowError, ImportError):  # units that xarray cannot turn into dates stay numbers
        variables["time"] = xarray.decode_cf(xarray.Dataset(coords={"time": variables["time"]}))["time"].variable
    coordinates = {name: tuple(table) for name, table in labelled.coordinates.items()}
    return xarray.Dataset(variables, coordinates, {"source": SIGNATURE, **products[0].attributes})
