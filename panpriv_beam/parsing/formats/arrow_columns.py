"""Finds a job's columns in an Arrow schema and takes them out of its batches, for every columnar format."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from panpriv_beam import limits
from panpriv_beam.errors import OUT_OF_MEMORY, PanprivError
from panpriv_beam.parsing.formats.batch import no_column, positions
from panpriv_beam.parsing.formats.compression import TOO_LARGE
from panpriv_beam.parsing.values.columns import Column, RawColumns, plain_name

BATCH_ROWS = 2**16
TOO_DEEP = f"Its columns are nested more than {limits.DEPTH} deep. Write it again with flatter ones."


class Path(NamedTuple):
    names: tuple[str, ...]
    """From the top-level column down through structs."""
    map_key: str | None = None


def paths_of(schema: pa.Schema, columns: Collection[Column]) -> dict[Column, Path]:
    leaves = list(_leaves(schema, ()))
    names = [".".join(path) for path, _ in leaves]
    paths = {column: Path(leaves[at][0]) for column, at in positions(columns, names).items()}
    for column in columns:
        if column not in paths:
            paths[column] = _in_a_map(column, leaves, names)
    return {column: paths[column] for column in columns}


def taken(batch: pa.RecordBatch, paths: dict[Column, Path]) -> RawColumns:
    columns = {}
    for column, ((top, *inner), map_key) in paths.items():
        values = pc.struct_field(batch[top], inner) if inner else batch[top]
        if map_key is not None:
            values = pc.map_lookup(values, pa.scalar(map_key).cast(values.type.key_type), "last")
        columns[column] = _raw_bytes(values) if column.role == "id" else values
    return columns


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Arrow's own messages may quote the data."""
    try:
        yield
    except MemoryError:
        raise PanprivError(OUT_OF_MEMORY) from None
    except pa.ArrowCapacityError:
        raise PanprivError(TOO_LARGE) from None
    except (pa.ArrowException, OSError, UnicodeError) as error:
        said = str(error).lower()
        if "crypt" in said:
            raise PanprivError(f"The {kind} file is encrypted. Give a decrypted copy.") from None
        if "bad_alloc" in said or "malloc" in said:
            raise PanprivError(OUT_OF_MEMORY) from None
        if "depth" in said or "nest" in said:
            raise PanprivError(TOO_DEEP) from None
        raise PanprivError(f"The {kind} data is damaged or cut short. Copy the file again.") from None


def _raw_bytes(values: pa.Array) -> pa.Array:
    """An ID that the format types as bytes, such as a hash, is not text and is never trimmed."""
    if pa.types.is_dictionary(values.type) and values.type.value_type == pa.binary():
        return pa.DictionaryArray.from_arrays(values.indices, values.dictionary.cast(pa.large_binary()))
    return values.cast(pa.large_binary()) if values.type == pa.binary() else values


def _in_a_map(column: Column, leaves: Sequence[tuple[tuple[str, ...], pa.DataType]], names: list[str]) -> Path:
    for (path, kind), name in zip(leaves, names, strict=True):
        if pa.types.is_map(kind) and plain_name(column.name).startswith(plain_name(name) + "."):
            return Path(path, column.name.split(".", name.count(".") + 1)[-1])
    raise no_column(column, names)


def _leaves(members: Iterable[pa.Field], above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    for member in members:
        _check_depth(member.type, len(above) + 1)
        if pa.types.is_struct(member.type):
            yield from _leaves(member.type, (*above, member.name))
        else:
            yield (*above, member.name), member.type


def _check_depth(kind: pa.DataType, depth: int) -> None:
    if depth > limits.DEPTH:
        raise PanprivError(TOO_DEEP)
    if not pa.types.is_struct(kind):
        for at in range(kind.num_fields):
            _check_depth(kind.field(at).type, depth + 1)
