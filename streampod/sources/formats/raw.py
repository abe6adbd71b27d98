"""Binary files with nothing but values, as --shape, --dtype, --order and --offset describe them."""

import math

import numpy as np

from streampod.core.series import ReadOptions
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.sources.contents import UNNAMED, Contents, Opener, Variable
from streampod.sources.strided import File, Strided, dense_strides


def opener(options: ReadOptions) -> Opener:
    """An opener for files with the shape, type, order and offset of `options`."""
    return lambda path, allowance: _open(path, options)


def _open(path: str, options: ReadOptions) -> Contents:
    """The file holds a whole number of arrays of that shape, one after the other."""
    if not options.shape or not options.dtype:
        raise InputError(
            f"{path} is raw binary. Describe it with {option('shape')} (of one snapshot) and {option('dtype')}.",
            remedies=["shape", "dtype"],
        )
    try:
        dtype = np.dtype(options.dtype)
    except (TypeError, SyntaxError):
        raise InputError(
            f"{option('dtype', options.dtype)} is unknown. Use a name such as float32, uint16 or '>f8'.",
            remedies=["dtype"],
        ) from None
    order = options.order.upper()
    if min(options.shape) < 1 or options.offset < 0 or order not in ("C", "F") or not dtype.itemsize:
        raise InputError(
            f"Raw binary needs positive lengths in {option('shape')}, {option('order')} C or F, and no negative "
            f"{option('offset')}.",
            remedies=["shape", "order", "offset"],
        )
    file, shape = File(path), tuple(options.shape)
    size = dtype.itemsize * math.prod(shape)
    count, rest = divmod(file.size - options.offset, size)
    if rest or count < 1:
        raise InputError(
            f"{path} has {file.size - options.offset} bytes after {option('offset', options.offset)}, which is no "
            f"multiple of the {size} of {option('shape', shape)} in {dtype}. Check those, and that it is not "
            "truncated.",
            remedies=["offset", "shape", "dtype"],
        )
    strides, axes = dense_strides(shape, dtype.itemsize, order), [""] * len(shape)
    if options.time_axis is None:
        shape, strides, axes = (count, *shape), (size, *strides), ["time", *axes]
    elif count > 1:  # with --time-axis, the shape is that of the whole file
        raise InputError(
            f"{path} holds {count} arrays of that {option('shape')}. Drop {option('time_axis')}, or give the whole "
            "shape.",
            remedies=["time_axis", "shape"],
        )
    storage = Strided(file, options.offset, dtype, strides)
    variable = Variable(
        shape=shape, dtype=dtype, storage=storage, axes=tuple(axes), added_axis=options.time_axis is None
    )
    return Contents(path=path, variables={UNNAMED: variable}, unnamed=True)
