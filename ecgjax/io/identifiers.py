"""The identifiers of a data set's records, from another array of its file."""

from ecgjax.io.datasets import DataSet


def read(dataset: DataSet, name: str) -> list[str]:
    """One for each record, as text."""
    count = dataset.size("record")
    values = dataset.container.column(name.strip("/"), count)
    if values is None:
        raise ValueError(
            f"--id-variable takes an array of {count} numbers or texts, one for each record, and "
            f"it has no such array {name!r}; an array of Python objects is not read"
        )
    return [_as_text(value) for value in values.ravel().tolist()]


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    # MATLAB stores whole numbers as floats.
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
