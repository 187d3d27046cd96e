"""Shots and their files, made with Stim and NumPy alone."""

import base64
import gzip
import io
import zlib

import numpy as np
import stim

FORMATS = ["b8", "01", "r8", "hits", "dets", "ptb64", "npy"]


def model(detectors, observables=1):
    last_observable = f"L{observables - 1}" if observables else ""
    return stim.DetectorErrorModel(f"error(0.1) D{detectors - 1} {last_observable}")


def write(path, bits, observables=0):
    form = path.suffix[1:].lower()
    if form == "npy":
        with path.open("wb") as stream:
            np.save(stream, bits)
    else:
        sizes = {"num_detectors": bits.shape[1] - observables, "num_observables": observables}
        stim.write_shot_data_file(data=bits, path=path, format=form, **sizes)
    return path


def zipped(path):
    target = path.with_name(path.name + ".gz")
    target.write_bytes(gzip.compress(path.read_bytes()))
    return target


def unpacked(packed, width):
    return np.unpackbits(packed, axis=1, count=width, bitorder="little").astype(bool)


def random_bits(shots, width, density=0.2):
    return np.random.default_rng([shots, width]).random((shots, width)) < density


def measuring(width):
    """A circuit whose detectors are its measurements."""
    return stim.Circuit("M(0.1) 0\nDETECTOR rec[-1]") * width


def runtime_result(**registers):
    def field(bits):
        # As Qiskit does: the register's value as a big-endian integer, with bit 0 the least significant.
        values = [sum(int(bit) << place for place, bit in enumerate(row)) for row in bits]
        stream = io.BytesIO()
        np.save(stream, np.array([list(v.to_bytes((bits.shape[1] + 7) // 8, "big")) for v in values], np.uint8))
        array = {"__type__": "ndarray", "__value__": base64.b64encode(zlib.compress(stream.getvalue())).decode()}
        return {"__type__": "BitArray", "__value__": {"array": array, "num_bits": bits.shape[1]}}

    data = {"__type__": "DataBin", "__value__": {"fields": {name: field(bits) for name, bits in registers.items()}}}
    return {
        "__type__": "PrimitiveResult",
        "__value__": {"pub_results": [{"__type__": "SamplerPubResult", "__value__": {"data": data}}]},
    }
