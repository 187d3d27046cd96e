"""Our decoders, in the form that `sinter collect` takes."""

import sinter
import stim

from qec_insitu.arrays import Array
from qec_insitu.decoding.decoders import CompiledDecoder, compile_decoder


def sinter_decoders(beam: int | None = None) -> dict[str, sinter.Decoder]:
    """Offers `best` and `belief` to sinter: pass `--custom_decoders_module_function qec_insitu:sinter_decoders`.

    Args:
        beam: The most states that `best` keeps. By default 256.

    Returns:
        The decoders by name, as `sinter.collect` takes them for `custom_decoders`.

    Examples:
        >>> list(sinter_decoders())
        ['best', 'belief']
    """
    return {name: _Offered(name, beam) for name in ("best", "belief")}


class _Offered(sinter.Decoder):
    """It holds only a name and a number, since sinter pickles it for its workers."""

    def __init__(self, name: str, beam: int | None) -> None:
        self._name = name
        self._beam = beam

    def compile_decoder_for_dem(self, *, dem: stim.DetectorErrorModel) -> sinter.CompiledDecoder:
        return _Compiled(compile_decoder(self._name, dem, self._beam))


class _Compiled(sinter.CompiledDecoder):
    def __init__(self, decoder: CompiledDecoder) -> None:
        self._decoder = decoder

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data: Array) -> Array:
        return self._decoder(bit_packed_detection_event_data)
