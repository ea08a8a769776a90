"""Any tree of arrays and labels as a JSON description, beside arrays named by their paths."""

import dataclasses

import jax
import numpy as np

from ...base.parts import Static
from ...base.storage import Arrays, Json
from ...base.types import PyTree
from ..labels import Mask
from ..layout import Layout
from ..leaves import Leaf
from .classes import examples, field_names, leaf_paths, like_example, own_record
from .scalars import READERS, pack_scalar

_SEQUENCES = {"list": list, "tuple": tuple}


class Packer:
    """A description is a JSON scalar, or a dict whose one key says what it describes."""

    def __init__(self) -> None:
        self.arrays: Arrays = {}

    def pack(self, path: str, value: PyTree) -> Json:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if (scalar := pack_scalar(value)) is not None:
            return scalar
        if type(value) in _SEQUENCES.values():
            return {type(value).__name__: self._each(path, value)}
        if type(value) is dict:
            items = [[self.pack(path, k), self.pack(f"{path}[{k!r}]", x)] for k, x in value.items()]
            return {"dict": items}
        if hasattr(type(value), "__array__"):
            return self._array(path, value)
        return self._record(path, value)

    def _each(self, path: str, values: PyTree) -> list[Json]:
        return [self.pack(f"{path}[{place}]", value) for place, value in enumerate(values)]

    def _array(self, path: str, value: PyTree) -> Json:
        if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {
                "key": [
                    str(jax.random.key_impl(value)),
                    self.pack(path, jax.random.key_data(value)),
                ]
            }
        array = np.asarray(value)
        if array.dtype.kind in "OT":
            return {"objects": [array.shape, self._each(path, array.ravel().tolist())]}
        if array.dtype.kind == "V":  # such as bfloat16, which NumPy's format lacks
            return {"narrow": [array.dtype.name, self._array(path, array.astype(np.float32))]}
        name = path.replace("/", "|")
        while name in self.arrays:
            name += "'"
        self.arrays[name] = array
        return {"array": name}

    def _record(self, path: str, value: PyTree) -> Json:
        kind = type(value)
        if isinstance(value, Layout):
            return {"layout": self.pack(path, value.assemble(list(value.leaves)))}
        if isinstance(value, Mask):
            return {"mask": self.pack(path, value.hidden)}
        if isinstance(value, Static):
            return {"static": self.pack(path, value.value)}
        if (names := field_names(kind)) is not None:
            fields = {name: self.pack(f"{path}.{name}", getattr(value, name)) for name in names}
            return {"record": [kind.__name__, fields]}
        if not jax.tree_util.all_leaves([value]):
            paths, leaves = leaf_paths(value), jax.tree.leaves(value)
            packed = [
                None if callable(leaf) else self.pack(path + within, leaf)
                for within, leaf in zip(paths, leaves, strict=True)
            ]
            is_memory = path.removeprefix("state.").startswith("memory")
            return {"own memory" if is_memory else "own class": [kind.__name__, paths, packed]}
        if ".labels." in path or path.startswith("names"):  # an attribute or a label: text will do
            return str(value)
        raise TypeError(
            f"`{path}` is a {kind.__name__}, which cannot be saved without a pickle. Keep to "
            "arrays, in containers that JAX knows."
        )


@dataclasses.dataclass(frozen=True)
class Unpacker:
    arrays: Arrays
    like: PyTree = None

    def unpack(self, description: Json) -> PyTree:
        if not isinstance(description, dict):
            return description
        ((kind, entry),) = description.items()
        if kind in READERS:
            return READERS[kind](entry)
        match kind:
            case "array":
                return self.arrays[entry]
            case "list" | "tuple":
                return _SEQUENCES[kind](map(self.unpack, entry))
            case "dict":
                return {self.unpack(key): self.unpack(value) for key, value in entry}
            case "objects":
                return np.fromiter(map(self.unpack, entry[1]), object).reshape(entry[0])
            case "key":
                return jax.random.wrap_key_data(self.unpack(entry[1]), impl=entry[0])
            case "narrow":
                return self.unpack(entry[1]).astype(entry[0])
            case "mask":
                return Mask(self.unpack(entry))
            case "static":
                return Static(self.unpack(entry))
            case "layout":
                return _layout(self.unpack(entry))
            case "record":
                return own_record(entry[0], {n: self.unpack(x) for n, x in entry[1].items()})
            case "own class" | "own memory":
                name, paths, leaves = *entry[:2], [self.unpack(leaf) for leaf in entry[2]]
                if kind == "own memory" and not examples(name, paths, self.like):
                    return tuple(leaves)  # the filter that goes on knows their structure
                return like_example(name, paths, leaves, self.like)
        raise ValueError(f"The file holds a {kind}, which is unknown. Upgrade jaxenkf to open it.")


def _layout(tree: PyTree) -> Layout:
    nodes, structure = jax.tree.flatten(tree)
    leaves = tuple(node for node in nodes if isinstance(node, Leaf))
    fixed = tuple((i, Static(x)) for i, x in enumerate(nodes) if not isinstance(x, Leaf))
    return Layout(structure, leaves, fixed)
