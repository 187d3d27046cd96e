"""pytket's `BackendResult.to_dict()`. Its rows are packed with the first bit highest, in the order of its `bits`."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from qec_insitu.arrays import Array, pack
from qec_insitu.data.shots.jobs.outcomes import Outcomes, dealt
from qec_insitu.data.shots.orders import end_to_end
from qec_insitu.data.shots.packed import Shots, row_bytes
from qec_insitu.errors import InputError


def fields_of(result: Any) -> dict[str, Any]:
    """A live result as `to_dict()` gives it, but with the post-processing that only its getters apply."""
    fields = dict(result.to_dict())
    if not result.contains_measured_results:
        return fields
    bits = result.get_bitlist()
    fields["bits"] = [[bit.reg_name, list(bit.index)] for bit in bits]
    if fields.get("shots"):
        fields["shots"] = {"array": np.packbits(result.get_shots(bits), axis=1)}
    else:
        fields["counts"] = [
            {"outcome": {"array": np.packbits([outcome], axis=1)}, "count": count}
            for outcome, count in result.get_counts(bits).items()
        ]
    return fields


def of_backend_result(result: Mapping[str, Any], where: object) -> Outcomes:
    columns_of: defaultdict[str, list[int]] = defaultdict(list)
    for column, (register, _) in sorted(enumerate(result["bits"]), key=lambda item: item[1]):
        columns_of[register].append(column)
    columns = [column for own in columns_of.values() for column in own]

    def in_order(rows: list[list[int]]) -> Array:
        data = np.array(rows, np.uint8).reshape(len(rows), row_bytes(len(columns)))
        return pack(np.unpackbits(data, axis=1)[:, columns])

    if not columns or not (result.get("shots") or result.get("counts")):
        raise InputError(f"{where} is a result from pytket that holds neither shots nor counts.")
    if result.get("shots"):
        shots = Shots.in_memory(in_order(result["shots"]["array"]), len(columns))
    else:
        outcomes = in_order([entry["outcome"]["array"][0] for entry in result["counts"]])
        shots = dealt(outcomes, [entry["count"] for entry in result["counts"]], len(columns), where)
    registers = end_to_end({register: len(own) for register, own in columns_of.items()})
    return Outcomes(shots, registers, is_labelled=True)
