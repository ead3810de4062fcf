"""Copying an HDF5 file object by object, with one dataset left empty for new samples.

HDF5 can neither change a dataset's type nor free the space of a deleted dataset. In a byte-for-byte
copy, the old samples would remain, and links and references would still point to them.
"""

from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np
from h5py import h5a, h5d, h5g, h5l, h5o, h5p, h5r, h5s, h5t

from ecgjax.io import boxes
from ecgjax.io.hdf5 import files, fills, filters

# The range of format versions to write. Before 1.8, no attribute could exceed 64 KiB.
VERSIONS = "v108", "latest"

Item: TypeAlias = h5py.Group | h5py.Dataset | h5py.Datatype


def create(source: Path, name: str, dtype: np.dtype, target: Path) -> None:
    """Copy `source` to `target`, with the dataset `name` empty and of the type `dtype`."""
    old = files.opened(source)
    is_ordered = bool(old["/"].id.get_create_plist().get_link_creation_order())
    options = {"userblock_size": old.userblock_size, "track_order": is_ordered}
    new = files.opened(target, "w", libver=VERSIONS, **options)
    _Copy(old, new, old[name], dtype).run()
    new.close()
    with source.open("rb") as before, target.open("rb+") as after:
        for start in range(0, old.userblock_size, boxes.MAX_VALUES):
            after.write(before.read(min(old.userblock_size - start, boxes.MAX_VALUES)))


class _Copy:
    def __init__(
        self, old: h5py.File, new: h5py.File, emptied: h5py.Dataset, dtype: np.dtype
    ) -> None:
        self._old, self._new, self._emptied, self._dtype = old, new, emptied, dtype
        self._paths = {_address(old["/"]): b""}  # maps an object's address to its first path

    def run(self) -> None:
        groups = [b""]
        while groups:
            groups += self._copy_members(groups.pop())
        # Contents are copied last, when the target of every reference exists.
        for path in self._paths.values():
            old, new = self._old[path or "/"], self._new[path or "/"]
            try:
                self._copy_contents(old, new)
            except (TypeError, KeyError) as error:  # h5py cannot represent some of HDF5's types
                raise ValueError(f"what {old.name} holds cannot be copied: {error}") from error

    def _copy_members(self, path: bytes) -> list[bytes]:
        """Create the members of a group. Return the paths of its subgroups, which are empty."""
        old, new, groups = self._old[path or "/"], self._new[path or "/"], []
        for key in old.id:
            link, link_props = old.id.links.get_info(key), h5p.create(h5p.LINK_CREATE)
            link_props.set_char_encoding(link.cset)
            if link.type == h5l.TYPE_SOFT:
                new.id.links.create_soft(key, old.id.links.get_val(key), lcpl=link_props)
            elif link.type != h5l.TYPE_HARD:
                new.id.links.create_external(key, *old.id.links.get_val(key), lcpl=link_props)
            elif (address := _address(item := old[key])) in self._paths:
                new.id.links.create_hard(key, new.id, self._paths[address] or b"/", lcpl=link_props)
            else:
                self._paths[address] = path + b"/" + key
                self._create(item, new, key, link_props)
                groups += [self._paths[address]] * isinstance(item, h5py.Group)
        return groups

    def _create(self, item: Item, parent: h5py.Group, key: bytes, link_props: h5p.PropLCID) -> None:
        """Create the copy of an object, without its attributes.

        They are copied later, since HDF5's own copy would break the references in them.
        """
        if isinstance(item, h5py.Group):
            before, properties = item.id.get_create_plist(), h5p.create(h5p.GROUP_CREATE)
            properties.set_link_creation_order(before.get_link_creation_order())
            properties.set_attr_creation_order(before.get_attr_creation_order())
            h5g.create(parent.id, key, link_props, properties)
        elif item == self._emptied:
            kind, properties = h5t.py_create(self._dtype), _stored_like(item, self._dtype)
            h5d.create(parent.id, key, kind, item.id.get_space(), properties, link_props)
        elif _is_copied_by_value(item):
            kind, properties = item.id.get_type().copy(), item.id.get_create_plist()
            h5d.create(parent.id, key, kind, item.id.get_space(), properties, link_props)
        else:
            options = h5p.create(h5p.OBJECT_COPY)
            options.set_copy_object(h5o.COPY_WITHOUT_ATTR_FLAG)
            h5o.copy(item.id, b".", parent.id, key, options, link_props)

    def _copy_contents(self, old: Item, new: Item) -> None:
        """Copy an object's attributes, and its values if `_create` has not copied them."""
        is_retyped = old == self._emptied and old.dtype != self._dtype
        for key in old.attrs:
            if is_retyped and key in fills.ATTRIBUTES and fills.stated(old, key):
                # NetCDF requires fill values to have the dataset's type.
                new.attrs[key] = np.asarray(old.attrs[key], self._dtype)
            else:
                self._copy_attribute(h5a.open(old.id, files.encoded(key)), new)
        if _is_copied_by_value(old) and old.id.get_storage_size():
            self._copy_values(old, new)

    def _copy_values(self, old: h5py.Dataset, new: h5py.Dataset) -> None:
        kind, space = h5t.py_create(old.dtype), old.id.get_space()
        for box in boxes.covering(old.shape, old.chunks):
            shape = boxes.shape_of(box)
            if shape:
                space.select_hyperslab(tuple(part.start for part in box), shape)
            values, memory = np.zeros(shape, old.dtype), h5s.create_simple(shape)
            old.id.read(memory, space, values, kind)
            self._redirect(values)
            new.id.write(memory, space, values, kind)

    def _copy_attribute(self, old: h5a.AttrID, owner: Item) -> None:
        kind = old.get_type().copy()
        new = h5a.create(owner.id, old.name, kind, old.get_space())
        if old.shape is None or 0 in old.shape:
            return
        if _has_pointers(kind):
            values, kind = np.zeros(old.shape, old.dtype), h5t.py_create(old.dtype)
        else:  # copy the raw bytes, whatever the type
            values = np.zeros(old.shape, f"V{kind.get_size()}")
        old.read(values, kind)
        self._redirect(values)
        new.write(values, kind)

    def _redirect(self, values: np.ndarray) -> None:
        """Make all references in `values`, at any depth, point into the new file, in place."""
        for field in values.dtype.names or ():
            self._redirect(values[field])
        for index in np.ndindex(values.shape) if values.dtype.kind == "O" else ():
            if isinstance(value := values[index], h5py.Reference):
                values[index] = self._redirected(value)
            elif isinstance(value, np.ndarray):
                self._redirect(value)

    def _redirected(self, reference: h5py.Reference) -> h5py.Reference:
        try:
            path = self._paths[_address(self._old[reference])] or b"/"
        except (KeyError, ValueError):  # it is null, or its object was deleted
            return type(reference)()
        if isinstance(reference, h5py.RegionReference):
            region = h5r.get_region(reference, self._old.id)
            return h5r.create(self._new.id, path, h5r.DATASET_REGION, region)
        return h5r.create(self._new.id, path, h5r.OBJECT)


def _address(item: Item) -> tuple[int, int]:
    return h5g.get_objinfo(item.id).objno


def _has_pointers(kind: h5t.TypeID) -> bool:
    """Return whether values of this type are references or have a variable length.

    Both kinds point to other places in their file.
    """
    if kind.detect_class(h5t.REFERENCE) or kind.detect_class(h5t.VLEN):
        return True
    return kind.detect_class(h5t.STRING) and kind.dtype.hasobject


def _is_copied_by_value(item: Item) -> bool:
    """Return whether the dataset's values must be read and rewritten.

    HDF5's own copy would break references, and the fill value that netCDF gives to strings.
    """
    if not isinstance(item, h5py.Dataset) or files.is_elsewhere(item):
        return False
    kind, fill = item.id.get_type(), item.id.get_create_plist().fill_value_defined()
    has_fill = fill == h5d.FILL_VALUE_USER_DEFINED
    return kind.detect_class(h5t.REFERENCE) or (has_fill and _has_pointers(kind))


def _stored_like(dataset: h5py.Dataset, dtype: np.dtype) -> h5p.PropDCID:
    """Return creation properties with the dataset's fill value, chunks and lossless filters."""
    before, properties = dataset.id.get_create_plist(), h5p.create(h5p.DATASET_CREATE)
    properties.set_attr_creation_order(before.get_attr_creation_order())
    properties.set_obj_track_times(False)
    if before.fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED:
        properties.set_fill_value(np.array(dataset.fillvalue, dtype))
    if dataset.chunks:
        properties.set_chunk(dataset.chunks)
    for code, flags, settings, _ in filters.for_clean_copy(dataset):
        properties.set_filter(code, flags, settings)
    return properties
